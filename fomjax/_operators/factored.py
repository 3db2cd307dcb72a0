"""Operators whose parameter is a matrix, which is factored once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import checks, control, lapack, shapes, tree
from fomjax._base.control import full_precision
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs, semidefinite
from fomjax._operators.common.pieces import (
    adjoint,
    implicit_root,
    settle,
    vary_alike,
)
from fomjax._operators.common.spectral import finite_part

_MAX_NEWTON_STEPS = 100


def by_row(vector: Array, like: Array) -> Array:
    return vector.reshape(-1, *[1] * (like.ndim - 1))


def adjoint_times(A: Array, y: Array) -> Array:
    # y @ A rather than A.T @ y, which XLA's CPU back end makes several times slower.
    return adjoint(adjoint(y) @ A)


def _solve(
    times: Callable[..., Array], operands: Any, values: Array, vectors: Array, rhs: Array
) -> Array:
    """Invert the Hermitian map v ↦ times(v, *operands) by its eigenvalues and eigenvectors.

    Derivatives go through the map, since the eigenvectors have none at repeated values.
    """
    rhs = rhs.astype(jnp.result_type(rhs, values, vectors))
    operands, rhs, values, vectors = vary_alike(
        (operands, rhs, *lax.stop_gradient((values, vectors)))
    )
    solve = lambda _, r: vectors @ (adjoint_times(vectors, r) / by_row(values, r))
    transposed = lambda _, r: solve(_, r.conj()).conj()
    return lax.custom_linear_solve(lambda v: times(v, *operands), rhs, solve, transposed)


def _matrix_and_target(A: Any, b: Any, *, square: bool = False) -> tuple[Array, Array]:
    A, b = inputs.matrix(checks.as_array(A, "A"), "A", square=square), checks.as_array(b, "b")
    checks.require_finite(A, "A")
    checks.require_finite(b, "b")
    if b.ndim > 2 or b.shape[:1] not in ((), A.shape[:1]):
        raise ValueError(
            f"b has shape {b.shape} but A has shape {A.shape}: b needs one row for each row of A"
        )
    return A, b


def quadratic_parameters(A: Any, b: Any) -> tuple[Array, ...]:
    """The Hermitian part of A, b, and the eigenvalues and eigenvectors."""
    rounding = semidefinite.entry_rounding(A)
    A, b = _matrix_and_target(A, b, square=True)
    is_known = checks.is_concrete(A)
    diagonalise = semidefinite.diagonalise if is_known else semidefinite.diagonalise_on_demand
    A, values, vectors, least, convex = checks.compute(lambda A: diagonalise(A, rounding), A)
    message = "A must be positive semidefinite"
    if checks.is_concrete(least):
        message += (
            f", but the least eigenvalue of (A + A.T)/2 is {float(least):.3g}, a negative "
            f"eigenvalue beyond rounding (the largest is {np.asarray(values)[-1]:.3g}): "
            "fomjax.proj_psd(A) is the nearest matrix that would do"
        )
    return A, checks.nan_unless(checks.require_flag(convex, message), b), values, vectors


def require_quadratic_shape(x: PyTree, A: Array, b: Array) -> None:
    shapes.require_columns(A.shape, x)
    shapes.require_as(b, x, "b")


@full_precision()
@jax.jit
def quadratic(x: Array, A: Array, b: Array, values: Array, vectors: Array, alpha: Scalar) -> Array:
    require_quadratic_shape(x, A, b)
    times = lambda v, A, alpha: v + alpha * (A @ v)
    return _solve(times, (A, alpha), 1 + alpha * values, vectors, x - alpha * b)


def quadratic_grad_conj(y: Array, A: Array, b: Array, values: Array, vectors: Array) -> Array:
    require_quadratic_shape(y, A, b)
    message, eps = "grad_conj needs a positive definite A", tree.epsilon(A)
    valid = checks.require(lambda v: v[0] > 4 * eps * v[-1], message, values)
    return checks.nan_unless(valid, _solve(lambda v, A: A @ v, (A,), values, vectors, y - b))


def prox_quadratic(x: PyTree, A: Any, b: Any, alpha: Scalar) -> Array:
    """The prox of α(½xᵀAx + bᵀx): (I + αA)⁻¹(x − αb). (A + Aᵀ)/2 must be positive semidefinite.

    Example:
        >>> print(fom.prox_quadratic([5.0, 5.0], [[1.0, 0.0], [0.0, 3.0]], [1.0, 1.0], 1.0))
        [2. 1.]
    """
    return quadratic(inputs.point(x), *quadratic_parameters(A, b), inputs.step(alpha))


@jax.custom_jvp
def _qr(A: Array) -> tuple[Array, Array]:
    Q, R = lapack.factor(jnp.linalg.qr, A)
    return Q, R


@_qr.defjvp
@full_precision()
def _qr_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """JAX's own rule multiplies at the default precision, which on accelerators is reduced."""
    Q, R = _qr(*primals)
    Y = lapack.solve_lower(R.T, tangents[0].T).T
    M = adjoint(Q) @ Y
    # Q*·dQ is skew-Hermitian, and dR·R⁻¹ is upper triangular with a real diagonal.
    upper = jnp.triu(M + adjoint(M)) * (1 - jnp.eye(len(R), dtype=R.dtype) / 2)
    return (Q, R), (Y - Q @ upper, upper @ R)


