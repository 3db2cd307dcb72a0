"""Programs lowered for an accelerator: where they wait for the host, and what they compute."""

import re
from fractions import Fraction

import jax
from jax.extend.mlir import ir
from jax.interpreters import mlir

from fomjax._engine.loop import MAX_REJECTIONS


def export(function, *arguments, platform="cuda"):
    """The program for this platform alone, which a CPU may nevertheless run."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    exporter = jax.export.export(jax.jit(function), platforms=[platform], disabled_checks=anywhere)
    return exporter(*arguments)


def assert_needs_no_host_or_float64(exported):
    text = exported.mlir_module()
    assert not re.findall(r"f64|custom_call @\w*(?:callback|lapack)|xla_cpu_small_call", text)


def waits_per_trial(exported):
    """For each loop of trials, the least number of waits in a pass over the trials in it.

    A wait is a branch on data, or the test of a loop whose length depends on data.
    """
    with mlir.make_ir_context():
        module = ir.Module.parse(exported.mlir_module())
        functions = {op.attributes["sym_name"].value: op for op in module.body.operations}
        found = []

        def count(parent):
            waits = trials = 0
            for op in (op for region in parent.regions for block in region for op in block):
                name = op.operation.name
                is_call = name == "func.call"
                inner = count(functions[op.attributes["callee"].value] if is_call else op)
                times = _trip_count(op) if name == "stablehlo.while" else 1
                if times is None and inner[1]:
                    found.append(Fraction(inner[0] + 1, inner[1]))
                if times is None or (name == "stablehlo.case" and _number(op.operands[0]) is None):
                    waits += 1
                else:
                    waits, trials = waits + times * inner[0], trials + times * inner[1]
                # Each trial, and nothing else, compares a count with this limit.
                trials += name == "stablehlo.compare" and _number(op.operands[1]) == MAX_REJECTIONS
            return waits, trials

        count(functions["main"])
    return found


def _number(value):
    """The integer that a value is known to be, or None."""
    if isinstance(maker := value.owner, ir.Block):
        return None
    name = maker.operation.name
    if name == "stablehlo.constant":
        digits = re.match(r"dense<(\d+)> : tensor<i", str(maker.attributes["value"]))
        return digits and int(digits[1])
    is_known = name in ("stablehlo.broadcast_in_dim", "stablehlo.case")  # as the platform's is
    return _number(maker.operands[0]) if is_known else None


def _trip_count(loop):
    """That of a loop which counts from one constant up to another, as XLA recognises it."""
    test, body = (region.blocks[0] for region in loop.regions)
    comparison = [*test][-1].operands[0].owner
    if isinstance(comparison, ir.Block) or comparison.operation.name != "stablehlo.compare":
        return None
    counter, limit = comparison.operands
    if counter not in [*test.arguments] or _number(limit) is None:
        return None
    place = [*test.arguments].index(counter)
    start, update = _number(loop.operands[place]), [*body][-1].operands[place].owner
    if start is None or isinstance(update, ir.Block) or update.operation.name != "stablehlo.add":
        return None
    counts = update.operands[0] == body.arguments[place] and _number(update.operands[1]) == 1
    return _number(limit) - start if counts else None
