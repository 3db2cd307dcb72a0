"""The length of a Newton step, by bisection on the slope of φ.

Slopes keep their digits where differences of values have none left, and need no product with A.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import control, tree
from fomjax._base.scalars import ROUNDING, first_usable
from fomjax._base.tree import Vector
from fomjax._solvers.ssnal.model import Scaled

UNDERSHOOT, OVERSHOOT = 0.1, 0.01
"""The slope at the end lies within these shares of the first, below and above 0."""
LONGEST = 2.0**10
"""A step is doubled up to this while φ still falls, as when constraints let go along it."""
EDGE = 2.0**-7
"""A step that the domain of f cuts short stays about this share inside, as in a barrier method."""
MAX_TRIALS = 100
"""More than the digits of a step, since the first kink may lie very near 0."""


class Line(NamedTuple):
    """The points x + td. Along it v moves by Kd, and y at first by dy."""

    x: Vector
    d: Vector
    v: Vector
    Kd: Vector
    y: Vector
    dy: Vector
    rho: Array

    def split(self, model: Scaled, t: Array) -> tuple[Vector, Vector]:
        """z and y at t."""
        v = self.v + t * self.Kd
        z = model.prox(v, 1 / self.rho)
        refined = functools.partial(multiplier, self.rho)
        return z, jax.tree.map(refined, v, self.rho * (v - z), self.y + t * self.dy)


def multiplier(rho: Array, v: Array, y: Array, linear: Array) -> Array:
    """y = ρ(v − z), or its linear change along the line where the two agree but for rounding.

    y has an error of ερ|v|, which a large ρ makes fatal. The linear change satisfies the Newton
    equation to the last digits.
    """
    error = ROUNDING * tree.epsilon(v) * rho * jnp.abs(v)
    return jnp.where(jnp.abs(y - linear) <= error, linear, y)


def step_length(
    model: Scaled, line: Line, gradient: Vector, of_f: Vector, Hd: Vector, sigma: Array
) -> Array:
    """Near the least of φ along the line, given ∇φ, ∇f and ∇²f·d at its start."""
    f, size = model.model.f, first_usable(tree.largest(line.d), 1)  # keeps the products in range
    unit, K_unit, is_quadratic = line.d / size, line.Kd / size, f is None or f.is_quadratic
    bend = sigma * line.d + Hd if is_quadratic else sigma * line.d
    first, curvature = tree.inner_products((gradient, unit), (bend, unit))

    def slope(t: Array) -> Array:
        total = first + t * curvature + tree.inner(line.split(model, t)[1] - line.y, K_unit)
        if is_quadratic:
            return total
        value, there = model.smooth(line.x + t * line.d)
        return jnp.where(jnp.isfinite(value), total + tree.inner(there - of_f, unit), jnp.nan)

    return root(slope, first)


class _Bracket(NamedTuple):
    """φ falls at `low`, and at `high` rises or `is_outside` the domain of f."""

    t: Array
    low: Array
    high: Array
    trials: Array
    found: Array
    is_outside: Array


def root(slope: Callable[[Array], Array], first: Array) -> Array:
    """Near the root of an increasing `slope` that starts at `first`, or 0 if that is not negative.

    The result is a dyadic number, and so constant under small changes of the data.
    """

    def trial(k: _Bracket) -> _Bracket:
        share = slope(k.t) / -first
        falls = (share <= OVERSHOOT) & jnp.isfinite(share)
        low, high = jnp.where(falls, k.t, k.low), jnp.where(falls, k.high, k.t)
        t = jnp.where(high < jnp.inf, (low + high) / 2, 2 * low)
        found = (falls & ((share >= -UNDERSHOOT) | (low >= LONGEST))) | (t == low) | (t == high)
        is_outside = jnp.where(falls, k.is_outside, ~jnp.isfinite(share))
        is_at_edge = is_outside & (high - low <= EDGE * low)
        low = jnp.where(is_at_edge & ~found, low * (1 - EDGE), low)
        return _Bracket(t, low, high, k.trials + 1, found | is_at_edge, is_outside)

    zero = jnp.zeros_like(first)
    start = _Bracket(zero + 1, zero, zero + jnp.inf, jnp.int32(0), ~(first < 0), jnp.bool_(False))
    return control.while_loop(lambda k: ~k.found & (k.trials < MAX_TRIALS), trial, start).low
