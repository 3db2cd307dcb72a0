"""Functions that measure a misfit to data."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._terms.function import Composed, Entry, Function, Recipe
from fomjax._terms.linear import Dense, Sparse, as_linear_map


def _entrywise(formula: Any, x: PyTree, b: PyTree, weights: PyTree, image: bool) -> PyTree:
    if image:
        checks.require_shaped_as(b, x, "b", "Ax")
    return jax.tree.map(formula, x, checks.fit(b, x, "b"), checks.fit(weights, x, "weights"))


def _distance_value(x: PyTree, b: PyTree, weights: PyTree, image: bool = False) -> Array:
    square = lambda v, c, w: w * jnp.real((v - c) * jnp.conj(v - c))
    return tree.total(_entrywise(square, x, b, weights, image)) / 2


def _distance_grad(x: PyTree, b: PyTree, weights: PyTree, image: bool = False) -> PyTree:
    return _entrywise(lambda v, c, w: w * (v - c), x, b, weights, image)


def _distance_prox(
    x: PyTree, b: PyTree, weights: PyTree, alpha: Scalar, image: bool = False
) -> PyTree:
    return _entrywise(lambda v, c, w: (v + alpha * w * c) / (1 + alpha * w), x, b, weights, image)


def _distance_grad_conj(y: PyTree, b: PyTree, weights: PyTree, image: bool = False) -> PyTree:
    for leaf in filter(checks.is_concrete, jax.tree.leaves(weights)):
        checks.require(lambda w: w > 0, "grad_conj needs positive weights", leaf)
    return _entrywise(lambda v, c, w: c + v / w, y, b, weights, image)


_DISTANCE = Recipe(
    "squared_distance",
    _distance_value,
    _distance_prox,
    _distance_grad,
    _distance_grad_conj,
    entrywise=True,
)


def squared_distance(b: PyTree, weights: PyTree = 1.0) -> Function:
    """½ Σ wᵢ|xᵢ − bᵢ|², for weights w ≥ 0. It has `grad`, `prox` and, if w > 0, `grad_conj`.

    Example:
        >>> print(functions.squared_distance([1.0, 2.0])([4.0, 6.0]))
        12.5
    """
    return Entry(_DISTANCE, inputs.data(b, "b"), inputs.weights(weights))


def _after(h: Function, A: Any, target: PyTree, name: str) -> Function:
    """h∘A, where h compares its argument with `target`."""
    if A is None:
        return h
    A = as_linear_map(A, "A")
    if isinstance(A, Dense | Sparse):
        shape = A.matrix.shape if isinstance(A, Dense) else A.shape
        if not isinstance(target, jax.Array) or target.shape[:1] not in ((), shape[:1]):
            raise ValueError(
                f"{name} has shape {checks.shapes(target)} but A has shape {shape}: "
                f"{name} needs one row for each row of A"
            )
    return Composed(h, A)


def least_squares(A: Any, b: PyTree) -> Function:
    """½‖Ax − b‖², for a matrix or any other linear map A. b has exactly the shape of Ax.

    Example:
        >>> print(functions.least_squares([[1.0, 2.0]], [1.0]).grad([1.0, 1.0]))
        [2. 4.]
    """
    b = inputs.data(b, "b")
    return _after(Entry(_DISTANCE, b, inputs.weights(1.0), image=True), A, b, "b")


def _on_margins(formula: Any, z: PyTree, y: PyTree) -> PyTree:
    """Apply formula(y, m, m < 0, exp(−|m|)) at the margins m = yz.

    The value and the gradient share the one exponential, and each branch is the exact function, so
    that derivatives of every order are right at m = 0.
    """
    checks.require_real(z, "Ax")
    checks.require_shaped_as(y, z, "y", "Ax")

    def apply(score: Array, label: Array) -> Array:
        margin = label * score
        wrong = margin < 0
        return formula(label, margin, wrong, jnp.exp(jnp.where(wrong, margin, -margin)))

    return jax.tree.map(apply, z, checks.fit(y, z, "y", "Ax"))


def _logistic_value(z: PyTree, y: PyTree) -> Array:
    loss = lambda label, margin, wrong, e: jnp.log1p(e) - jnp.where(wrong, margin, 0)
    return tree.total(_on_margins(loss, z, y))


def _logistic_grad(z: PyTree, y: PyTree) -> PyTree:
    slope = lambda label, margin, wrong, e: -label * jnp.where(wrong, 1, e) / (1 + e)
    return _on_margins(slope, z, y)


_LOGISTIC = Recipe(
    "logistic", _logistic_value, grad=_logistic_grad, smooth_convex=True, entrywise=True
)


def logistic(A: Any, y: PyTree) -> Function:
    """Σ log(1 + exp(−yᵢ(Ax)ᵢ)), for labels y of −1 and +1 with exactly the shape of Ax.

    Example:
        >>> print(functions.logistic([[1.0], [2.0]], [1, -1]).grad([0.0]))
        [0.5]
    """
    message = "the labels y must be -1 or +1: for 0/1 labels pass 2 * y - 1"
    y = inputs.checked(inputs.real_data(y, "y"), lambda y: abs(y) == 1, message)
    return _after(Entry(_LOGISTIC, y), A, y, "y")
