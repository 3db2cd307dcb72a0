"""Guarded arithmetic on the scales and step lengths of a solve."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base.tree import Scalar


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


def round_down(value: Array) -> Array:
    """The last point of the grid 2^(k − 0.07).

    The offset keeps a step from being exactly 1/L on round data, where acceptance would hang on a
    rounding error.
    """
    return jnp.exp2(jnp.floor(jnp.log2(lax.stop_gradient(value)) + 0.07) - 0.07)
