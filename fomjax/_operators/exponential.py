"""Proxes of functions made of exponentials and logarithms.

Each solves its optimality condition in a bounded number of steps, and takes its derivatives from
that condition rather than from the steps.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, shapes, tree
from fomjax._base.scalars import divide
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import vary_alike

_FRITSCH_STEPS = 2
"""Of fourth order, they take the start's relative error from 0.4 to 2e-4 and then to 1e-17."""
_HALLEY_STEPS = {4: 2, 8: 3}
"""By the bytes in a number. They take the start's error from 0.4 to 5e-3, 1e-8 and 1e-25."""
_MAX_NEWTON_STEPS = 100
"""Each quarters the product of the excess and its slope, so 60 cover 2³² entries in float64."""


def _with_step(v: Array, alpha: Scalar) -> tuple[Array, Array]:
    """v and α in one type. α is made to depend on v, so that a solver can vary it by entry."""
    steps = jnp.where(jnp.isnan(v), v, alpha)
    return vary_alike((v.astype(steps.dtype), steps))


def _tiny(v: Array) -> float:
    return float(jnp.finfo(v.dtype).tiny)


def decay(v: Array) -> Array:
    """exp(−|v|), with the derivatives at 0 of the branch v ≥ 0."""
    return jnp.exp(jnp.where(v < 0, v, -v))


def sigmoid(v: Array) -> Array:
    """1/(1 + exp(−v)). Unlike JAX's, its slope keeps its relative accuracy for large v."""
    e = decay(v)
    return jnp.where(v < 0, e, 1) / (1 + e)


def entropy_slope(v: Array) -> Array:
    """1 + log v. At 0 it is that of the least positive number, so that 0 times it is 0."""
    return 1 + jnp.log(jnp.where(v == 0, _tiny(v), v))


def _omega(a: Scalar, b: Scalar, c: Array) -> Array:
    """The p with a·p + b·log p = c, for a ≥ 0 and b > 0.

    It is (b/a)·ω(z) at z = c/b + log(a/b), with ω the Wright omega function. The start is
    ω(z) ≈ log(1 + exp z). The steps are those of Fritsch, Shafer and Crowley (1973), taken on the
    equation as it stands, since z may overflow and has lost digits.
    """
    shift = jnp.log(a) - jnp.log(b)
    z = c / b + shift
    e = decay(z)
    p = jnp.where(z < 0, jnp.exp(c / b) / (1 + e / 2), (c + b * (shift + jnp.log1p(e))) / a)
    for _ in range(_FRITSCH_STEPS):
        slope = a * p + b
        newton = (c - a * p - b * jnp.log(p)) / slope
        q, bend = 2 + 4 / 3 * newton, newton * (b / slope)
        p = jnp.where(p < _tiny(p), 0, p + p * newton * ((q - bend) / (q - 2 * bend)))
    return p


@jax.custom_jvp
def _entropy_root(v: Array, alpha: Array) -> Array:
    """The p with p + α(1 + log p) = v."""
    return jnp.where(alpha == 0, jnp.maximum(v, 0), _omega(1.0, alpha, v - alpha))


@_entropy_root.defjvp
def _entropy_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    p, alpha = _entropy_root(*primals), primals[1]
    share = divide(p, p + alpha)
    return p, share * tangents[0] - share * entropy_slope(p) * tangents[1]


@jax.jit
def entropy(x: PyTree, alpha: Scalar) -> PyTree:
    checks.require_real(x, "x")
    return jax.tree.map(lambda v: _entropy_root(*_with_step(v, alpha)), x)


@jax.custom_jvp
def _softplus_root(v: Array, alpha: Array) -> Array:
    """The p with p + α·sigmoid(p) = v."""
    # The root at α − v is −p, so only p ≤ 0 is needed, where sigmoid(p) is within a factor 2 of
    # exp p. With that in its place, t − p would be ω(z) ≈ log(1 + exp z).
    mirrored = v > alpha / 2
    t = jnp.where(mirrored, alpha - v, v)
    z = t + jnp.log(alpha)
    move = jnp.minimum(jnp.maximum(z, 0) + jnp.log1p(decay(z)), alpha / 2)
    p = jnp.where(z < 0, t - move, jnp.log(move / (alpha - move)))
    for _ in range(_HALLEY_STEPS[p.dtype.itemsize]):
        e = jnp.exp(p)
        s = e / (1 + e)
        curvature = alpha * s * (1 - s)
        excess = p - t + alpha * s
        newton = excess / (1 + curvature)
        p -= excess / (1 + curvature * (1 - newton * (0.5 - s)))
    return jnp.where(jnp.isinf(v), v, jnp.where(mirrored, -p, p))