@jax.jit
def _orthonormalise(A: Array) -> tuple[Array, Array, Array]:
    """A = R*·Q, where Q has orthonormal rows, and whether A has full row rank."""
    Q, R = _qr(adjoint(A))
    # Scaling a row changes neither the rank nor the accuracy of the factors.
    safe, finite = finite_part(R / jnp.max(jnp.abs(R), axis=0, keepdims=True))
    values = lapack.factor(jnp.linalg.svd, safe, compute_uv=False)
    return adjoint(Q), R, finite & (values[-1] > 4 * tree.epsilon(A) * len(A) ** 0.5 * values[0])


def _row_space(A: Array) -> tuple[Array, Array]:
    message = f"A must have full row rank, but its {len(A)} rows are linearly dependent"
    if A.shape[0] > A.shape[1]:
        raise ValueError(f"{message}: it has shape {A.shape}")
    Q, R, independent = checks.compute(_orthonormalise, A)
    message += ": drop the redundant ones"
    return checks.nan_unless(checks.require_flag(independent, message), Q), R


@jax.jit
def _coordinates(R: Array, b: Array) -> Array:
    b = b.astype(jnp.result_type(R, b)) if b.ndim else b * jnp.ones(len(R), R.dtype)
    return lapack.solve_lower(adjoint(R).astype(b.dtype), b)


def affine_parameters(A: Any, b: Any) -> tuple[Array, Array, Array]:
    """Q with orthonormal rows and c such that Ax = b is Qx = c; and b, for its shape."""
    A, b = _matrix_and_target(A, b)
    Q, R = _row_space(A)
    return Q, checks.compute(_coordinates, R, b), b


def affine_excess(x: Array, Q: Array, c: Array, b: Array) -> Array:
    """Qx − c, whose norm is the distance to the set."""
    shapes.require_columns(Q.shape, x)
    image = Q @ x
    shapes.require_as(b, image, "b", "Ax")
    return image - (c if b.ndim else by_row(c, x))


def _affine_step(x: Array, Q: Array, c: Array, b: Array) -> Array:
    return x - adjoint_times(Q, affine_excess(x, Q, c, b))


@full_precision()
@jax.jit
def affine_set(x: Array, Q: Array, c: Array, b: Array) -> Array:
    if Q.shape[0] == Q.shape[1]:  # one point, whose derivative in x is exactly zero
        return _affine_step(tree.zeros_like(x), Q, c, b)
    return settle(_affine_step, x, Q, c, b)


def proj_affine_set(x: PyTree, A: Any, b: Any) -> Array:
    """The projection onto {Ax = b}: x − Aᵀ(AAᵀ)⁻¹(Ax − b). A must have full row rank.

    Example:
        >>> print(fom.proj_affine_set([2.0, 0.0], [[1.0, 1.0]], [1.0]))
        [ 1.5 -0.5]
    """
    return affine_set(inputs.point(x), *affine_parameters(A, b))


