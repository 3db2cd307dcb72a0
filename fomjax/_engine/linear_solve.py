"""The linear solve behind implicit derivatives: non-symmetric, perhaps singular, matrix-free.

BiCGStab goes first, as it needs about √κ products. Its answer counts only if the true residual
is small. Otherwise the system is solved in the least-squares sense: by an SVD if it is small, and
by LSQR if not. If that fails too, the answer is NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree

from fomjax import _checks as checks
from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._engine.capture import Layout, Oracle, call_compiled, pack
from fomjax._engine.krylov import bicgstab, length, lsqr
from fomjax._engine.options import Lanes, Options
from fomjax._tree import Map, PyTree, Vector

DENSE_LIMIT = 512
"""The most unknowns for which the fallback forms the matrix."""
MAX_STEPS = 20_000
WORST_RESIDUAL = 1e-3
"""The relative residual beyond which an unfinished solve is NaN. A dual that is barely determined,
as in total variation, keeps LSQR from finishing long after the part that matters has settled."""


def solve(matvec: Callable[[PyTree], PyTree], b: PyTree, lanes: Lanes = None) -> PyTree:
    """The u with matvec(u) = b, differentiable to any order. `matvec` need only be real-linear."""

    options = Options(MAX_STEPS, False, False, None, "none", lanes)

    def apply(v: Vector) -> Vector:
        return _split(matvec(_join(v, b)))

    def backend(forward: Map, rhs: Vector) -> Vector:
        transposed = lambda v: jax.linear_transpose(forward, rhs)(v)[0]
        return call_compiled(_solve, (Oracle(forward, rhs), Oracle(transposed, rhs), rhs, options))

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


def _solve(layout: Layout, leaves: list[Any]) -> Vector:
    forward, transposed, b, options = layout.unpack(leaves)
    scale, eps = tree.norm(b), tree.epsilon(b)
    b = b / jnp.where(scale > 0, scale, 1)
    u = bicgstab(forward, b, eps**0.8, options)
    error = length(forward(u) - b)
    failed = error > eps**0.6  # false for NaN, which no other method would mend

    def fall_back(u: Vector) -> Vector:
        if tree.size(b) <= DENSE_LIMIT and not control.is_split(b):
            return _dense_where(failed, forward, b, u)
        other, found = lsqr(forward, transposed, b, eps**0.8, options.max_iter)
        other_error = length(forward(other) - b)
        usable = found | (jnp.fmin(error, other_error) <= WORST_RESIDUAL)
        return checks.nan_unless(usable, tree.where(found | (other_error < error), other, u))

    return checks.nan_unless(~jnp.isnan(error), control.repair(failed, fall_back, u)) * scale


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
