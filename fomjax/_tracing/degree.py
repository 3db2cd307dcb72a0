"""Whether a cost is quadratic, judged by the construction of its gradient, loops included.

A controller's cost is often a `scan` over its dynamics, which `affine` does not look into.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jax.extend import core

from fomjax._tracing.affine import _degree_of, _epsilon_of
from fomjax._tracing.program import Constant, Program

_CALLS = frozenset({"jit", "closed_call"})


def has_affine_gradient(both: Program) -> bool:
    """Whether all results but the first, which is the value, are affine in the arguments."""
    types = (
        kind
        for operation in both.operations
        for source, kind in zip(operation.inputs, operation.types, strict=False)
        if isinstance(source, int) and source < both.arity
    )
    epsilon, degrees = (
        min(map(_epsilon_of, types), default=0.0),
        dict.fromkeys(range(both.arity), 1),
    )
    read = lambda source: 0 if isinstance(source, Constant) else degrees.get(source, 0)
    for equation, inputs, outputs in both.operations:
        degrees.update(zip(outputs, _results(equation, [*map(read, inputs)], epsilon), strict=True))
    return all(read(source) <= 1 for source in both.results[1:])


def _results(equation: Any, inputs: list[int], epsilon: float) -> Sequence[int]:
    """The degree of each, as `_degree_of` counts it."""
    name = equation.primitive.name
    if name not in (*_CALLS, "scan") or not any(inputs):
        return [_degree_of(equation, inputs, epsilon)] * len(equation.outvars)
    (body,) = core.jaxprs_in_params(equation.params)
    if name in _CALLS:
        return _through(body, inputs, epsilon)
    # A carry has the same shape inside the loop as outside, and what is stacked does not.
    count = _count_alike(body.outvars, equation.outvars)
    end = _count_alike(body.invars, equation.invars)
    carry = slice(end - count, end)
    while True:
        outputs = _through(body, inputs, epsilon)
        raised = [*map(max, inputs[carry], outputs[:count])]
        if raised == inputs[carry]:
            return raised + outputs[count:]
        inputs = inputs[: carry.start] + raised + inputs[carry.stop :]


def _through(jaxpr: Any, inputs: list[int], epsilon: float) -> list[int]:
    degrees = dict(zip(jaxpr.invars, inputs, strict=True))
    read = lambda atom: 0 if isinstance(atom, core.Literal) else degrees.get(atom, 0)
    for equation in jaxpr.eqns:
        found = _results(equation, [*map(read, equation.invars)], epsilon)
        degrees.update(zip(equation.outvars, found, strict=True))
    return [*map(read, jaxpr.outvars)]


def _count_alike(inside: Sequence[Any], outside: Sequence[Any]) -> int:
    return sum(a.aval.shape == b.aval.shape for a, b in zip(inside, outside, strict=True))
