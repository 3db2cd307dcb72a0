"""The prox of weighted least squares, which is a ridge regression, from one SVD for every step.

With S = diag(√w) and SA = U·diag(σ)·V*, the minimiser of (α/2)‖S(Au − b)‖² + ½‖u − x‖² has
V*u = (V*x + ασ·U*Sb)/(1 + ασ²), and agrees with x in the null space. The normal equations are never
formed, since they square the condition number and cancel for long steps.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, lapack, tree
from fomjax._base.control import full_precision
from fomjax._base.tree import Scalar
from fomjax._operators.common.pieces import adjoint, vary_alike
from fomjax._operators.common.spectral import finite_part
from fomjax._operators.factored import adjoint_times, by_row

_NOISE = 4
"""A singular value is 0 if it is below this many roundings of the columns that it combines."""
_BY_QR_ITERATION = range(26, 513)
"""Above 25 columns, LAPACK's default finds singular values only to a rounding of the largest. In
float32 that cost raw data four digits. QR iteration keeps them, but beyond these takes seconds."""


class Factors(NamedTuple):
    """The thin SVD of SA, and U*Sb. They carry no derivatives."""

    U: Array
    values: Array
    V: Array
    target: Array


def _as_rows(v: Array, A: Array) -> Array:
    return v if v.ndim else jnp.broadcast_to(v, A.shape[:1])


def _has_own_columns(weights: Array) -> bool:
    """Whether each column of b has its own weights, and so its own matrix SA."""
    return weights.ndim == 2 and weights.shape[1] > 1


def _svd(A: Array) -> tuple[Array, Array, Array]:
    by = lambda algorithm: functools.partial(
        lapack.factor, lax.linalg.svd, full_matrices=False, algorithm=algorithm
    )
    if min(A.shape) not in _BY_QR_ITERATION or tree.real_dtype(A).itemsize == 8:
        return by(None)(A)
    return lax.platform_dependent(A, cpu=by(lax.linalg.SvdAlgorithm.QR), default=by(None))


@full_precision()
@jax.jit
def factor(A: Array, b: Array, weights: Array) -> Factors:
    A, b, weights = lax.stop_gradient((A, b, weights))
    if _has_own_columns(weights):
        return jax.vmap(factor, (None, 1 if b.ndim else None, 1))(A, b, weights)
    roots, b = jnp.sqrt(_as_rows(weights, A)).ravel(), _as_rows(b, A)
    scaled, finite = finite_part(roots[:, None] * A)
    # With the large columns first, the small singular values of raw data keep their digits.
    sizes = jax.vmap(tree.norm, 1)(scaled)
    order = jnp.argsort(-sizes)
    U, values, Vh = _svd(scaled[:, order])
    V = adjoint(Vh)[jnp.argsort(order)]
    values = jnp.where(values <= _NOISE * tree.epsilon(values) * (sizes @ jnp.abs(V)), 0, values)
    return Factors(U, checks.nan_unless(finite, values), V, adjoint_times(U, by_row(roots, b) * b))


def _minimiser(x: Array, alpha: Array, factors: Factors) -> Array:
    _, values, V, target = factors
    values, c = by_row(values, x), adjoint_times(V, x)
    target = target if target.ndim == x.ndim else by_row(target, x)
    # Divided through by the larger of 1 and α, so that a long step cannot overflow.
    one, step = 1 / jnp.maximum(alpha, 1), jnp.minimum(alpha, 1)
    scale = one + step * values**2
    if V.shape[0] == V.shape[1]:
        return V @ (one / scale * c + step * values / scale * target)
    return x + V @ (step * values / scale * (target - values * c))


def _by_linear_system(
    x: Array, A: Array, b: Array, weights: Array, alpha: Array, factors: Factors
) -> Array:
    """The same u, from u + αA*Wr = x and Au − r = b.

    Derivatives go through these equations, since singular vectors have none at repeated values and
    √w has none at 0.
    """
    w = by_row(_as_rows(weights, A), x)
    b = jnp.broadcast_to(b, (len(A), *x.shape[1:])).astype(x.dtype)
    roots, fixed_A, fixed_alpha, factors = lax.stop_gradient((w, A, alpha, factors))
    roots, U, values = jnp.sqrt(roots), factors.U, by_row(factors.values, x)

    # The two parts travel as one array: JAX cannot transpose a solve of which one side is constant.
    def equations(unknowns: Array) -> Array:
        u, r = jnp.split(unknowns, [len(x)])
        return jnp.concatenate([u + alpha * adjoint_times(A, w * r), A @ u - r])

    def solve(sides: Array) -> Array:
        v, c = jnp.split(sides, [len(x)])
        target = adjoint_times(U, roots * c)
        u = _minimiser(v, fixed_alpha, factors._replace(target=target))
        r = fixed_A @ u - c
        if U.shape[0] == U.shape[1]:  # a long step then fits b, and that difference cancels
            fitted = (values * adjoint_times(factors.V, v) - target) / (1 + fixed_alpha * values**2)
            r = jnp.where(roots > 0, U @ fitted / jnp.where(roots > 0, roots, 1), r)
        return jnp.concatenate([u, r])

    transposed = lambda _, sides: jax.vjp(solve, jnp.zeros_like(sides))[1](sides)[0]
    sides = jnp.concatenate([x, b])
    return lax.custom_linear_solve(equations, sides, lambda _, s: solve(s), transposed)[: len(x)]


@jax.custom_jvp
@full_precision()
def _prox(x: Array, A: Array, b: Array, weights: Array, alpha: Array, factors: Factors) -> Array:
    return _minimiser(x, alpha, factors)


@_prox.defjvp
@full_precision()
def _prox_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _prox(*primals), jax.jvp(_by_linear_system, primals, tangents)[1]


@full_precision()
@jax.jit
def prox(x: Array, A: Array, b: Array, weights: Array, alpha: Scalar, factors: Factors) -> Array:
    if _has_own_columns(weights):
        axes = (1, None, 1 if b.ndim else None, 1, None, 0)
        return jax.vmap(prox, axes, 1)(x, A, b, weights, alpha, factors)
    x = x.astype(jnp.result_type(x, A, b, weights, alpha))
    alpha = jnp.asarray(alpha, tree.real_dtype(x))
    return _prox(*vary_alike((x, A, b, weights, alpha, factors)))
