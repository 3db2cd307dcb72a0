"""Reductions that a kernel emits as one loop each.

XLA turns the reduction of one array into a tree of windows, and LLVM unrolls every level of it,
which is most of a kernel's code. A reduction of two arrays at once is left as a loop, and is
vectorised. So each long reduction gets a second array, which LLVM folds away but XLA does not.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

WINDOW = 32
"""The longest axis that XLA reduces without a tree."""


def _extreme(dtype: np.dtype, sign: int) -> Any:
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min
    return sign > 0 if dtype.kind == "b" else sign * np.inf


_MONOIDS: dict[str, tuple[Callable[[Array, Array], Array], Callable[[np.dtype], Any]]] = {
    "reduce_sum": (lax.add, lambda _: 0),
    "reduce_max": (lax.max, lambda dtype: _extreme(dtype, -1)),
    "reduce_min": (lax.min, lambda dtype: _extreme(dtype, 1)),
    "reduce_or": (lax.bitwise_or, lambda _: 0),
    "reduce_and": (lax.bitwise_and, lambda dtype: ~np.zeros((), dtype)),
}


def as_loops(traced: Any) -> Any:
    """A jaxpr, closed or not, with its long reductions replaced at every depth."""
    if isinstance(traced, tuple) and any(map(_is_jaxpr, traced)):
        return tuple(map(as_loops, traced))
    if not _is_jaxpr(traced):
        return traced
    if (inner := getattr(traced, "jaxpr", traced)) is not traced:
        new = as_loops(inner)
        return traced if new is inner else traced.replace(jaxpr=new)
    equations = [*map(_replaced, traced.eqns)]
    same = all(new is old for new, old in zip(equations, traced.eqns, strict=True))
    return traced if same else traced.replace(eqns=equations)


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _replaced(equation: Any) -> Any:
    name, parameters = equation.primitive.name, equation.params
    if name in _MONOIDS:
        kind, axes = equation.invars[0].aval, tuple(parameters["axes"])
        if all(kind.shape[axis] <= WINDOW for axis in axes):
            return equation
        (call,) = jax.make_jaxpr(_loop(name, axes))(kind).eqns
        return equation.replace(primitive=call.primitive, params=call.params)
    changed = {key: new for key, old in parameters.items() if (new := as_loops(old)) is not old}
    return equation.replace(params=parameters | changed) if changed else equation


@functools.cache
def _loop(name: str, axes: tuple[int, ...]) -> Callable[[Array], Array]:
    combine, identity = _MONOIDS[name]

    @jax.jit
    def reduce(array: Array) -> Array:
        starts = np.asarray(identity(array.dtype), array.dtype), np.False_
        both = lambda a, b: (combine(a[0], b[0]), a[1] | b[1])
        result, never = lax.reduce((array, jnp.zeros_like(array, bool)), starts, both, axes)
        return lax.select(never, jnp.zeros_like(result), result)

    return reduce
