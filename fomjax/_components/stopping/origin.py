"""Telling that the solution is 0, where no residual has a scale and only 0 itself will do."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import SUM_ROUNDING, finite_or_zero
from fomjax._base.tree import Vector
from fomjax._components.stopping import gap
from fomjax._oracles.proximable import Proximable


class Start(NamedTuple):
    """The objective where a solve began.

    Attributes:
        value: F(x₀), leaving out a term that is infinite.
        is_origin: Whether x₀ is 0 and feasible.
    """

    value: Array
    is_origin: Array

    @classmethod
    def at(cls, x: Vector, f_value: Array, g: Proximable, image: Vector) -> Start:
        g_value, tiny = g.value(image), jnp.finfo(f_value.dtype).tiny
        feasible = tree.largest(g.into_domain(image)) < tiny**0.5
        is_origin = (tree.largest(x) == 0) & jnp.isfinite(f_value + g_value) & feasible
        return cls(finite_or_zero(f_value) + finite_or_zero(g_value), is_origin)

    def gap_scale(self, value: Array) -> Array:
        """The most that a gap may be held against, whatever the terms of F or earlier points."""
        return jnp.maximum(jnp.abs(value), jnp.abs(self.value - value))

    def is_optimal(self, lagrangian: Array, bound: Array) -> Array:
        """Whether the duals vouch for an origin of value 0 far better than for this gap's point."""
        return self.is_origin & (self.value == 0) & (gap.GUARD * jnp.abs(lagrangian) < bound)

    def is_attained(self, lagrangian: Array) -> Array:
        """Whether the duals show that the origin is optimal, but for rounding."""
        rounding = SUM_ROUNDING * tree.epsilon(lagrangian) * jnp.abs(self.value)
        return self.is_origin & (jnp.abs(lagrangian - self.value) < rounding)


def to_origin(condition: Array, x: Vector) -> Vector:
    """0 with the derivative of x if the condition holds, and else x."""
    return tree.where(condition, x - lax.stop_gradient(x), x)


def has_vanished(x_norm: Array, scale: Array) -> Array:
    """Whether x is all but 0 beside a length of the problem: its square is a rounding error."""
    return x_norm <= tree.epsilon(x_norm) ** 0.5 * scale
