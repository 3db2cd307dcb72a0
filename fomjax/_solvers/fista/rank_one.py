"""A step in a metric with a term of rank one (Becker and Fadili, 2012):

    z = argmin g(z) + ⟨∇f(y), z − y⟩ + ‖z − y‖²/(2t) + ½⟨u, z − y⟩².

Columns of counts all lean towards their mean, which gives the Hessian one eigenvalue about as many
times the others as a row has entries. With u along it, t is that much longer.

z is the plain step for the gradient ∇f(y) + αu, at the root of α ↦ ⟨u, z − y⟩ − α.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from fomjax._base import control, tree
from fomjax._base.tree import Vector, over, times
from fomjax._oracles.smooth import Curvature, Point

ACCURACY, MAX_TRIALS = 0.05, 16
"""The error that α may leave in the step, as a share of its length. Two trials mostly reach it."""
LEAST_SHARE = 1 / 64
"""The share of f's curvature that always counts against t. Where u explains all of it, as for an
intercept alone, t would grow without bound, and the residual would fall with it."""


class _Root(NamedTuple):
    """A secant search, kept between `low` and `high`. `alpha` is the next to try."""

    z: Vector
    alpha: Array
    last: Array
    miss: Array
    low: Array
    high: Array
    trials_left: Array


def _prox(g: Any, u: Vector, y: Vector, v: Vector, steps: Vector) -> Vector:
    shift = times(u, steps)
    first_slope = 1 + tree.inner(u, jax.tree.map(lambda s, x: s * (x != 0), shift, y))

    def trial(old: _Root) -> _Root:
        alpha = old.alpha
        z = g.block_prox(v - alpha * shift, steps)
        along, square = tree.inner_products((u, z - y), (z - y, over(z - y, steps)))
        miss = along - alpha
        slope = (old.miss - miss) / (alpha - old.last)
        slope = jnp.where(jnp.isfinite(slope), jnp.maximum(slope, 1), first_slope)
        # The slope is at least 1, so the root lies between α and α + miss.
        low = jnp.maximum(old.low, jnp.minimum(alpha, along))
        high = jnp.minimum(old.high, jnp.maximum(alpha, along))
        secant = alpha + miss / slope
        following = jnp.where((low <= secant) & (secant <= high), secant, (low + high) / 2)
        goes_on = miss * miss > ACCURACY**2 * square
        return _Root(z, following, alpha, miss, low, high, (old.trials_left - 1) * goes_on)

    zero = jnp.zeros_like(first_slope)
    start = _Root(v, zero, zero, zero, zero - jnp.inf, zero + jnp.inf, jnp.int32(MAX_TRIALS))
    return control.while_loop(lambda root: root.trials_left > 0, trial, start).z


def _curvature(f: Any, u: Vector, y: Point, known: Any, z: Point) -> Curvature:
    whole, explained = f.curvature(y, known, z), tree.inner(u, z.x - y.x) ** 2 / 2
    rest = lambda curvature: jnp.maximum(curvature - explained, LEAST_SHARE * curvature)
    return whole._replace(bregman=rest(whole.bregman), secant=rest(whole.secant))


def with_rank_one(f: Any, g: Any, u: Vector, y: Vector) -> tuple[Any, Any]:
    """f and a convex g, such that the usual step from y and its line search are in this metric."""
    return (
        f._replace(curvature=Partial(_curvature, f, u)),
        g._replace(block_prox=Partial(_prox, g, u, y)),
    )
