"""Oracles that act on each entry alone, and such a prox run with a step for each entry.

Whether one acts so is read from its traced operations, so a user's own qualifies too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fomjax._base.tree import Vector
from fomjax._tracing.capture import Oracle
from fomjax._tracing.program import Constant, Operation, Program

_ELEMENTWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "select_n"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"}
    | {"sqrt", "rsqrt", "square", "pow", "integer_pow", "exp", "expm1", "log", "log1p"}
    | {"real", "imag", "conj", "complex", "convert_element_type", "copy", "stop_gradient", "pvary"}
)
# These qualify if their operand is a scalar, which shows as an empty list of axes.
_ON_SCALARS = {"broadcast_in_dim": "broadcast_dimensions", "reduce_and": "axes"}


def _is_elementwise(equation: Any) -> bool:
    name, parameters = equation.primitive.name, equation.params
    if name in ("custom_jvp_call", "jit"):
        inner = parameters["jaxpr" if name == "jit" else "call_jaxpr"]
        return all(map(_is_elementwise, inner.eqns))
    if name in _ON_SCALARS:
        return not parameters[_ON_SCALARS[name]]
    return name in _ELEMENTWISE


_MIXED = -1
"""Stands among a value's arguments for the other entries, once an operation has mixed them."""


def _dependencies(program: Program) -> Callable[..., frozenset[int]]:
    """A map from some of a program's values to the arguments on which they depend."""
    known = {i: frozenset({i}) for i in range(program.arity)}

    def of(*sources: int | Constant) -> frozenset[int]:
        return frozenset().union(*(known.get(i, ()) for i in sources if isinstance(i, int)))

    for equation, inputs, outputs in program.operations:
        used = of(*inputs)
        is_apart = not used or _is_elementwise(equation)
        known.update(dict.fromkeys(outputs, used if is_apart else frozenset({_MIXED})))
    return of


@functools.lru_cache(maxsize=64)
def _plan(program: Program) -> list[frozenset[int]] | None:
    """The arguments on which each operation depends, or None if the prox mixes entries."""
    step, of = program.arity - 1, _dependencies(program)
    for equation, inputs, _ in program.operations:
        # A call was traced for a scalar step, and cannot take an array in its place.
        is_call = equation.primitive.name == "custom_jvp_call"
        rigid = is_call and frozenset({step}) in map(of, inputs)
        if rigid or (of(*inputs) and not _is_elementwise(equation)):
            return None
    plan = [of(*operation.inputs) for operation in program.operations]
    return plan if all(of(r) <= {i, step} for i, r in enumerate(program.results)) else None


def is_entrywise(prox: Oracle) -> bool:
    return _plan(prox.program) is not None


def keeps_entries_apart(oracle: Oracle, results: slice) -> bool:
    """Whether each entry of these results depends only on the same entry of the one argument."""
    of = _dependencies(oracle.program)
    return all(of(r) <= {i} for i, r in enumerate(oracle.program.results[results]))


def entrywise_prox(prox: Oracle, v: Vector, steps: Vector) -> Vector:
    """The prox at v, with `steps` shaped like v."""
    program, step = prox.program, prox.program.arity - 1
    plan = _plan(program)
    assert plan is not None

    def for_leaf(index: int, leaf: Any, alpha: Any) -> Any:
        needed, operations = {program.results[index]}, []
        for (equation, inputs, outputs), used in zip(
            program.operations[::-1], plan[::-1], strict=True
        ):
            if needed.intersection(outputs):
                needed.update(source for source in inputs if isinstance(source, int))
                operations.append((equation, inputs, outputs, used))

        values = dict(zip(program.data, prox.data, strict=True)) | {index: leaf, step: alpha}
        read = lambda source: source.value if isinstance(source, Constant) else values[source]
        for equation, inputs, outputs, used in operations[::-1]:
            name, operands = equation.primitive.name, [*map(read, inputs)]
            if used and name != "custom_jvp_call":
                operands = [jnp.broadcast_to(operand, leaf.shape) for operand in operands]
            if not (used and name == "broadcast_in_dim"):
                operands = _apply(equation, operands, len(outputs))
            values.update(zip(outputs, operands, strict=True))
        return jnp.asarray(read(program.results[index]), prox.out_types[index].dtype)

    pairs = zip(jax.tree.leaves(v), jax.tree.leaves(steps), strict=True)
    return jax.tree.unflatten(prox.out_structure, [for_leaf(i, *p) for i, p in enumerate(pairs)])


def _apply(equation: Any, operands: list[Any], count: int) -> list[Any]:
    arity = len(operands)
    operation = Operation(equation, tuple(range(arity)), tuple(range(arity, arity + count)))
    return Program([operation], arity, (), operation.outputs).run((), operands)
