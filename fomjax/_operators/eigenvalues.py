"""Operators on the eigenvalues of a symmetric or Hermitian matrix. They act on (X + X*)/2."""

from __future__ import annotations

import numpy as np
from jax import Array

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators import entrywise, largest, sections
from fomjax._operators.common import inputs
from fomjax._operators.common.spectral import on_eigenvalues


def max_eigenvalue(X: Array, alpha: Scalar) -> Array:
    return on_eigenvalues(largest.maximum, X, alpha)


def prox_max_eigenvalue(X: PyTree, alpha: Scalar) -> Array:
    """The prox of α·λ_max(X) over symmetric matrices: `prox_max` on the eigenvalues."""
    return max_eigenvalue(checks.as_tree(X, "X"), inputs.step(alpha))


def neg_log_det(X: Array, alpha: Scalar) -> Array:
    return on_eigenvalues(entrywise.neg_sum_log, X, alpha)


def prox_neg_log_det(X: PyTree, alpha: Scalar) -> Array:
    """The prox of −α·log det X over symmetric matrices: each λ becomes (λ + √(λ² + 4α))/2."""
    return neg_log_det(checks.as_tree(X, "X"), inputs.step(alpha))


def eigenvalue_rank(k: Array, X: PyTree) -> Array:
    return inputs.rank_within(k, len(inputs.matrix(X, "X", square=True)), "eigenvalues")


def sum_k_largest_eigenvalues(X: Array, k: Array, alpha: Scalar) -> Array:
    return on_eigenvalues(largest.level_largest, X, eigenvalue_rank(k, X), alpha)


def prox_sum_k_largest_eigenvalues(X: PyTree, k: Scalar, alpha: Scalar) -> Array:
    """The prox of α(λ₁ + … + λₖ) over symmetric matrices: `prox_sum_k_largest` on eigenvalues."""
    return sum_k_largest_eigenvalues(checks.as_tree(X, "X"), inputs.rank(k), inputs.step(alpha))


def spectral_box_sym(X: Array, lower: Scalar, upper: Scalar) -> Array:
    return on_eigenvalues(entrywise.box, X, lower, upper)


def eigenvalue_bounds(lower: Scalar, upper: Scalar) -> tuple[Array, Array]:
    return inputs.bounds(checks.as_scalar(lower, "lower"), checks.as_scalar(upper, "upper"))


def proj_spectral_box_sym(X: PyTree, lower: Scalar, upper: Scalar) -> Array:
    """The projection onto the symmetric matrices with lower·I ⪯ X ⪯ upper·I."""
    return spectral_box_sym(checks.as_tree(X, "X"), *eigenvalue_bounds(lower, upper))


def psd(X: Array) -> Array:
    return spectral_box_sym(X, 0.0, np.inf)


def proj_psd(X: PyTree) -> Array:
    """The projection onto {X ⪰ 0}, the positive semidefinite cone: each λ becomes max(λ, 0).

    Example:
        >>> print(fom.proj_psd([[0.0, 2.0], [2.0, 0.0]]))
        [[1. 1.]
         [1. 1.]]
    """
    return psd(checks.as_tree(X, "X"))


def spectahedron_box(
    X: Array, radius: Array, lower: Scalar, upper: Scalar, *, equality: bool, plain: bool
) -> Array:
    if not plain:
        n = len(inputs.matrix(X, "X", square=True))
        like = np.zeros(n, tree.real_dtype(X))
        sections.require_nonempty(like, 1.0, radius, lower, upper, equality, "radius")
    return on_eigenvalues(sections.simplex, X, radius, lower, upper, equality=equality, plain=plain)


def proj_spectahedron(X: PyTree, radius: Scalar = 1.0, equality: bool = True) -> Array:
    """The projection onto {X ⪰ 0, tr X = radius}, or with tr X ≤ radius if `equality` is False."""
    return proj_spectahedron_box(X, radius, equality=equality)


def proj_spectahedron_box(
    X: PyTree,
    radius: Scalar = 1.0,
    lower: Scalar = 0.0,
    upper: Scalar = np.inf,
    equality: bool = True,
) -> Array:
    """The projection onto {lower·I ⪯ X ⪯ upper·I, tr X = radius}, or with tr X ≤ radius."""
    bounds = eigenvalue_bounds(lower, upper)
    parameters, options = sections.simplex_parameters(radius, *bounds, equality)
    return spectahedron_box(checks.as_tree(X, "X"), *parameters, **options)
