"""Functions of a matrix, and functions whose parameter is a matrix."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, lapack, shapes, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators import eigenvalues as eigen
from fomjax._operators import factored
from fomjax._operators import singular_values as singular
from fomjax._operators.common import inputs
from fomjax._operators.common.spectral import eigenvalues, hermitian_part, singular_values, snap
from fomjax._terms.function import Entry, Function, Recipe
from fomjax.functions._vectors import top_weights


def _quadratic_value(x: Array, A: Array, b: Array, *_: Array) -> Array:
    factored.require_quadratic_shape(x, A, b)
    return tree.inner(x, A @ x / 2 + b)


def _quadratic_grad(x: Array, A: Array, b: Array, *_: Array) -> Array:
    factored.require_quadratic_shape(x, A, b)
    return A @ x + b


_QUADRATIC = Recipe(
    "quadratic",
    _quadratic_value,
    factored.quadratic,
    _quadratic_grad,
    factored.quadratic_grad_conj,
    smooth_convex=True,
    sloped=True,
)


def quadratic(A: Any, b: Any) -> Function:
    """½xᵀAx + bᵀx, where (A + Aᵀ)/2 is positive semidefinite. A is made dense and factored now.

    It has `grad`, `prox` and, if A is positive definite, `grad_conj`.
    """
    return Entry(_QUADRATIC, *factored.quadratic_parameters(A, b))


def _norm2_linear_value(x: Array, A: Array, *_: Array) -> Array:
    shapes.require_columns(A.shape, x)
    return tree.norm(A @ x)


_NORM2_LINEAR = Recipe("norm2_linear", _norm2_linear_value, factored.norm2_linear)


def norm2_linear(A: Any) -> Function:
    """‖Ax‖₂, for A of full row rank, which is made dense and factored now.

    For any other A there is `euclidean_norm().compose(A)`, which has no prox.
    """
    return Entry(_NORM2_LINEAR, *factored.norm2_linear_parameters(A))


def _sum_of_largest(values: Array, k: Scalar) -> Array:
    """Values that are tied but for rounding share the derivative, as the prox moves them as one."""
    return jnp.sum(top_weights(snap(lax.stop_gradient(values)), k) * values)


_MAX_EIGENVALUE = Recipe(
    "max_eigenvalue",
    lambda X: _sum_of_largest(eigenvalues(X), 1),
    eigen.max_eigenvalue,
    sloped=True,
)


def max_eigenvalue() -> Function:
    """The largest eigenvalue of (X + Xᵀ)/2. Its prox is over symmetric matrices."""
    return Entry(_MAX_EIGENVALUE)


_LARGEST_EIGENVALUES = Recipe(
    "sum_k_largest_eigenvalues",
    lambda X, k: _sum_of_largest(eigenvalues(X), eigen.eigenvalue_rank(k, X)),
    eigen.sum_k_largest_eigenvalues,
    sloped=True,
)


def sum_k_largest_eigenvalues(k: Scalar) -> Function:
    """The sum of the k largest eigenvalues of (X + Xᵀ)/2. Its prox is over symmetric matrices."""
    return Entry(_LARGEST_EIGENVALUES, inputs.rank(k))


def _neg_log_det_value(X: PyTree) -> Array:
    X = hermitian_part(inputs.matrix(X, "X", square=True))
    value = -2 * jnp.sum(jnp.log(jnp.diag(lapack.cholesky(X)).real))
    return checks.nan_unless(tree.all_finite(X), jnp.where(jnp.isnan(value), jnp.inf, value))


_NEG_LOG_DET = Recipe("neg_log_det", _neg_log_det_value, eigen.neg_log_det, barrier=True)


def neg_log_det() -> Function:
    """−log det of (X + Xᵀ)/2, and ∞ unless that is positive definite."""
    return Entry(_NEG_LOG_DET)


_SPECTRAL = Recipe("spectral", lambda X: _sum_of_largest(singular_values(X), 1), singular.spectral)


def spectral() -> Function:
    """σ₁(X), the largest singular value."""
    return Entry(_SPECTRAL)


_NUCLEAR = Recipe("nuclear", lambda X: jnp.sum(singular_values(X)), singular.nuclear)


def nuclear() -> Function:
    """Σσᵢ(X), the sum of the singular values.

    Example:
        >>> print(functions.nuclear()([[3.0, 0.0], [0.0, -4.0]]))
        7.0
    """
    return Entry(_NUCLEAR)


_KY_FAN = Recipe(
    "ky_fan",
    lambda X, k: _sum_of_largest(singular_values(X), singular.singular_rank(k, X)),
    singular.ky_fan,
)


def ky_fan(k: Scalar) -> Function:
    """σ₁(X) + … + σₖ(X), the sum of the k largest singular values."""
    return Entry(_KY_FAN, inputs.rank(k))
