"""Likelihoods and entropies: functions made of exponentials and logarithms."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree
from fomjax._operators import exponential
from fomjax._operators.common import inputs
from fomjax._operators.exponential import decay, entropy_slope, sigmoid
from fomjax._terms.function import Entry, Function, Recipe


def _each(formula: Any, x: PyTree, *parameters: PyTree) -> PyTree:
    checks.require_real(x, "x")
    return jax.tree.map(formula, x, *parameters)


def _softplus_value(x: PyTree) -> Array:
    return tree.total(_each(lambda v: jnp.where(v < 0, 0, v) + jnp.log1p(decay(v)), x))


_SOFTPLUS = Recipe(
    "softplus",
    _softplus_value,
    exponential.softplus,
    lambda x: _each(sigmoid, x),
    smooth_convex=True,
    entrywise=True,
)


def softplus() -> Function:
    """Σ log(1 + exp xᵢ). It is smooth, and has a prox.

    `softplus().tilt(-y)` is the logistic loss of the scores x, for labels y from 0 to 1.

    Example:
        >>> print(functions.softplus().prox([1.0, 1000.0], 2.0).round(4) + 0)
        [  0. 998.]
    """
    return Entry(_SOFTPLUS)


def _log_sum_exp_grad(x: PyTree) -> PyTree:
    v, restore = inputs.real_vector(x)
    return restore(jax.nn.softmax(v))


_LOG_SUM_EXP = Recipe(
    "log_sum_exp",
    lambda x: jax.nn.logsumexp(inputs.real_vector(x)[0]),
    exponential.log_sum_exp,
    _log_sum_exp_grad,
    smooth_convex=True,
    sloped=True,
)


def log_sum_exp() -> Function:
    """log Σ exp xᵢ, over all the entries of x. It is smooth, and has a prox.

    `along(log_sum_exp(), 1).tilt(-one_hot)` is the multinomial logistic loss of rows of scores.

    Example:
        >>> print(functions.log_sum_exp().prox([1000.0, 1000.0], 2.0))
        [999. 999.]
    """
    return Entry(_LOG_SUM_EXP)


def _poisson_value(x: PyTree, y: PyTree) -> Array:
    def loss(v: Array, y: Array) -> Array:
        outside = (v < 0) | ((v == 0) & (y > 0))
        return jnp.where(outside, jnp.inf, v) - y * jnp.log(jnp.where(v <= 0, 1, v))

    return tree.total(_each(loss, x, shapes.fit(y, x, "y")))


def _poisson_grad(x: PyTree, y: PyTree) -> PyTree:
    def slope(v: Array, y: Array) -> Array:
        return jnp.where(v < 0, jnp.nan, 1 - y / jnp.where((v == 0) & (y == 0), 1, v))

    return _each(slope, x, shapes.fit(y, x, "y"))


_POISSON = Recipe(
    "poisson", _poisson_value, exponential.poisson, _poisson_grad, barrier=True, entrywise=True
)


def poisson(y: PyTree) -> Function:
    """Σ xᵢ − yᵢ log xᵢ on x ≥ 0, with 0·log 0 = 0, and ∞ elsewhere. It has a prox.

    Up to a constant, it is the negative log-likelihood of counts y with the means x, and the
    Kullback–Leibler divergence of x from y.

    Args:
        y: The counts, which need not be whole: a number, an array or a pytree, at least 0.

    Example:
        >>> print(functions.poisson([0.0, 6.0]).prox([0.5, 2.0], 1.0))
        [0. 3.]
    """
    return Entry(_POISSON, inputs.weights(y, "y"))


@jax.custom_jvp
def _x_log_x(v: Array) -> Array:
    return jnp.where(v < 0, jnp.inf, v * jnp.log(jnp.where(v <= 0, 1, v)))


@_x_log_x.defjvp
def _x_log_x_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The product rule would give the slope 0 at 0, and overflow at second order near it."""
    (v,) = primals
    return _x_log_x(v), jnp.where(v < 0, 0, entropy_slope(jnp.where(v < 0, 1, v))) * tangents[0]


_ENTROPY = Recipe(
    "entropy",
    lambda x: tree.total(_each(_x_log_x, x)),
    exponential.entropy,
    lambda x: _each(entropy_slope, x),
    lambda y: _each(lambda v: jnp.exp(v - 1), y),
    barrier=True,
    entrywise=True,
)


def entropy() -> Function:
    """Σ xᵢ log xᵢ on x ≥ 0, with 0·log 0 = 0, and ∞ elsewhere: the negative of Shannon's entropy.

    It has a prox and `grad_conj`. Its slope at 0, which is −∞, is given as that at the least
    positive number: about −86 in float32 and −707 in float64.

    Example:
        >>> print(functions.entropy().prox([3.0, -1000.0], 2.0).round(4))
        [1. 0.]
    """
    return Entry(_ENTROPY)
