"""Gradients on the edge of a domain, where autodiff gives NaN or a masked 0.

The derivative of x·log x or of 0·log x at x = 0 is a limit from inside. So where the argument of a
logarithm, or a divisor, is exactly 0, the gradient is taken one rounding error further in. The
value is left alone.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import Vector
from fomjax._tracing.capture import Oracle
from fomjax._tracing.program import Operation, Program

_KEEP_ZEROS = frozenset({"mul", "div", "select_n", "max", "convert_element_type", "copy", "pvary"})
"""Entrywise operations that pass a zero on. The edge is then that of their operand."""
_MAKE_ZEROS = frozenset(
    {"dot_general", "conv_general_dilated", "scatter-add", "reshape", "squeeze", "transpose"}
    | {"slice", "gather", "concatenate"}
)
"""Linear operations, whose result is 0 where the entries that they read are."""


def _edges(program: Program) -> set[int]:
    """The values that may be exactly 0 inside a logarithm, as a program of a gradient has it."""
    edges: set[int] = set()

    def zeros_behind(operation: Operation, inputs: list[set[int]]) -> set[int]:
        found = set().union(*inputs)
        if operation.name == "log":
            edges.update(found)
        elif operation.name == "div" and isinstance(operation.inputs[-1], int):
            edges.update(inputs[-1])
        elif operation.name in _KEEP_ZEROS:
            return found
        elif operation.name in _MAKE_ZEROS and found and operation.types[-1].dtype.kind == "f":
            return {operation.outputs[0]}
        return set()

    program.propagate([{argument} for argument in range(program.arity)], set(), zeros_behind)
    return edges


def has_edges(both: Oracle) -> bool:
    return bool(_edges(both.program))


def _inward(v: Array) -> Array:
    if jnp.iscomplexobj(v):
        return v
    # The floor is for x = 0, and leaves room for the powers of it in a second derivative.
    nudge = tree.epsilon(v) * jax.lax.stop_gradient(tree.largest(v))
    return jnp.where(v == 0, jnp.maximum(nudge, jnp.finfo(v.dtype).tiny ** 0.25), v)


def from_inside(both: Oracle) -> Oracle:
    """x ↦ (f(x), ∇f(x)), with the gradient as a limit from inside the domain."""
    program, edges = both.program, _edges(both.program)
    if not edges:
        return both

    def moved(numbers: Iterable[int], values: list[Any]) -> list[Any]:
        return [_inward(v) if n in edges else v for n, v in zip(numbers, values, strict=True)]

    def guarded(x: Vector) -> tuple[Array, Vector]:
        apply = lambda operation, operands: moved(operation.outputs, operation.apply(operands))
        results = program.run(both.data, moved(range(program.arity), jax.tree.leaves(x)), apply)
        return both(x)[0], tree.cast_like(both.out_structure.unflatten(results)[1], x)

    return Oracle(guarded, both.zeros()[1])