@jax.jit
def _principal_axes(R: Array) -> tuple[Array, Array, Array, Array]:
    vectors, values, _ = lapack.factor(jnp.linalg.svd, finite_part(R)[0])
    return R / values[0], values / values[0], vectors, values[0]


def norm2_linear_parameters(A: Any) -> tuple[Array, ...]:
    """A; Q and R with A = ‖A‖·R*·Q; the singular values and left vectors of R; and ‖A‖."""
    A, _ = _matrix_and_target(A, 0.0)
    Q, R = _row_space(A)
    return A, Q, *checks.compute(_principal_axes, R)


def _multiplier(g: Array, d: Array) -> tuple[Array, Array]:
    """The least ν ≥ 0 with ‖g/(d + ν)‖ ≤ 1, and whether the inequality is strict there.

    1/‖g/(d + ν)‖ is concave in ν, so Newton's method on it rises to the root from the left.
    """

    def newton(carry: Any) -> Any:
        nu, steps, _ = carry
        w = g / (d + nu)
        square = jnp.sum(w * w)
        excess = jnp.sqrt(square) - 1
        following = nu + excess * square / jnp.sum(w * w / (d + nu))
        going = (excess > tree.epsilon(g)) & (following > nu) & (steps < _MAX_NEWTON_STEPS)
        return jnp.where(going, following, nu), steps + 1, going

    start = (jnp.maximum(jnp.max(g - d), 0), jnp.int32(0), jnp.array(True))
    return control.while_loop(lambda c: c[2], newton, start)[0], jnp.sum((g / d) ** 2) < 1


def _shifted_solve(nu: Array, c: Array, t: Array, R: Array, values: Array, vectors: Array) -> Array:
    times = lambda v, nu, t, R: nu * v + t * (R @ adjoint_times(R, v))
    return _solve(times, (nu, t, R), nu + t * values**2, vectors, c)


@full_precision()
def _secular(nu: Array, c: Array, t: Array, R: Array, values: Array, vectors: Array) -> Array:
    w = adjoint_times(R, _shifted_solve(nu, c, t, R, values, vectors))
    return tree.inner(w, w) - 1


@full_precision()
@jax.jit
def norm2_linear(
    x: Array,
    A: Array,
    Q: Array,
    R: Array,
    values: Array,
    vectors: Array,
    size: Array,
    alpha: Scalar,
) -> Array:
    shapes.require_columns(A.shape, x)
    c = Q @ x
    # The part c of x in the row space becomes ν(νI + tRR*)⁻¹c, in units in which ‖R*c‖ = 1.
    vanishes = tree.largest(c) == 0
    probe = jnp.where(vanishes, 1, c)
    g = lax.stop_gradient(values * jax.vmap(tree.norm)(adjoint_times(vectors, probe)))
    unit = tree.norm(g)
    t = alpha * size / unit
    nu, flat = _multiplier(g / unit, lax.stop_gradient(t * values**2))
    flat = (flat | vanishes) & (alpha > 0)
    factors = (jnp.where(flat, 0, t), R, values, vectors)
    nu = implicit_root(_secular, jnp.where(flat, 1, nu), probe / unit, *factors)
    kept = jnp.where(flat, 0, nu * _shifted_solve(nu, c, *factors))
    if A.shape[0] == A.shape[1]:  # no null space, so that zero comes out exact
        return adjoint_times(Q, kept)
    return x - adjoint_times(Q, c - kept)


def prox_norm2_linear(x: PyTree, A: Any, alpha: Scalar) -> Array:
    """The prox of α‖Ax‖₂, for A of full row rank.

    It is x − Aᵀ(AAᵀ + νI)⁻¹Ax, with the least ν ≥ 0 for which ‖(AAᵀ + νI)⁻¹Ax‖ ≤ α.

    Example:
        >>> print(fom.prox_norm2_linear([5.0, 7.0], [[2.0, 0.0]], 1.0))
        [3. 7.]
    """
    return norm2_linear(inputs.point(x), *norm2_linear_parameters(A), inputs.step(alpha))
