"""The linear solve's fallback, for any square system: an SVD if it is small, and else LSQR."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from fomjax._base import checks, control, tree
from fomjax._base.tree import Map, Vector
from fomjax._engine.autodiff.krylov import length, lsqr
from fomjax._engine.autodiff.on_demand import on_demand
from fomjax._engine.autodiff.tolerances import tolerances
from fomjax._tracing.capture import Oracle

DENSE_LIMIT = 512
"""The most unknowns for which the matrix is formed."""
GAP = 0.5
"""Singular values at the rounding level count as 0 only if all others exceed this power of ε.
Otherwise they are the end of a slope, and would have mattered most."""
MAX_STEPS = 20_000
"""Of LSQR, which needs some ten times the condition number."""
TARGET = 0.8
"""LSQR stops at this power of ε, a little above the residual that rounding allows."""
RANK_CUTOFF = 4
"""In units of ε√n times the largest singular value, which is about the SVD's own error."""
NEGLIGIBLE = 1.5
"""One refinement takes the entries that should be 0 to about ε². Below this power, they are 0."""


def solve_if(
    needed: Array,
    forward: Oracle,
    transposed: Oracle,
    b: Vector,
    may_project: Array,
    otherwise: Vector,
) -> Vector:
    """If needed, the u of least norm with forward(u) = b for ‖b‖ = 1, or NaN if that is in doubt.

    With `may_project`, a b outside the range stands for its projection.
    """
    if tree.size(b) > DENSE_LIMIT or control.is_split(b):
        # In a batch, the instances that do not need it must not keep the loop going.
        fix = lambda _: _iterative(forward, transposed, b * needed, may_project)
        return control.lazy_cond(needed, fix, otherwise)
    return on_demand(needed, _dense, (forward, b, may_project), otherwise)


def _iterative(forward: Map, transposed: Map, b: Vector, may_project: Array) -> Vector:
    limits, eps = tolerances(b), tree.epsilon(b)
    end = lsqr(forward, transposed, b, eps**TARGET, MAX_STEPS)
    size = length(end.solution)
    rounding = eps * end.norm * size
    bounded = (
        rounding + jnp.where(may_project, 0, end.residual)
    ) * end.inverse_norm <= limits.error * size
    consistent = end.residual <= limits.inconsistency
    projects = may_project & (end.inverse_norm * end.norm <= eps**-GAP)
    return checks.nan_unless(end.found & bounded & (consistent | projects), end.solution)


def _dense(forward: Map, b: Vector, may_project: Array) -> Vector:
    flat, unravel = ravel_pytree(b)
    limits, eps = tolerances(b), tree.epsilon(b)
    column = lambda unit: ravel_pytree(forward(unravel(unit)))[0]
    matrix = lax.map(column, jnp.eye(flat.size, dtype=flat.dtype)).T
    finite = jnp.all(jnp.isfinite(matrix))  # LAPACK can hang on infinities
    left, values, right = jnp.linalg.svd(jnp.where(finite, matrix, 0))
    kept = values > RANK_CUTOFF * flat.size**0.5 * eps * values[0]
    invert = lambda v: jnp.where(kept, (v @ left) / values, 0) @ right
    solution = invert(flat)
    solution += invert(flat - matrix @ solution)
    solution = jnp.where(jnp.abs(solution) < eps**NEGLIGIBLE * tree.largest(solution), 0, solution)

    least = jnp.where(kept[-1], eps / limits.error, eps**GAP) * values[0]
    clear = jnp.all(~kept | (values >= least))
    consistent = length(jnp.where(kept, 0, flat @ left)) <= limits.inconsistency
    return unravel(jnp.where(finite & clear & (consistent | may_project), solution, jnp.nan))
