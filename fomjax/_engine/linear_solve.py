"""The linear solve behind implicit derivatives: non-symmetric, perhaps singular, matrix-free.

BiCGStab goes first, as it needs about √κ products. Its answer counts only if the true residual
is small. Otherwise the system is solved in the least-squares sense: by an SVD if it is small, and
by LSQR if not. If that fails too, the answer is NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree

from fomjax import _checks as checks
from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._engine.capture import Layout, Oracle, call_compiled, pack
from fomjax._scalars import divide
from fomjax._tree import PyTree, Vector

DENSE_LIMIT = 512
"""The most unknowns for which the fallback forms the matrix."""
MAX_STEPS = 20_000
WORST_RESIDUAL = 1e-3
"""The relative residual beyond which an unfinished solve is NaN. A dual that is barely determined,
as in total variation, keeps LSQR from finishing long after the part that matters has settled."""

Map = Callable[[Vector], Vector]


def solve(matvec: Callable[[PyTree], PyTree], b: PyTree) -> PyTree:
    """The u with matvec(u) = b, differentiable to any order. `matvec` need only be real-linear."""

    def apply(v: Vector) -> Vector:
        return _split(matvec(_join(v, b)))

    def backend(forward: Map, rhs: Vector) -> Vector:
        transposed = lambda v: jax.linear_transpose(forward, rhs)(v)[0]
        return call_compiled(_solve, (Oracle(forward, rhs), Oracle(transposed, rhs), rhs))

    # custom_linear_solve can be transposed only if every leaf depends on the tangents.
    rhs = _split(b)
    nothing = tree.total(rhs * 0)
    rhs = jax.tree.map(lambda leaf: leaf + nothing.astype(leaf.dtype), rhs)
    return _join(lax.custom_linear_solve(apply, rhs, backend, backend), b)


def _split(z: PyTree) -> Vector:
    leaves = jax.tree.leaves(z)
    return Vector([(v.real, v.imag) if jnp.iscomplexobj(v) else v for v in leaves])


def _join(v: Vector, like: PyTree) -> PyTree:
    leaves = (lax.complex(*part) if isinstance(part, tuple) else part for part in v.tree)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _length(v: Vector) -> Array:
    return jnp.sqrt(tree.inner(v, v))


def _solve(layout: Layout, leaves: list[Any]) -> Vector:
    forward, transposed, b = layout.unpack(leaves)
    scale, eps = tree.norm(b), tree.epsilon(b)
    b = b / jnp.where(scale > 0, scale, 1)
    u = _bicgstab(forward, b, eps**0.8)
    error = _length(forward(u) - b)
    failed = error > eps**0.6  # false for NaN, which no other method would mend

    def fall_back(u: Vector) -> Vector:
        if tree.size(b) <= DENSE_LIMIT and not control.is_split(b):
            return _dense_where(failed, forward, b, u)
        other, found = _lsqr(forward, transposed, b, eps**0.8)
        other_error = _length(forward(other) - b)
        usable = found | (jnp.fmin(error, other_error) <= WORST_RESIDUAL)
        return checks.nan_unless(usable, tree.where(found | (other_error < error), other, u))

    return checks.nan_unless(~jnp.isnan(error), control.repair(failed, fall_back, u)) * scale


class _Krylov(NamedTuple):
    u: Vector
    r: Vector
    p: Vector
    rho: Array
    error: Array
    best: Vector
    least: Array
    steps: Array
    fell_at: Array


def _bicgstab(forward: Map, b: Vector, target: float) -> Vector:
    """The iterate of least residual. It gives up once that has stopped falling."""
    patience = min(2 * tree.size(b), 200) + 10

    def keep_going(k: _Krylov) -> Array:
        return (k.error > target) & (k.steps < jnp.minimum(2 * k.fell_at + patience, MAX_STEPS))

    def step(k: _Krylov) -> _Krylov:
        v = forward(k.p)
        alpha = k.rho / tree.inner(b, v)
        s = k.r - v * alpha
        t = forward(s)
        omega = divide(tree.inner(t, s), tree.inner(t, t))
        u, r = k.u + k.p * alpha + s * omega, s - t * omega
        rho, error = tree.inner(b, r), _length(r)
        p = r + (k.p - v * omega) * (rho / k.rho * alpha / omega)
        best, least = tree.where(error < k.least, (u, error), (k.best, k.least))
        fell_at = jnp.where(error < 0.9 * k.least, k.steps, k.fell_at)
        return _Krylov(u, r, p, rho, error, best, least, k.steps + 1, fell_at)

    zero, size, none = tree.zeros_like(b), _length(b), jnp.int32(0)
    start = _Krylov(zero, b, b, size**2, size, zero, size, none, none)
    return control.while_loop(keep_going, step, start).best


class _Bidiagonal(NamedTuple):
    solution: Vector
    left: Vector
    right: Vector
    direction: Vector
    alpha: Array
    rho: Array
    error: Array
    norm: Array
    found: Array
    steps: Array


def _lsqr(forward: Map, transposed: Map, b: Vector, target: float) -> tuple[Vector, Array]:
    """Paige and Saunders' LSQR for ‖b‖ = 1: the least-squares solution, and whether it was met."""

    def normalise(v: Vector) -> tuple[Vector, Array]:
        length = _length(v)
        return v * divide(jnp.ones_like(length), length), length

    def step(k: _Bidiagonal) -> _Bidiagonal:
        left, beta = normalise(forward(k.right) - k.left * k.alpha)
        right, alpha = normalise(transposed(left) - k.right * beta)
        rho = jnp.hypot(k.rho, beta)
        cos, sin = k.rho / rho, beta / rho
        solution = k.solution + k.direction * (cos * k.error / rho)
        direction = right - k.direction * (sin * alpha / rho)
        error, norm = sin * k.error, jnp.maximum(k.norm, jnp.hypot(alpha, beta))
        # ‖Mᵀr‖ is error·alpha·|cos|, so the second test is that of the normal equations.
        found = (error <= target) | (alpha * jnp.abs(cos) <= target * norm)
        return _Bidiagonal(
            solution, left, right, direction, alpha, -cos * alpha, error, norm, found, k.steps + 1
        )

    right, alpha = normalise(transposed(b))
    zero, size = tree.zeros_like(b), _length(b)
    start = _Bidiagonal(zero, b, right, right, alpha, alpha, size, alpha, alpha == 0, jnp.int32(0))
    end = control.while_loop(
        lambda k: ~k.found & (k.steps < MAX_STEPS) & jnp.isfinite(k.error), step, start
    )
    return end.solution, end.found


