"""Operators that act on each entry by itself."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import clip, soft_threshold


def l1(x: PyTree, weights: PyTree, alpha: Scalar) -> PyTree:
    weights = shapes.fit(weights, x, "weights")
    return jax.tree.map(lambda v, w: soft_threshold(v, alpha * w), x, weights)


def prox_l1(x: PyTree, alpha: Scalar) -> PyTree:
    """The prox of α‖x‖₁, soft thresholding: sign(xᵢ)·max(|xᵢ| − α, 0).

    Example:
        >>> print(fom.prox_l1([3, -1], 0.5))
        [ 2.5 -0.5]
    """
    return l1(inputs.point(x), 1.0, inputs.step(alpha))


def positive_root(x: Array, s: Scalar) -> Array:
    """The positive p with p(p − x) = s², for s > 0, without cancellation or overflow."""
    negative = x < 0
    half = jnp.where(negative, -x, x) / 2
    unit = jax.lax.stop_gradient(jnp.maximum(half, s))
    larger = half + unit * jnp.sqrt((half / unit) ** 2 + (s / unit) ** 2)
    return jnp.maximum(jnp.where(negative, s * (s / larger), larger), jnp.finfo(larger.dtype).tiny)


def neg_sum_log(x: PyTree, alpha: Scalar) -> PyTree:
    checks.require_real(x, "x")
    s = jnp.sqrt(jnp.where(alpha == 0, 1, alpha))

    def prox(v: Array) -> Array:
        # The expansion about α = 0, where the square root of α has no derivative.
        ratio = jnp.where(alpha == 0, alpha, 0) / jnp.where((alpha == 0) & (v != 0), abs(v), 1)
        return jnp.where(alpha == 0, clip(v, 0.0, jnp.inf) + ratio, positive_root(v, s))

    return jax.tree.map(prox, x)


def prox_neg_sum_log(x: PyTree, alpha: Scalar) -> PyTree:
    """The prox of −α Σ log xᵢ: (xᵢ + √(xᵢ² + 4α))/2.

    Example:
        >>> print(fom.prox_neg_sum_log([0.0, 3.0], 4.0))
        [2. 4.]
    """
    return neg_sum_log(inputs.point(x), inputs.step(alpha))


def box(x: PyTree, lower: PyTree, upper: PyTree) -> PyTree:
    checks.require_real(x, "x")
    return jax.tree.map(clip, x, shapes.fit(lower, x, "lower"), shapes.fit(upper, x, "upper"))


def proj_box(x: PyTree, lower: PyTree, upper: PyTree) -> PyTree:
    """The projection onto {lower ≤ x ≤ upper}. Bounds are numbers or shaped as x, and may be ±∞.

    Example:
        >>> print(fom.proj_box([-1.0, 0.5, 3.0], 0, 1))
        [0.  0.5 1. ]
    """
    return box(inputs.point(x), *inputs.bounds(lower, upper))
