"""An iterate with its residuals, and how near to optimal those show it to be."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import divide, ratio
from fomjax._components.stopping.certificates import VANISHING_ROW
from fomjax._engine.accuracy import Certificate
from fomjax._solvers.active_set.matrices import DAMPING, Matrices
from fomjax._solvers.active_set.program import Program
from fomjax._solvers.active_set.rows import Limits

VANISHED = 0.75
"""An x within this power of ε of what q would make of it may be nothing but rounding errors."""


class Point(NamedTuple):
    """x and y, with r = Px + q + Kᵀy, z = Kx, and the sizes of the terms of each of those two."""

    x: Array
    y: Array
    r: Array
    z: Array
    r_terms: Array
    z_terms: Array

    @classmethod
    def at(cls, matrices: Any, q: Array, x: Array, y: Array) -> Point:
        """For any `matrices` with a P and a K."""
        P, K = matrices.P, matrices.K
        r_terms = jnp.abs(P) @ jnp.abs(x) + jnp.abs(q) + jnp.abs(y) @ jnp.abs(K)
        return cls(x, y, P @ x + q + y @ K, K @ x, r_terms, jnp.abs(K) @ jnp.abs(x))

    def row_sizes(self, matrices: Matrices) -> Array:
        """The terms of Kx, and what rounding leaves in a row whose own terms vanish."""
        return self.z_terms + matrices.row_norms * jnp.mean(jnp.abs(self.x) / matrices.columns)

    def miss(self, limits: Limits) -> Array:
        """How far each z is from where its y is a subgradient."""
        return jnp.maximum(jnp.maximum(*limits.excess(self.y, self.z)), 0)

    def backward_error(self, matrices: Matrices, limits: Limits) -> Array:
        """The worst entry of either optimality condition, over its own terms.

        Where those of r vanish, a mean stands in. It is weighted by x, or else a huge cost on an
        entry at 0 would hide the slopes of all others.
        """
        terms, weights = self.r_terms * matrices.columns, jnp.abs(self.x) / matrices.columns
        terms += VANISHING_ROW * (terms @ divide(weights, jnp.sum(weights)))
        dual = jnp.max(ratio(jnp.abs(self.r) * matrices.columns, terms))
        return jnp.maximum(dual, jnp.max(ratio(self.miss(limits), self.row_sizes(matrices))))


def or_origin(matrices: Matrices, q: Array, x: Array) -> Array:
    """0 itself for an x that has vanished, since beside 0 no error is relatively small."""
    size, pull = tree.largest(x / matrices.columns), tree.largest(q * matrices.columns)
    return jnp.where(size <= tree.epsilon(x) ** VANISHED * pull, 0, x)


def certificate(program: Program, matrices: Matrices, limits: Limits, point: Point) -> Certificate:
    """The gap of y, on the assumption that the solution is within |x| of x.

    There the Lagrangian falls by at most ⟨|r|, |x|⟩, and with u = Hr by ½⟨r, u⟩ + ⟨|Σu|, |x|⟩. This
    r and z are from the model's own oracles, as forming the matrices may have lost digits.
    """
    x, y, z = point.x, point.y, program.rows_at(point.x) / matrices.rows
    of_f, gradient = program.smooth(x)
    r = gradient + y @ matrices.K
    w = matrices.W @ r
    left = DAMPING[x.dtype.name] * (w @ matrices.W) / matrices.columns**2
    fall = jnp.minimum(tree.absolute_inner(r, x), w @ w / 2 + tree.absolute_inner(left, x))
    smooth = of_f, gradient
    return certified(program, limits, matrices.rows, point._replace(z=z), smooth, fall)


def certified(
    program: Program, limits: Limits, rows: Array, point: Point, smooth: Any, fall: Array
) -> Certificate:
    """Given f and ∇f at x, and how far the Lagrangian can fall. The `rows` are K's scales."""
    (x, y, _, z, _, z_terms), (of_f, gradient) = point, smooth
    gap = fall + tree.absolute_inner(point.miss(limits), jnp.abs(y) + 2 * limits.slopes)

    def sizes() -> tuple[Array, Array]:
        at_zero = jnp.abs(program.smooth(0 * x)[0]) + jnp.abs(limits.penalty(0 * z))
        return at_zero, tree.absolute_inner(gradient, x) + limits.slopes @ z_terms

    return Certificate(of_f + limits.penalty(z), gap, sizes, worst_row(limits, rows, z, z_terms))


def worst_row(limits: Limits, rows: Array, z: Array, z_terms: Array) -> Array:
    """The worst violation of a constraint over its terms, in the user's units as is promised."""
    terms = (z_terms + jnp.abs(z)) * rows
    terms = jnp.maximum(terms, VANISHING_ROW * jnp.mean(terms))
    return jnp.max(ratio(limits.violation(z) * rows, terms))