def _dense_where(needed: Array, forward: Oracle, b: Vector, otherwise: Vector) -> Vector:
    """The dense solution if needed. A batch forms one matrix at a time, and only those it needs."""
    layout, leaves = pack((needed, forward, b, otherwise))

    @sequential_vmap
    def one(*leaves: Any) -> Vector:
        needed, forward, b, otherwise = layout.unpack(leaves)
        return lax.cond(needed, lambda: _dense(forward, b), lambda: otherwise)

    return one(*leaves)


def _dense(forward: Map, b: Vector) -> Vector:
    """The least-squares solution of least norm."""
    flat, unravel = ravel_pytree(b)
    column = lambda unit: ravel_pytree(forward(unravel(unit)))[0]
    matrix = lax.map(column, jnp.eye(flat.size, dtype=flat.dtype)).T
    finite = jnp.all(jnp.isfinite(matrix))  # LAPACK can hang on infinities
    left, values, right = jnp.linalg.svd(jnp.where(finite, matrix, 0))
    kept = values > 4 * flat.size**0.5 * tree.epsilon(flat) * values[0]
    invert = lambda v: jnp.where(kept, (v @ left) / values, 0) @ right
    # One refinement takes the entries that should be 0 far below rounding, so they can be made so.
    solution = invert(flat)
    solution += invert(flat - matrix @ solution)
    negligible = jnp.abs(solution) < tree.epsilon(flat) ** 1.5 * tree.largest(solution)
    solution = jnp.where(negligible, 0, solution)
    return unravel(jnp.where(finite, solution, jnp.nan))
