"""Functions that measure a misfit to data."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, control, shapes, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators import ridge
from fomjax._operators.common import inputs
from fomjax._terms.calculus import Composed
from fomjax._terms.function import Entry, Function, Recipe
from fomjax._terms.linear import Dense, LinearMap, Sparse, as_linear_map


def _by_sample(weights: PyTree, z: PyTree) -> PyTree:
    """Weights spread over z = Ax. Samples lie along the first axis, so they align from there."""

    def align(w: Array, part: PyTree) -> PyTree:
        pad = lambda leaf: w.reshape(w.shape + (1,) * (leaf.ndim - w.ndim)) if w.ndim else w
        return jax.tree.map(pad, part)

    try:
        return shapes.fit(jax.tree.map(align, weights, z), z, "weights")
    except ValueError:
        raise ValueError(
            f"weights has shape {shapes.of(weights)} but Ax has shape {shapes.of(z)}: "
            "give one weight for each row of Ax, or for each entry"
        ) from None


def _entrywise(formula: Any, x: PyTree, b: PyTree, weights: PyTree, image: bool) -> PyTree:
    if image:
        shapes.require_as(b, x, "b", "Ax")
    weights = _by_sample(weights, x) if image else shapes.fit(weights, x, "weights")
    return jax.tree.map(formula, x, shapes.fit(b, x, "b"), weights)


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
    smooth_convex=True,
    entrywise=True,
)


def squared_distance(b: PyTree, weights: PyTree = 1.0) -> Function:
    """½ Σ wᵢ|xᵢ − bᵢ|², for weights w ≥ 0. It has `grad`, `prox` and, if w > 0, `grad_conj`.

    Example:
        >>> print(functions.squared_distance([1.0, 2.0])([4.0, 6.0]))
        12.5
    """
    return Entry(_DISTANCE, inputs.data(b, "b"), inputs.weights(weights))


def _map_onto(A: Any, **by_sample: PyTree) -> LinearMap:
    """A as a map. If it is a matrix, its rows must match those of the named arrays."""
    A = as_linear_map(A, "A")
    if isinstance(A, Dense | Sparse):
        shape = A.matrix.shape if isinstance(A, Dense) else A.shape
        for name, rows in by_sample.items():
            if not isinstance(rows, jax.Array) or rows.shape[:1] not in ((), shape[:1]):
                raise ValueError(
                    f"{name} has shape {shapes.of(rows)} but A has shape {shape}: "
                    f"{name} needs one row for each row of A"
                )
    return A


class _DenseLeastSquares(Composed):
    """Least squares of a dense matrix, which is factored when its prox is first asked for."""

    _f: Entry
    _A: Dense

    def _has(self, trait: str) -> bool:
        return trait == "prox" or super()._has(trait)

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        A, (b, weights) = self._A.matrix, self._f._parameters
        shapes.require_columns(A.shape, x)
        jax.eval_shape(self._value, x)  # which refuses a b or weights that do not fit Ax
        if (factors := _FACTORS.get(self)) is None:
            factors = checks.compute(ridge.factor, A, b, weights)
            if checks.is_concrete(factors) and not control.is_manual():
                _FACTORS[self] = factors
        return ridge.prox(x, A, b, weights, alpha, factors)


_FACTORS: WeakKeyDictionary[_DenseLeastSquares, ridge.Factors] = WeakKeyDictionary()
"""Kept beside the functions, as using a prox must not change the structure of a pytree."""


def least_squares(A: Any, b: PyTree, *, weights: PyTree = None) -> Function:
    """½ Σ wᵢ|(Ax − b)ᵢ|², for a matrix or any other linear map A.

    If A is a dense matrix, of any shape and rank, it has a prox. Its first use takes one SVD, which
    serves every step size.

    Args:
        A: The linear map, or None for the identity.
        b: The targets, in exactly the shape of Ax.
        weights: w ≥ 0, one for each sample (row of Ax) or for each entry of Ax. By default 1.

    Example:
        >>> print(functions.least_squares([[1.0, 2.0]], [1.0]).grad([1.0, 1.0]))
        [2. 4.]
        >>> f = functions.least_squares([[1.0], [1.0]], [2.0, 8.0], weights=[2.0, 1.0])
        >>> print(f.prox([0.0], 1.0).round(4))
        [3.]
    """
    b, weights = inputs.data(b, "b"), inputs.weights(1.0 if weights is None else weights)
    h = Entry(_DISTANCE, b, weights, image=True)
    if A is None:
        return h
    A = _map_onto(A, b=b, weights=weights)
    return (_DenseLeastSquares if isinstance(A, Dense) and A.matrix.size else Composed)(h, A)


def _on_margins(formula: Any, z: PyTree, y: PyTree) -> PyTree:
    """Apply formula(y, m, m < 0, exp(−|m|)) at the margins m = yz.

    The value and the gradient share the one exponential, and each branch is the exact function, so
    that derivatives of every order are right at m = 0.
    """
    checks.require_real(z, "Ax")
    shapes.require_as(y, z, "y", "Ax")

    def apply(score: Array, label: Array) -> Array:
        margin = label * score
        wrong = margin < 0
        return formula(label, margin, wrong, jnp.exp(jnp.where(wrong, margin, -margin)))

    return jax.tree.map(apply, z, shapes.fit(y, z, "y", "Ax"))


def _weighted(terms: PyTree, weights: PyTree) -> PyTree:
    if weights is None:
        return terms
    return jax.tree.map(jnp.multiply, _by_sample(weights, terms), terms)


def _logistic_value(z: PyTree, y: PyTree, weights: PyTree) -> Array:
    loss = lambda label, margin, wrong, e: jnp.log1p(e) - jnp.where(wrong, margin, 0)
    return tree.total(_weighted(_on_margins(loss, z, y), weights))


def _logistic_grad(z: PyTree, y: PyTree, weights: PyTree) -> PyTree:
    slope = lambda label, margin, wrong, e: -label * jnp.where(wrong, 1, e) / (1 + e)
    return _weighted(_on_margins(slope, z, y), weights)


_LOGISTIC = Recipe(
    "logistic", _logistic_value, grad=_logistic_grad, smooth_convex=True, entrywise=True
)


def logistic(A: Any, y: PyTree, *, weights: PyTree = None) -> Function:
    """Σ wᵢ log(1 + exp(−yᵢ(Ax)ᵢ)), for a matrix or any other linear map A.

    Args:
        A: The linear map, or None for the identity.
        y: The labels, −1 or +1, in exactly the shape of Ax.
        weights: w ≥ 0, one for each sample (row of Ax) or for each entry of Ax. By default 1.

    Example:
        >>> print(functions.logistic([[1.0], [2.0]], [1, -1]).grad([0.0]))
        [0.5]
    """
    message = "the labels y must be -1 or +1: for 0/1 labels pass 2 * y - 1"
    y = inputs.checked(inputs.real_data(y, "y"), lambda y: abs(y) == 1, message)
    given = {} if weights is None else {"weights": inputs.weights(weights)}
    h = Entry(_LOGISTIC, y, given.get("weights"))
    return h if A is None else Composed(h, _map_onto(A, y=y, **given))
