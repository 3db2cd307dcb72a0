"""The linear solve's fallback, for any square system: an SVD if it is small, and else LSQR."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree

from fomjax._base import checks, control, tree
from fomjax._base.tree import Map, Vector
from fomjax._engine.autodiff.krylov import length, lsqr
from fomjax._engine.autodiff.precision import limits
from fomjax._tracing.capture import Oracle, pack

DENSE_LIMIT = 512
"""The most unknowns for which the matrix is formed."""
GAP = 0.5
"""Singular values at the rounding level count as 0 only if all others exceed this power of ε.
Otherwise they are the end of a slope, and would have mattered most."""
MAX_STEPS = 20_000
"""Of LSQR, which needs some ten times the condition number."""


def where(
    needed: Array, forward: Oracle, back: Oracle, b: Vector, may_project: Array, otherwise: Vector
) -> Vector:
    """If needed, the u of least norm with forward(u) = b for ‖b‖ = 1, or NaN if that is in doubt.

    `back` is the transpose. With `may_project`, a b outside the range stands for its projection.
    """
    if tree.size(b) > DENSE_LIMIT or control.is_split(b):
        # In a batch, the instances that do not need it must not keep the loop going.
        fix = lambda _: _iterative(forward, back, b * needed, may_project)
        return control.lazy_cond(needed, fix, otherwise)

    layout, leaves = pack((needed, forward, b, may_project, otherwise))

    @sequential_vmap  # a batch forms one matrix at a time, and only those that it needs
    def one(*leaves: Any) -> Vector:
        needed, *system, otherwise = layout.unpack(leaves)
        return lax.cond(needed, lambda: _dense(*system), lambda: otherwise)

    return one(*leaves)


def _iterative(forward: Map, back: Map, b: Vector, may_project: Array) -> Vector:
    limit, eps = limits(b), tree.epsilon(b)
    end = lsqr(forward, back, b, eps**0.8, MAX_STEPS)
    size = length(end.solution)
    rounding = eps * end.norm * size
    bounded = (rounding + jnp.where(may_project, 0, end.error)) * end.gain <= limit.error * size
    consistent = end.error <= limit.inconsistency
    projects = may_project & (end.gain * end.norm <= eps**-GAP)
    return checks.nan_unless(end.found & bounded & (consistent | projects), end.solution)


def _dense(forward: Map, b: Vector, may_project: Array) -> Vector:
    flat, unravel = ravel_pytree(b)
    limit, eps = limits(b), tree.epsilon(b)
    column = lambda unit: ravel_pytree(forward(unravel(unit)))[0]
    matrix = lax.map(column, jnp.eye(flat.size, dtype=flat.dtype)).T
    finite = jnp.all(jnp.isfinite(matrix))  # LAPACK can hang on infinities
    left, values, right = jnp.linalg.svd(jnp.where(finite, matrix, 0))
    kept = values > 4 * flat.size**0.5 * eps * values[0]
    invert = lambda v: jnp.where(kept, (v @ left) / values, 0) @ right
    # One refinement takes the entries that should be 0 far below rounding, so they can be made so.
    solution = invert(flat)
    solution += invert(flat - matrix @ solution)
    solution = jnp.where(jnp.abs(solution) < eps**1.5 * tree.largest(solution), 0, solution)

    least = jnp.where(kept[-1], eps / limit.error, eps**GAP) * values[0]
    clear = jnp.all(~kept | (values >= least))
    consistent = length(jnp.where(kept, 0, flat @ left)) <= limit.inconsistency
    return unravel(jnp.where(finite & clear & (consistent | may_project), solution, jnp.nan))
