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


def as_loop(equation: Any) -> Any:
    """An equation with the same result: this one, unless it is a long reduction."""
    if (name := equation.primitive.name) not in _MONOIDS:
        return equation
    kind, axes = equation.invars[0].aval, tuple(equation.params["axes"])
    if all(kind.shape[axis] <= WINDOW for axis in axes):
        return equation
    (call,) = jax.make_jaxpr(_loop(name, axes))(kind).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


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