@_softplus_root.defjvp
def _softplus_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    p, alpha = _softplus_root(*primals), primals[1]
    s = sigmoid(p)
    return p, (tangents[0] - s * tangents[1]) / (1 + alpha * s * sigmoid(-p))


@jax.jit
def softplus(x: PyTree, alpha: Scalar) -> PyTree:
    checks.require_real(x, "x")
    return jax.tree.map(lambda v: _softplus_root(*_with_step(v, alpha)), x)


@jax.jit
def poisson(x: PyTree, y: PyTree, alpha: Scalar) -> PyTree:
    checks.require_real(x, "x")

    def prox(v: Array, y: Array) -> Array:
        # The root p ≥ 0 of p(p − u) = αy. It never forms αy, which may overflow, and never
        # differentiates √(αy), which has no slope at 0.
        u = v - alpha
        size = lax.stop_gradient(jnp.maximum(jnp.abs(u), jnp.sqrt(alpha) * jnp.sqrt(y)))
        kink = size == 0
        unit = jnp.where(kink, 1, size)
        half, product = jnp.where(u < 0, -u, u) / unit / 2, alpha / unit * y
        larger = half + jnp.sqrt(jnp.where(kink, 1, half**2 + product / unit))
        p = jnp.where(kink, u, jnp.where(u < 0, product / larger, unit * larger))
        return jnp.where((p == 0) & (y > 0), p + _tiny(p), p)  # where the value is finite

    return jax.tree.map(prox, x, shapes.fit(y, x, "y"))


class _Search(NamedTuple):
    level: Array
    q: Array
    error: Array
    steps: Array
    going: Array


@jax.custom_jvp
def _softmax_at_prox(v: Array, alpha: Array) -> Array:
    """The q with q = softmax(v − αq), that is, α·qᵢ + log qᵢ = vᵢ − max v + level and Σqᵢ = 1.

    The sum is convex and increasing in the level, so Newton's method falls to it from above.
    """
    gaps, eps = v - jnp.max(v), tree.epsilon(v)
    lowest = alpha / len(v) - jnp.log(len(v))  # as the largest qᵢ is at least 1/n
    highest = alpha - jnp.log(jnp.sum(jnp.exp(gaps)))  # as no qᵢ is above 1

    def newton(old: _Search) -> _Search:
        q = _omega(alpha, 1.0, gaps + old.level)
        excess = jnp.sum(q) - 1
        level = jnp.clip(old.level - excess / jnp.sum(q / (1 + alpha * q)), lowest, highest)
        error = jnp.abs(excess)
        is_rounding = (error <= 2 * eps) | ((error >= old.error) & (error < eps**0.5))
        going = ~is_rounding & jnp.isfinite(error) & (old.steps < _MAX_NEWTON_STEPS)
        return _Search(level, q, error, old.steps + 1, going)

    start = _Search(highest, gaps, jnp.full_like(highest, jnp.inf), jnp.int32(0), jnp.array(True))
    q = control.while_loop(lambda search: search.going, newton, start).q
    return q / jnp.sum(q)


@_softmax_at_prox.defjvp
def _softmax_at_prox_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    q, alpha = _softmax_at_prox(*primals), primals[1]
    slopes, drift = q / (1 + alpha * q), tangents[0] - q * tangents[1]
    return q, slopes * (drift - jnp.sum(slopes / jnp.sum(slopes) * drift))


@jax.jit
def log_sum_exp(x: PyTree, alpha: Scalar) -> PyTree:
    v, restore = inputs.real_vector(x)
    dtype = jnp.result_type(v, alpha)
    q = _softmax_at_prox(*vary_alike((v.astype(dtype), jnp.asarray(alpha, dtype))))
    return restore(v - alpha * q)
