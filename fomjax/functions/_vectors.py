"""Functions that take any array or pytree as one long vector."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators import entrywise, euclidean, largest
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import modulus, soft_threshold, squared_norm
from fomjax._terms.function import ZERO, Entry, Function, Recipe


def zero() -> Function:
    """The function that is 0 everywhere. Its prox is the identity."""
    return Entry(ZERO)


def _l1_value(x: PyTree, weights: PyTree = 1.0) -> Array:
    weights = shapes.fit(weights, x, "weights")
    return tree.total(jax.tree.map(lambda v, w: w * modulus(v), x, weights))


_L1 = Recipe("l1", _l1_value, entrywise.l1, entrywise=True)


def l1(weights: PyTree = 1.0) -> Function:
    """Σ wᵢ|xᵢ|. The weights w ≥ 0 are a number, an array or a pytree.

    Example:
        >>> print(functions.l1([1.0, 0.0]).prox([3.0, 3.0], 1.0))
        [2. 3.]
    """
    return Entry(_L1, inputs.weights(weights))


def _elastic(formula: Any, x: PyTree, l1: PyTree, l2: PyTree) -> PyTree:
    return jax.tree.map(formula, x, shapes.fit(l1, x, "l1"), shapes.fit(l2, x, "l2"))


def _elastic_value(x: PyTree, l1: PyTree, l2: PyTree) -> Array:
    penalty = lambda v, l1, l2: l1 * modulus(v) + l2 / 2 * (v * v.conj()).real
    return tree.total(_elastic(penalty, x, l1, l2))


def _elastic_prox(x: PyTree, l1: PyTree, l2: PyTree, alpha: Scalar) -> PyTree:
    return _elastic(lambda v, l1, l2: soft_threshold(v, alpha * l1) / (1 + alpha * l2), x, l1, l2)


def _elastic_grad_conj(y: PyTree, l1: PyTree, l2: PyTree) -> PyTree:
    for leaf in filter(checks.is_concrete, jax.tree.leaves(l2)):
        checks.require(lambda l2: l2 > 0, "grad_conj needs a positive l2", leaf)
    return _elastic(lambda v, l1, l2: soft_threshold(v, l1) / l2, y, l1, l2)


_ELASTIC = Recipe(
    "elastic_net", _elastic_value, _elastic_prox, grad_conj=_elastic_grad_conj, entrywise=True
)


def elastic_net(l1: PyTree, l2: PyTree) -> Function:
    """Σ l1ᵢ·|xᵢ| + (l2ᵢ/2)·|xᵢ|². It has a prox and, if l2 > 0, `grad_conj`.

    Each of l1 ≥ 0 and l2 ≥ 0 is a number, an array or a pytree.

    Example:
        >>> print(functions.elastic_net([1.0, 0.0], [1.0, 0.0]).prox([5.0, 5.0], 1.0))
        [2. 5.]
    """
    return Entry(_ELASTIC, inputs.weights(l1, "l1"), inputs.weights(l2, "l2"))


def _positive_value(x: PyTree) -> Array:
    checks.require_real(x, "x")
    return tree.total(jax.tree.map(lambda v: jnp.where(v <= 0, 0, v), x))


def _positive_prox(x: PyTree, alpha: Scalar) -> PyTree:
    checks.require_real(x, "x")
    return jax.tree.map(lambda v: jnp.where(v <= 0, v, jnp.where(v < alpha, 0, v - alpha)), x)


_POSITIVE = Recipe("positive_part", _positive_value, _positive_prox, entrywise=True)


def positive_part() -> Function:
    """Σ max(xᵢ, 0). For the loss of a support vector machine, use `hinge`."""
    return Entry(_POSITIVE)


def _length(x: PyTree) -> Array:
    # In float64 the squares hold from 1e-154 to 1e154, so a guard is not worth its reduction.
    return tree.root(squared_norm(x)) if tree.real_dtype(x).itemsize == 8 else tree.norm(x)


_EUCLIDEAN = Recipe("euclidean_norm", _length, euclidean.euclidean_norm)


def euclidean_norm() -> Function:
    """‖x‖₂, which for a matrix is the Frobenius norm."""
    return Entry(_EUCLIDEAN)


def _huber_value(x: PyTree, mu: Array) -> Array:
    inner = _length(x) < mu
    knee = jnp.where(inner, mu, 1)
    scaled = jax.tree.map(lambda v: jnp.where(inner, v, 0) / knee, x)
    return jnp.where(inner, knee / 2 * squared_norm(scaled), _length(x) - mu / 2)


_HUBER = Recipe("huber", _huber_value, euclidean.huber, smooth_convex=True)
_SHARP_HUBER = Recipe("huber", _huber_value, euclidean.huber)  # μ = 0, the Euclidean norm


def huber(mu: Scalar) -> Function:
    """‖x‖₂²/(2μ) if ‖x‖₂ ≤ μ, and ‖x‖₂ − μ/2 otherwise.

    For the sum of the Huber losses of the entries, as in robust regression, use `huber_loss`.
    """
    mu = inputs.amount(mu, "mu")
    return Entry(_SHARP_HUBER if checks.is_number(mu, 0) else _HUBER, mu)


def _neg_sum_log_value(x: PyTree) -> Array:
    checks.require_real(x, "x")
    barrier = lambda v: jnp.where(v <= 0, jnp.inf, -jnp.log(jnp.where(v <= 0, 1, v)))
    return tree.total(jax.tree.map(barrier, x))


_NEG_SUM_LOG = Recipe(
    "neg_sum_log", _neg_sum_log_value, entrywise.neg_sum_log, barrier=True, entrywise=True
)


def neg_sum_log() -> Function:
    """−Σ log xᵢ, and ∞ unless every entry is positive."""
    return Entry(_NEG_SUM_LOG)


_L1_SQUARED = Recipe("l1_squared", lambda x: _l1_value(x) ** 2, largest.l1_squared)


def l1_squared() -> Function:
    """‖x‖₁²."""
    return Entry(_L1_SQUARED)


_LINF = Recipe("linf", lambda x: jnp.max(modulus(inputs.vector(x)[0])), largest.linf)


def linf() -> Function:
    """‖x‖∞ = max |xᵢ|."""
    return Entry(_LINF)


_MAX = Recipe("max", lambda x: jnp.max(inputs.real_vector(x)[0]), largest.maximum, sloped=True)


def max() -> Function:
    """max(x₁, …, xₙ)."""
    return Entry(_MAX)


def top_weights(values: Array, k: Scalar) -> Array:
    """1 on the k largest values and 0 on the rest. Those tied at the k-th place share alike."""
    values = jax.lax.stop_gradient(values)
    kth = jnp.sort(values)[len(values) - jnp.asarray(k).astype(jnp.int32)]
    above, tied = ((values > kth).astype(values.dtype), (values == kth).astype(values.dtype))
    return above + tied * (k - jnp.sum(above)) / jnp.sum(tied)


def _sum_of_largest(values: Array, k: Array) -> Array:
    weights = top_weights(values, inputs.rank_within(k, len(values), "entries"))
    return jnp.sum(weights * jnp.where(weights == 0, 0, values))  # the rest may be −∞


_LARGEST = Recipe(
    "sum_k_largest",
    lambda x, k: _sum_of_largest(inputs.real_vector(x)[0], k),
    largest.sum_k_largest,
    sloped=True,
)


def sum_k_largest(k: Scalar) -> Function:
    """The sum of the k largest entries.

    Example:
        >>> print(functions.sum_k_largest(2)([1.0, -5.0, 3.0]))
        4.0
    """
    return Entry(_LARGEST, inputs.rank(k))


_LARGEST_ABS = Recipe(
    "sum_k_largest_abs",
    lambda x, k: _sum_of_largest(modulus(inputs.vector(x)[0]), k),
    largest.sum_k_largest_abs,
)


def sum_k_largest_abs(k: Scalar) -> Function:
    """The sum of the k largest |xᵢ|."""
    return Entry(_LARGEST_ABS, inputs.rank(k))
