"""Losses of a margin or a residual that are piecewise linear or quadratic."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import modulus, phase
from fomjax._terms.function import Entry, Function, Recipe


def _hinge_value(x: PyTree) -> Array:
    checks.require_real(x, "x")
    return tree.total(jax.tree.map(lambda v: jnp.where(v >= 1, 0, 1 - v), x))


def _hinge_prox(x: PyTree, alpha: Scalar) -> PyTree:
    checks.require_real(x, "x")
    prox = lambda v: jnp.where(v >= 1, v, jnp.where(v + alpha > 1, 1, v + alpha))
    return jax.tree.map(prox, x)


_HINGE = Recipe("hinge", _hinge_value, _hinge_prox, entrywise=True)


def hinge() -> Function:
    """Σ max(0, 1 − xᵢ), the loss of a support vector machine at the margins x.

    For features X and labels y of ±1, the margins are Ax with `A = y[:, None] * X`.

    Example:
        >>> print(functions.hinge().prox([-2.0, 0.5, 3.0], 1.0))
        [-1.  1.  3.]
    """
    return Entry(_HINGE)


def _pinball_value(x: PyTree, q: PyTree) -> Array:
    checks.require_real(x, "x")
    loss = lambda v, q: jnp.where(v < 0, 1 - q, q) * modulus(v)
    return tree.total(jax.tree.map(loss, x, shapes.fit(q, x, "q")))


def _pinball_prox(x: PyTree, q: PyTree, alpha: Scalar) -> PyTree:
    checks.require_real(x, "x")

    def prox(v: Array, q: Array) -> Array:
        lower, upper = alpha * (q - 1), alpha * q
        return jnp.where((lower < v) & (v < upper), 0, v - jnp.where(v >= upper, upper, lower))

    return jax.tree.map(prox, x, shapes.fit(q, x, "q"))


_PINBALL = Recipe("pinball", _pinball_value, _pinball_prox, entrywise=True)


def pinball(q: PyTree) -> Function:
    """Σ max(q·xᵢ, (q − 1)·xᵢ), the loss of quantile regression (Koenker and Bassett 1978).

    It fits the q-quantile when x is the observation minus the prediction. For the prediction minus
    the observation, as in `pinball(1 - q).shift(y).compose(X)`, pass 1 − q.

    Args:
        q: The level, from 0 to 1: a number, an array or a pytree.

    Example:
        >>> print(functions.pinball(0.75)([4.0, -4.0]))
        4.0
    """
    message = "q must be between 0 and 1"
    return Entry(
        _PINBALL, inputs.checked(inputs.real(q, "q"), lambda q: (q >= 0) & (q <= 1), message)
    )


def _huber_value(x: PyTree, delta: PyTree) -> Array:
    def loss(v: Array, delta: Array) -> Array:
        size = modulus(v)
        return jnp.where(size < delta, jnp.real(v * jnp.conj(v)) / 2, delta * (size - delta / 2))

    return tree.total(jax.tree.map(loss, x, shapes.fit(delta, x, "delta")))


def _huber_grad(x: PyTree, delta: PyTree) -> PyTree:
    slope = lambda v, delta: jnp.where(jnp.abs(v) < delta, v, delta * phase(v))
    return jax.tree.map(slope, x, shapes.fit(delta, x, "delta"))


def _huber_prox(x: PyTree, delta: PyTree, alpha: Scalar) -> PyTree:
    def prox(v: Array, delta: Array) -> Array:
        inner = v / (1 + alpha)
        return jnp.where(jnp.abs(inner) < delta, inner, v - alpha * delta * phase(v))

    return jax.tree.map(prox, x, shapes.fit(delta, x, "delta"))


_HUBER = Recipe(
    "huber_loss", _huber_value, _huber_prox, _huber_grad, smooth_convex=True, entrywise=True
)


def huber_loss(delta: PyTree) -> Function:
    """The sum over the entries of xᵢ²/2 if |xᵢ| ≤ δ, and δ(|xᵢ| − δ/2) otherwise (Huber 1964).

    It is the loss of robust regression. It is smooth, and has a prox.

    Args:
        delta: The size δ ≥ 0 from which a residual counts as an outlier: a number, an array or a
            pytree.

    Example:
        >>> print(functions.huber_loss(2.0)([1.0, -5.0]))
        8.5
    """
    return Entry(_HUBER, inputs.weights(delta, "delta"))
