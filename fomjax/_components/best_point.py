"""What the two subgradient methods share. Neither descends, so each keeps its best point."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import ROUNDING
from fomjax._base.tree import Scalar, Vector


class Best(NamedTuple):
    """The feasible point of least value, or else the least infeasible one.

    Attributes:
        excess: How far its constraints are above what is allowed. It is 0 at a feasible point,
            and infinite before any point was offered.
    """

    x: Vector
    value: Array
    excess: Array

    @classmethod
    def none(cls, like: Vector) -> Best:
        unknown = jnp.full((), jnp.inf, tree.real_dtype(like))
        return cls(like, unknown, unknown)

    def offer(self, x: Vector, value: Array, excess: Scalar = 0.0) -> tuple[Best, Array]:
        """The better of the two points, and whether that is the new one."""
        # Values stop telling points apart long before the points converge: ties go to the later.
        tie = excess == self.excess
        low = value <= self.value + ROUNDING * tree.epsilon(value) * jnp.abs(self.value)
        taken = (excess < self.excess) | (tie & low)
        value = jnp.where(tie & (self.value < value), self.value, value)
        return tree.where(taken, Best(x, value, jnp.zeros_like(value) + excess), self), taken

    def agrees_with(self, other: Best) -> Array:
        """Whether two evaluations of one point agree, as they do unless the data changed."""
        agree = functools.partial(jnp.isclose, rtol=tree.epsilon(self.value) ** 0.5, atol=0)
        return agree(self.value, other.value) & agree(self.excess, other.excess)


def off_the_kink(like: Vector) -> Vector:
    """A fixed direction with unequal entries of size about 1.

    Autodiff gives NaN for a norm at zero, where any nearby point has a subgradient to offer.
    """

    def ramp(leaf: Array) -> Array:
        entries = 1 + jnp.arange(leaf.size, dtype=tree.real_dtype(leaf)) / max(leaf.size, 1)
        return entries.reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.map(ramp, like)
