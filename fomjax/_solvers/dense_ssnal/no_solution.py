"""The checks of `stopping.no_solution`, in closed form for a quadratic program."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import SUM_ROUNDING
from fomjax._components.stopping.no_solution import MARGIN, cleaned, without_rounding
from fomjax._solvers.active_set.program import Program
from fomjax._solvers.dense_ssnal.scaled import Scaled


def infeasibility(data: Scaled, x: Array, y: Array) -> tuple[Array, Array]:
    """Whether a y near this one has Kᵀy = 0 and ⟨y, z⟩ < 0 for all z within the bounds; that y."""
    K, (lower, upper, below, _) = data.K, data.limits
    is_set, (least, most) = below == jnp.inf, data.limits.all_multipliers()
    in_range = lambda y: jnp.where(is_set, jnp.clip(y, least, most), 0)
    y = in_range(cleaned(y))
    y = in_range(y - data.on_bounds(y @ K))

    sizes = jnp.abs(y) @ jnp.abs(K)
    bounds = jnp.where(y > 0, upper, jnp.where(y < 0, lower, 0))
    size = tree.absolute_inner(y, bounds) + tree.absolute_inner(sizes, x)
    separates = y @ bounds < -(tree.epsilon(y) ** MARGIN) * size
    return separates & jnp.all(without_rounding(y @ K, sizes) == 0), y


def is_descent_ray(program: Program, data: Scaled, d: Array) -> Array:
    """Whether the objective falls without bound along a direction near d."""
    d, (least, most) = cleaned(d), data.limits.all_multipliers()
    Pd, Kd = (without_rounding(M @ d, jnp.abs(M) @ jnp.abs(d)) for M in (data.P, data.K))
    rises = Kd * jnp.where(Kd > 0, most, jnp.where(Kd < 0, least, 0))
    of_f = data.q @ d
    slope, size = of_f + jnp.sum(rises), tree.absolute_inner(data.q, d) + jnp.sum(jnp.abs(rises))
    falls = (slope < -(tree.epsilon(d) ** MARGIN) * size) & jnp.all(Pd == 0)
    # A sum of squares may be flat to rounding, and yet its values show that it is bounded.
    step = SUM_ROUNDING * jnp.abs(data.at_zero) / -slope
    rise = program.smooth(step * d * data.columns)[0] - data.at_zero
    return falls & (rise <= step * (of_f - slope / 2))
