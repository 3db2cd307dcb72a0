"""Guarded arithmetic on the scales and step lengths of a solve."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base.tree import Scalar

ROUNDING, SUM_ROUNDING, LONG_SUM_ROUNDING = 4, 16, 64
"""In units of ε, the error that is allowed a few operations, an inner product, and a difference of
values that came from long sums. Typical errors are a quarter of these."""
GRID_OFFSET = 0.07
"""In octaves. It keeps round data off the points of a grid, where a choice would hang on rounding:
a step of exactly 1/L might be accepted or not. Any small irregular number would do."""


def finite_or_zero(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def first_usable(*candidates: Scalar) -> Array:
    """The first that is positive and finite, or else the last."""
    choice = candidates[-1]
    for candidate in candidates[-2::-1]:
        choice = jnp.where((candidate > 0) & (candidate < jnp.inf), candidate, choice)
    return choice


def divide(a: Scalar, b: Array, otherwise: Scalar = 0.0) -> Array:
    """a/b, or `otherwise` where b is 0, with a finite derivative there."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def hypot(a: Array, b: Array) -> Array:
    """√(a² + b²), with derivative 0 at 0, where that of `jnp.hypot` is NaN in newer JAX."""
    zero = (a == 0) & (b == 0)
    return jnp.where(zero, 0, jnp.hypot(jnp.where(zero, 1, a), b))


def ratio(error: Array, scale: Array) -> Array:
    """A relative error. It is 0 if the error is, and else infinite if there is no scale."""
    return jnp.where(error == 0, 0, error / scale)


# An estimate on a grid is constant under small changes of the data, so unrolled derivatives that
# treat it as a constant are exact.


def round_up(value: Array, per_octave: int) -> Array:
    """The next point of a geometric grid."""
    return jnp.exp2(jnp.ceil(per_octave * jnp.log2(lax.stop_gradient(value))) / per_octave)


def nearest_power_of_two(value: Array) -> Array:
    return jnp.exp2(jnp.round(jnp.log2(value)))


def round_down(value: Array) -> Array:
    """The last point of the grid 2^(k − GRID_OFFSET)."""
    return jnp.exp2(jnp.floor(jnp.log2(lax.stop_gradient(value)) + GRID_OFFSET) - GRID_OFFSET)
