"""Whether a matrix is positive semidefinite but for rounding, and the one that it stands for."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import checks, control, kernel, lapack, tree
from fomjax._base.control import full_precision
from fomjax._operators.common.pieces import adjoint, tolerance, with_value
from fomjax._operators.common.spectral import finite_part, hermitian_part


def entry_rounding(A: Any) -> float:
    """The relative error to allow in the entries of a matrix as it was given."""
    dtype = getattr(A, "dtype", None)
    is_float = isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, np.floating)
    is_half = is_float and np.dtype(dtype).itemsize < 4
    return float(jnp.finfo(dtype).eps) / 2 if is_half else checks.DATA_ROUNDING


@full_precision()
@functools.partial(jax.jit, static_argnums=1)
def diagonalise(A: Array, rounding: float) -> tuple[Array, Array, Array, Array, Array]:
    """The semidefinite matrix that A stands for, with its eigenvalues and eigenvectors; the least
    eigenvalue of A itself; and whether rounding accounts for the difference."""
    A = hermitian_part(A)
    safe, finite = finite_part(A)
    values, vectors = lapack.factor(jnp.linalg.eigh, safe)
    noise = tolerance(A) * values[-1]
    clean = values[0] >= -noise
    # Rounding moves Aᵢⱼ by at most rounding·√(AᵢᵢAⱼⱼ), and n² such errors have a norm of about 2√n
    # times that. Measured against the diagonal, a variable in large units hides no other's fault.
    slack = 2 * len(A) ** 0.5 * rounding * jnp.diag(safe).real + noise
    rounded = tree.all_finite(lapack.cholesky(safe + jnp.diag(slack).astype(A.dtype)))
    # The gradient uses the matrix and the prox its factors, so both must lose the negative part.
    negative = jnp.where(clean, 0, jnp.minimum(values, 0))
    A -= hermitian_part(vectors @ (negative[:, None] * adjoint(vectors)))
    return A, jnp.maximum(values, 0), vectors, values[0], finite & (clean | rounded)


@functools.partial(jnp.vectorize, signature="(n,n)->()")
def _has_cholesky_factor(A: Array) -> Array:
    noise = tolerance(A) * jnp.max(kernel.diagonal(A).real) * jnp.eye(len(A), dtype=A.dtype)
    # LAPACK works by columns, so the transpose is the matrix that needs no reordering.
    return jnp.isfinite(lax.linalg.cholesky((A + noise).T, symmetrize_input=False)[-1, -1])


@full_precision()
@functools.partial(jax.jit, static_argnums=1)
def diagonalise_on_demand(A: Array, rounding: float) -> tuple[Array, Array, Array, Array, Array]:
    """The same, but that a Cholesky factor vouches for most matrices.

    So under `jit` no eigenvalue is computed unless a prox needs it.
    """

    def examine(found: tuple[Array, Array]) -> tuple[Array, Array]:
        semidefinite, *_, is_convex = diagonalise(found[0], rounding)
        return semidefinite, is_convex

    A = hermitian_part(A)
    fixed, (_, values, vectors, least, _) = lax.stop_gradient(A), diagonalise(A, rounding)
    is_clean = lapack.factor(_has_cholesky_factor, fixed)
    fixed, is_convex = control.lazy_cond(~is_clean, examine, (fixed, is_clean))
    return with_value(A, fixed), values, vectors, least, is_convex
