"""Gradients on the edge of a domain, where autodiff gives NaN or a masked 0.

The derivative of x·log x or of 0·log x at x = 0 is a limit from inside. So where the argument of a
logarithm, or a divisor, is exactly 0, the gradient is taken one rounding error further in. The
value is left alone.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import Vector
from fomjax._tracing.capture import Oracle
from fomjax._tracing.program import Constant, Program

_KEEP_ZEROS = frozenset({"mul", "div", "select_n", "max", "convert_element_type", "copy", "pvary"})
"""Entrywise operations that pass a zero on. The edge is then that of their operand."""
_MAKE_ZEROS = frozenset(
    {"dot_general", "conv_general_dilated", "scatter-add", "reshape", "squeeze", "transpose"}
    | {"slice", "gather", "concatenate"}
)
"""Linear operations, whose result is 0 where the entries that they read are."""


def _edges(program: Program) -> set[int]:
    """The values that may be exactly 0 inside a logarithm, as a program of a gradient has it."""
    origins = {argument: {argument} for argument in range(program.arity)}
    edges: set[int] = set()
    for operation in program.operations:
        name = operation.equation.primitive.name
        found = set().union(*(origins.get(source, ()) for source in operation.sources))
        divisor = operation.inputs[-1] if name == "div" else None
        if name == "log":
            edges |= found
        elif isinstance(divisor, int):
            edges |= origins.get(divisor, set())
        elif name in _KEEP_ZEROS:
            origins[operation.outputs[0]] = found
        elif name in _MAKE_ZEROS and found and operation.types[-1].dtype.kind == "f":
            origins[operation.outputs[0]] = {operation.outputs[0]}
    return edges


def has_edges(both: Oracle) -> bool:
    return bool(_edges(both.program))


def _inward(v: Array) -> Array:
    if jnp.iscomplexobj(v):
        return v
    nudge = tree.epsilon(v) * jax.lax.stop_gradient(tree.largest(v))
    return jnp.where(v == 0, jnp.maximum(nudge, jnp.finfo(v.dtype).tiny ** 0.25), v)


def from_inside(both: Oracle) -> Oracle:
    """x ↦ (f(x), ∇f(x)), with the gradient as a limit from inside the domain."""
    program, edges = both.program, _edges(both.program)
    if not edges:
        return both

    def guarded(x: Vector) -> tuple[Array, Vector]:
        values: dict[int, Any] = {}

        def store(numbers: Any, results: Any) -> None:
            for number, result in zip(numbers, results, strict=True):
                values[number] = _inward(result) if number in edges else result

        store(range(program.arity), jax.tree.leaves(x))
        store(program.data, both.data)
        for operation in program.operations:
            one = Program([operation], 0, operation.sources, operation.outputs)
            store(operation.outputs, one.run([values[s] for s in operation.sources], ()))
        results = [s.value if isinstance(s, Constant) else values[s] for s in program.results]
        return both(x)[0], tree.cast_like(both.out_structure.unflatten(results)[1], x)

    return Oracle(guarded, both.zeros()[1])
