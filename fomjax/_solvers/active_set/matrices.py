"""A quadratic program's matrices and their factors, which depend on no linear term or bound."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import kernel, lapack, tree
from fomjax._base.scalars import divide, first_usable
from fomjax._base.tree import Vector
from fomjax._components.scaling import DiagonalScaling, log_sizes
from fomjax._engine.cpu import triangular
from fomjax._solvers.active_set.program import Program
from fomjax._solvers.active_set.rows import Limits
from fomjax._tracing.capture import traced_once

DAMPING = {"float64": 1e-7, "float32": 5e-4}
"""Σ over P's diagonal. A step cuts the error by Σ/(Σ + P), but where P is singular the tableau
holds entries as small as this, with errors of ε over it. So it lies a little above √ε."""


class Matrices(NamedTuple):
    """For min ½xᵀPx + qᵀx + φ(Kx), with the rows of K scaled so that M has a unit diagonal.

    Attributes:
        W: The inverse of the Cholesky factor of P + Σ.
        C: KWᵀ.
        M: CCᵀ, the Hessian of the dual.
        columns: Scales of x, in which P has a unit diagonal where it has any.
        rows: What the rows of K were divided by.
        row_norms: Theirs, in the scales of x.
        scaling: Scales of x and Ax that the proxes can follow, for the split and derivatives.
        curvature: The mean of P's diagonal in those.
    """

    P: Array
    K: Array
    W: Array
    C: Array
    M: Array
    columns: Array
    rows: Array
    row_norms: Array
    scaling: DiagonalScaling
    curvature: Array


def power_of_two(v: Array) -> Array:
    """The last one up to a positive v, which is v without its mantissa."""
    bits, kind = jnp.finfo(v.dtype).nmant, jnp.dtype(f"int{8 * v.dtype.itemsize}")
    return lax.bitcast_convert_type(lax.bitcast_convert_type(v, kind) >> bits << bits, v.dtype)


def _weights(diagonal: Array, squares: Array) -> Array:
    """P's diagonal. A variable with none takes the curvature that its rows pass on from others."""
    is_curved = diagonal > 0
    inverse = jnp.where(is_curved, 1 / diagonal, ~jnp.any(is_curved))
    couples = jnp.sum(squares > 0, 1) > 1
    through_rows = divide(couples, squares @ inverse) @ squares
    return first_usable(diagonal, through_rows, jnp.sum(diagonal) / jnp.sum(is_curved), 1)


@traced_once
def factor(program: Program) -> Matrices:
    return _factor(program, on_cpu=False)


@traced_once
def factor_on_cpu(program: Program) -> Matrices:
    return _factor(program, on_cpu=True)


def _factor(program: Program, *, on_cpu: bool) -> Matrices:
    model, (P, A, K) = program.model, program.matrices()
    units = jnp.eye(len(P), dtype=P.dtype)

    diagonal = kernel.diagonal(P)
    weights = _weights(diagonal, K * K)
    damping = DAMPING[P.dtype.name] * weights[:, None] * units
    L = lapack.cholesky(P + damping)
    W = triangular.inverse(L, on_cpu=on_cpu)
    C = K @ W.T
    # A row whose norm is out of range would be lost, so it ends the solve.
    rows = first_usable(jnp.sqrt(jnp.sum(C * C, 1)), jnp.where(jnp.any(K != 0, 1), jnp.nan, 1))
    K, C, columns = K / rows[:, None], C / rows[:, None], lax.rsqrt(weights)

    of_x = jax.tree.map(power_of_two, model.h.pool(program.point(columns)))
    norms = lambda matrix, scales: jnp.sqrt(matrix**2 @ scales**2)
    of_z: Vector = model.g.pool(jax.tree.map(lambda a: norms(a, program.flat(of_x)), A))
    typical = first_usable(tree.largest(of_z), 1)
    of_z = jax.tree.map(lambda norm: power_of_two(first_usable(norm, typical)), of_z)
    curvature = jnp.mean(diagonal * program.flat(of_x) ** 2)
    scaling = DiagonalScaling(of_x, of_z)
    return Matrices(P, K, W, C, C @ C.T, columns, rows, norms(K, columns), scaling, curvature)


def for_linear_cost(matrices: Matrices, q: Array, limits: Limits) -> Matrices:
    """With P = 0 only q and the bounds can give Σ a size. Scaling it needs no new factor."""
    limits = limits.over(matrices.rows)
    slopes = (jnp.abs(q) + limits.slopes @ jnp.abs(matrices.K)) * matrices.columns
    lengths = jnp.abs(jnp.stack([limits.lower, limits.upper])) / matrices.row_norms[None]
    s = first_usable(
        jnp.exp2((log_sizes(Vector(lengths))[1] - log_sizes(Vector(slopes))[1]) / 2), 1
    )
    W, K, rows, columns = matrices.W * s, matrices.K / s, matrices.rows * s, matrices.columns * s
    return matrices._replace(W=W, K=K, rows=rows, columns=columns)
