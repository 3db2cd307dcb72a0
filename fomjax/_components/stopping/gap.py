"""The duality gap of a split term g(Ax), and the size of the objective that it is held against."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import finite_or_zero
from fomjax._base.tree import PyTree, Vector
from fomjax._components.dual_step import length
from fomjax._components.stopping.certificates import overlap
from fomjax._components.stopping.primal_dual import GUARD
from fomjax._oracles.proximable import Proximable


def excusable(like: PyTree) -> float:
    """The largest relative gap that rounding may excuse."""
    return min(tree.epsilon(like) ** (1 / 3), 1e-3)


class Split(NamedTuple):
    """A term g at an image, for a dual y ∈ ∂g(v).

    Attributes:
        value: g(image), or g(v) if the image is outside the domain.
        minorant: g(v) + ⟨y, image − v⟩, the term's part of the Lagrangian.
        gap: A bound on their difference. Its terms cannot cancel, so it also covers how far an
            infeasible point's value lies below the optimum.
    """

    value: Array
    minorant: Array
    gap: Array


def split(g: Proximable, image: Vector, v: Vector, y: Vector) -> Split:
    at_image, at_v, miss = g.value(image), g.value(v), image - v
    value = jnp.where(jnp.isfinite(at_image), at_image, at_v)
    return Split(value, at_v + tree.inner(y, miss), jnp.abs(value - at_v) + overlap(y, miss))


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
        # The value of g may hide an indicator, but its prox cannot.
        feasible = tree.largest(g.prox(image, jnp.full_like(f_value, tiny))) < tiny**0.5
        is_origin = (tree.largest(x) == 0) & jnp.isfinite(f_value + g_value) & feasible
        return cls(finite_or_zero(f_value) + finite_or_zero(g_value), is_origin)

    def stake(self, value: Array) -> Array:
        """The most that a gap may be held against, whatever the terms of F or earlier points."""
        return jnp.maximum(jnp.abs(value), jnp.abs(self.value - value))

    def is_optimal(self, lagrangian: Array, gap: Array) -> Array:
        """Whether the duals vouch for the origin far better than for the point with this gap.

        Nothing is then at stake, so no point that is merely near 0 would do as an answer.
        """
        return self.is_origin & (self.value == 0) & (GUARD * jnp.abs(lagrangian) < gap)

    def is_attained(self, lagrangian: Array) -> Array:
        """Whether the duals show that the origin is optimal, but for rounding."""
        rounding = 16 * tree.epsilon(lagrangian) * jnp.abs(self.value)
        return self.is_origin & (jnp.abs(lagrangian - self.value) < rounding)


def to_origin(condition: Array, x: Vector) -> Vector:
    """0 with the derivative of x if the condition holds, and else x."""
    return tree.where(condition, x - lax.stop_gradient(x), x)


def settle(g: Proximable, image: Vector, y: Vector, s: Array) -> tuple[Array, Array]:
    """The value to report for g(image), and the distance from `image` to the domain of g."""
    fixed, point, dual, s = lax.stop_gradient((g, image, y, s))
    eps = tree.epsilon(s)
    # A user's prox may divide by α, so α is negligible rather than 0.
    alpha = jnp.maximum(eps**2 / s, jnp.finfo(s.dtype).tiny)
    distance = length(point - fixed.prox(point, alpha))
    finite = jnp.isfinite(fixed.value(point))
    inside = finite & ~(distance > 4 * eps * (length(point) + length(dual) / s))
    value = g.value(tree.where(finite, image, g.prox(image + y / s, 1 / s)))
    return value, jnp.where(inside, 0, distance)
