"""The length of a Newton step, by bisection on the slope of φ.

Slopes keep their digits where differences of values have none left, and need no product with A.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import control

UNDERSHOOT, OVERSHOOT = 0.1, 0.01
"""The slope at the end lies within these shares of the first, below and above 0."""
LONGEST = 2.0**10
"""A step is doubled up to this while φ still falls, as when constraints let go along it."""
MAX_TRIALS = 100
"""More than the digits of a step, since the first kink may lie very near 0."""


class _Bracket(NamedTuple):
    """φ falls at `low`, and at `high` rises or is not finite."""

    t: Array
    low: Array
    high: Array
    trials: Array
    found: Array


def step_length(slope: Callable[[Array], Array], first: Array) -> Array:
    """Near the root of an increasing `slope` that starts at `first`, or 0 if that is not negative.

    The result is a dyadic number, and so constant under small changes of the data.
    """

    def trial(k: _Bracket) -> _Bracket:
        share = slope(k.t) / -first
        falls = share <= OVERSHOOT  # not where it is NaN, outside the domain of f
        low, high = jnp.where(falls, k.t, k.low), jnp.where(falls, k.high, k.t)
        t = jnp.where(high < jnp.inf, (low + high) / 2, 2 * low)
        found = (falls & ((share >= -UNDERSHOOT) | (low >= LONGEST))) | (t == low) | (t == high)
        return _Bracket(t, low, high, k.trials + 1, found)

    zero = jnp.zeros_like(first)
    start = _Bracket(zero + 1, zero, zero + jnp.inf, jnp.int32(0), ~(first < 0))
    return control.while_loop(lambda k: ~k.found & (k.trials < MAX_TRIALS), trial, start).low
