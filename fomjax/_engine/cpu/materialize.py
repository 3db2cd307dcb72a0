"""Storing an intermediate result that XLA would compute afresh inside each of its consumers."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.tree import Vector

LARGE = 2**14
"""The number of entries from which passes over memory cost more than the operations' overhead."""


def materialize(positive: Array, like: Vector, compute: Callable[[], Vector]) -> Vector:
    """`compute()`, behind a branch if it is large. XLA drops an optimisation barrier too early."""
    if tree.size(like) < LARGE:
        return compute()
    return control.cond(positive > 0, compute, lambda: like * jnp.nan)


def store(v: Vector) -> Vector:
    """The same for a short v, with no branch: XLA repeats no division, so divide by hidden ones."""
    if tree.size(v) >= tree.LONG or any(map(jnp.iscomplexobj, jax.tree.leaves(v))):
        return v
    return jax.tree.map(lambda a: a / lax.stop_gradient(jnp.where(jnp.isnan(a), a, 1)), v)
