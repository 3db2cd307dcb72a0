"""Bounds on the duality gap that are cheap enough for every step, and the distance to a domain."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import ROUNDING
from fomjax._base.tree import PyTree, Vector, times
from fomjax._oracles.proximable import Proximable

GUARD = 32
"""Such a bound is loose, and only guards a method's other residuals, so it gets this much room."""
RECENCY = 4
"""Tangent k enters the average with the weight 4/(k + 4), since late ones are the tightest."""


def excusable(like: PyTree) -> float:
    """The largest relative gap that rounding may excuse: a tenth of what `STALLED` promises."""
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
    bound = jnp.abs(value - at_v) + tree.absolute_inner(y, miss)
    return Split(value, at_v + tree.inner(y, miss), bound)


def infeasibility(
    g: Proximable, image: Vector, y: Vector, rho: Array, scale: Vector | None = None
) -> Array:
    """The distance from an image to the domain of g, for a method with the dual y and its step ρ.

    `scale` takes it to the user's units.
    """
    g, image, y, rho = lax.stop_gradient((g, image, y, rho))
    eps = tree.epsilon(rho)
    # A user's prox may divide by its step, which is therefore negligible rather than 0.
    way = image - g.prox(image, jnp.maximum(eps**2 / rho, jnp.finfo(rho.dtype).tiny))
    rounding = ROUNDING * eps * (tree.fast_norm(image) + tree.fast_norm(y) / rho)
    inside = jnp.isfinite(g.value(image)) & ~(tree.fast_norm(way) > rounding)
    return jnp.where(inside, 0, tree.fast_norm(times(way, scale)))


def reported_value(g: Proximable, image: Vector, y: Vector, rho: Array) -> Array:
    """g(image) or, outside the domain, g at the split that goes with y."""
    rho = lax.stop_gradient(rho)
    return g.value_near(image, g.prox(image + y / rho, 1 / rho))


class Tangents(NamedTuple):
    """An average of tangents: share·f(u) ≥ level + ⟨slope, u − origin⟩ at every feasible u."""

    share: Array
    level: Array
    slope: Vector

    def add(self, new: Tangents, count: Array) -> Tangents:
        weight = RECENCY / (count + RECENCY)
        return jax.tree.map(lambda old, new: old + weight * (new - old), self, new)

    def gap(self, value: Array, least_linear: Array) -> Array:
        """How far a value can be above the optimum, given the least ⟨slope, u − origin⟩."""
        rounding = ROUNDING * tree.epsilon(value) * (jnp.abs(self.level) + jnp.abs(least_linear))
        # A bound above the value shows that f is not convex, or that its subgradient is wrong.
        return jnp.abs(value - (self.level + least_linear) / self.share) + rounding / self.share
