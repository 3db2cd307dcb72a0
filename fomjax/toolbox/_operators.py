"""The operators whose MATLAB call differs from the main interface's, in its arguments or checks."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from fomjax import _operators as operators
from fomjax._base import checks, tree
from fomjax._base.tree import Scalar
from fomjax.toolbox._arguments import is_empty


def _or(value: Any, default: float) -> Any:
    """The default in place of MATLAB's empty value."""
    return default if is_empty(value) else value


def _equality(eq_flag: Any) -> bool:
    if eq_flag not in ("eq", "ineq", None, []):
        raise ValueError(f"eq_flag must be 'eq' or 'ineq', got {eq_flag!r}")
    return eq_flag != "ineq"


def _symmetric(X: Any) -> Array:
    """X, refused if it is known not to be symmetric up to rounding."""
    X = checks.as_array(X, "X")
    if checks.is_concrete(X) and X.ndim == 2 and X.shape[0] == X.shape[1] and X.size:
        host = np.asarray(X)
        limit = max(tree.epsilon(X) ** 0.5, 2 * checks.DATA_ROUNDING)
        if np.abs(host - host.conj().T).max() > limit * np.abs(host).max():
            raise ValueError("X must be symmetric, and is not: pass (X + X.T) / 2")
    return X


def prox_max_eigenvalue(X: Any, alpha: Scalar) -> Array:
    """The prox of α·λ_max(X), for a symmetric X."""
    return operators.prox_max_eigenvalue(_symmetric(X), alpha)


def prox_neg_log_det(X: Any, alpha: Scalar) -> Array:
    """The prox of −α·log det X, for a symmetric X."""
    return operators.prox_neg_log_det(_symmetric(X), alpha)


def prox_sum_k_largest_eigenvalues(X: Any, k: Scalar, alpha: Scalar) -> Array:
    """The prox of α·(λ₁(X) + … + λₖ(X)), for a symmetric X."""
    return operators.prox_sum_k_largest_eigenvalues(_symmetric(X), k, alpha)


def proj_Euclidean_ball(x: Any, c: Any = None, r: Scalar = None) -> Array:
    """The projection onto {‖x − c‖₂ ≤ r}. By default c = 0 and r = 1."""
    return operators.proj_euclidean_ball(x, _or(r, 1.0), center=_or(c, 0.0))


def proj_hyperplane_box(x: Any, a: Any, b: Scalar, lb: Any = None, ub: Any = None) -> Array:
    """The projection onto {⟨a, x⟩ = b, lb ≤ x ≤ ub}. By default there are no bounds."""
    return operators.proj_hyperplane_box(x, a, b, _or(lb, -np.inf), _or(ub, np.inf))


def proj_halfspace_box(x: Any, a: Any, b: Scalar, lb: Any = None, ub: Any = None) -> Array:
    """The projection onto {⟨a, x⟩ ≤ b, lb ≤ x ≤ ub}. By default there are no bounds."""
    return operators.proj_halfspace_box(x, a, b, _or(lb, -np.inf), _or(ub, np.inf))


def proj_simplex(x: Any, r: Scalar = None, eq_flag: str | None = "eq") -> Array:
    """The projection onto {x ≥ 0, Σxᵢ = r}, or Σxᵢ ≤ r with 'ineq'. By default r = 1."""
    return operators.proj_simplex(x, _or(r, 1.0), _equality(eq_flag))


def proj_l1_ball(x: Any, r: Scalar = None) -> Array:
    """The projection onto {‖x‖₁ ≤ r}. By default r = 1."""
    return operators.proj_l1_ball(x, _or(r, 1.0))


def proj_l1ball_box(x: Any, w: Any = None, r: Scalar = None, u: Any = None) -> Array:
    """The projection onto {Σwᵢ|xᵢ| ≤ r, |xᵢ| ≤ u}. By default w = 1, r = 1 and u = ∞."""
    return operators.proj_l1ball_box(x, _or(w, 1.0), _or(r, 1.0), _or(u, np.inf))


def proj_psd(X: Any) -> Array:
    """The projection of a symmetric X onto {X ⪰ 0}."""
    return operators.proj_psd(_symmetric(X))


def proj_spectral_box_sym(X: Any, lb: Scalar, ub: Scalar) -> Array:
    """The projection of a symmetric X onto {lb·I ⪯ X ⪯ ub·I}."""
    return operators.proj_spectral_box_sym(_symmetric(X), lb, ub)


def proj_spectral_ball(X: Any, r: Scalar = None) -> Array:
    """The projection onto {σ₁(X) ≤ r}. By default r = 1."""
    return operators.proj_spectral_ball(X, _or(r, 1.0))


def proj_nuclear_ball(X: Any, r: Scalar = None) -> Array:
    """The projection onto {Σσᵢ(X) ≤ r}. By default r = 1."""
    return operators.proj_nuclear_ball(X, _or(r, 1.0))


def proj_spectahedron(X: Any, r: Scalar = None, eq_flag: str | None = "eq") -> Array:
    """The projection of a symmetric X onto {X ⪰ 0, tr X = r}, or ≤ r with 'ineq'.

    By default r = 1.
    """
    return operators.proj_spectahedron(_symmetric(X), _or(r, 1.0), _equality(eq_flag))


def proj_spectahedron_box(
    X: Any, r: Scalar = None, lb: Scalar = None, ub: Scalar = None, eq_flag: str | None = "eq"
) -> Array:
    """The projection of a symmetric X onto {lb·I ⪯ X ⪯ ub·I, tr X = r}, or ≤ r with 'ineq'.

    By default r = 1, lb = 0 and ub = ∞.
    """
    bounds = _or(lb, 0.0), _or(ub, np.inf)
    return operators.proj_spectahedron_box(_symmetric(X), _or(r, 1.0), *bounds, _equality(eq_flag))
