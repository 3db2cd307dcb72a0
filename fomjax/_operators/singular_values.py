"""Operators on the singular values of a real or complex matrix."""

from __future__ import annotations

from jax import Array

from fomjax._base import checks
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators import entrywise, largest, sections
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import soft_threshold
from fomjax._operators.common.spectral import on_singular_values


def spectral(X: Array, alpha: Scalar) -> Array:
    return on_singular_values(largest.linf, X, alpha)


def prox_spectral(X: PyTree, alpha: Scalar) -> Array:
    """The prox of α·σ₁(X), the spectral norm: `prox_linf` on the singular values."""
    return spectral(checks.as_tree(X, "X"), inputs.step(alpha))


def nuclear(X: Array, alpha: Scalar) -> Array:
    return on_singular_values(soft_threshold, X, alpha)


def prox_nuclear(X: PyTree, alpha: Scalar) -> Array:
    """The prox of α·Σσᵢ(X), the nuclear norm: each σ becomes max(σ − α, 0).

    Example:
        >>> print(fom.prox_nuclear([[6.0, 8.0]], 5.0))
        [[3. 4.]]
    """
    return nuclear(checks.as_tree(X, "X"), inputs.step(alpha))


def singular_rank(k: Array, X: PyTree) -> Array:
    return inputs.rank_within(k, min(inputs.matrix(X, "X").shape), "singular values")


def ky_fan(X: Array, k: Array, alpha: Scalar) -> Array:
    return on_singular_values(largest.level_largest_moduli, X, singular_rank(k, X), alpha)


def prox_ky_fan(X: PyTree, k: Scalar, alpha: Scalar) -> Array:
    """The prox of α(σ₁ + … + σₖ), the Ky Fan norm: `prox_sum_k_largest_abs` on singular values."""
    return ky_fan(checks.as_tree(X, "X"), inputs.rank(k), inputs.step(alpha))


def spectral_ball(X: Array, radius: Array) -> Array:
    return on_singular_values(entrywise.box, X, 0.0, radius)


def proj_spectral_ball(X: PyTree, radius: Scalar = 1.0) -> Array:
    """The projection onto {σ₁(X) ≤ radius}: each σ becomes min(σ, radius)."""
    return spectral_ball(checks.as_tree(X, "X"), inputs.ball_radius(radius))


def nuclear_ball(X: Array, radius: Array) -> Array:
    return on_singular_values(sections.l1_ball, X, radius)


def proj_nuclear_ball(X: PyTree, radius: Scalar = 1.0) -> Array:
    """The projection onto {Σσᵢ(X) ≤ radius}: `proj_l1_ball` on the singular values."""
    return nuclear_ball(checks.as_tree(X, "X"), inputs.ball_radius(radius))
