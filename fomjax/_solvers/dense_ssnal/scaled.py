"""A quadratic program as matrices, in the units of Ruiz's scaling (2001)."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import control, kernel, tree
from fomjax._base.scalars import divide, finite_or_zero, first_usable
from fomjax._components.scaling import as_scales
from fomjax._components.stopping import primal_dual
from fomjax._solvers.active_set.matrices import power_of_two
from fomjax._solvers.active_set.program import Program
from fomjax._solvers.active_set.rows import Limits
from fomjax._solvers.ssnal.equilibration import SWEEPS, relative


class Scaled(NamedTuple):
    """min f(0) + ½xᵀPx + qᵀx + φ(Kx), where the user's x is `columns`·x and Kx is `rows`·Kx.

    The linear cost of a bounded variable is moved into the row of its bound. A huge one would
    otherwise cancel against the multiplier and take its digits. So the method's y is the program's
    plus `cost`, and its ∇f is the program's less `moved`, which is Kᵀ`cost`.

    Attributes:
        is_split: Which rows are those of g.
        is_bound: Which rows are constraints on a single variable.
    """

    P: Array
    q: Array
    at_zero: Array
    K: Array
    limits: Limits
    columns: Array
    rows: Array
    is_split: Array
    is_bound: Array
    cost: Any = 0.0
    moved: Any = 0.0

    @classmethod
    def of(cls, program: Program) -> Scaled:
        (P, _, K), limits = program.matrices(), program.limits()
        is_split, is_single = jnp.arange(len(K)) < program.split_rows, jnp.sum(K != 0, 1) == 1
        is_tilt, is_bound = limits.above == -limits.below, is_single & (limits.below == jnp.inf)
        couples = (is_split | ~is_single) & ~is_tilt
        columns, rows = _equilibrate(program, jnp.sqrt(jnp.abs(kernel.diagonal(P))), K, couples)
        at_zero, q = program.smooth(program.origin())
        P, K = P * columns[:, None] * columns[None], K * columns[None] / rows[:, None]
        q, limits = q * columns, limits.over(rows)
        new = cls(P, q, at_zero, K, limits, columns, rows, is_split, is_bound)

        fixed = jnp.where(is_tilt, limits.above, 0)
        cost = new.on_bounds(q + fixed @ K) - fixed
        return new._replace(cost=cost, moved=jnp.where(new._squares() > 0, q, -fixed @ K))

    def _squares(self) -> Array:
        return self.is_bound.astype(self.K.dtype) @ self.K**2

    def on_bounds(self, slope: Array) -> Array:
        """The least y on the rows of bounds for which Kᵀy is this slope, wherever x has one."""
        return jnp.where(self.is_bound, self.K @ divide(slope, self._squares()), 0)

    def multiplier(self, v: Array, rho: Array) -> tuple[Array, Array]:
        """ρ(v − z) for the z that the prox with the step 1/ρ gives at v, and its slope in v."""
        lower, upper, below, above = self.limits
        ends, prices = (
            (rho * (v - upper), rho * (v - lower)),
            (self.cost - below, self.cost + above),
        )
        y = jnp.clip(jnp.clip(self.cost, *ends), *prices)
        is_within = lambda v, low, high: (low < v) & (v < high)
        return y, jnp.where(is_within(y, *prices) & ~is_within(self.cost, *ends), rho, 0)

    def estimate_scales(self, x: Array, z: Array, of_f: Array) -> primal_dual.State:
        """The scales of the residual, as seen from the start x, with z = Kx and the method's ∇f.

        Of the costs that push x against a bound only the least counts, as the rest may be huge.
        """
        (lower, upper, *_), (least, most) = self.limits, self.multiplier_range()
        smallest = lambda v: finite_or_zero(jnp.min(first_usable(jnp.abs(v), jnp.inf)))
        reach = tree.fast_norm((x, z - jnp.clip(z, lower, upper)))
        primal = first_usable(reach, smallest(jnp.stack([lower, upper])))
        of_g, of_h = self.by_term(finite_or_zero(most - least))
        slope = first_usable(tree.fast_norm(of_g), smallest(of_h))
        pull = tree.fast_norm((of_f, jnp.clip(0, least, most)))
        return primal_dual.start(primal, primal, tree.largest((pull, slope, smallest(self.cost))))

    def multiplier_range(self) -> tuple[Array, Array]:
        least, most = self.limits.all_multipliers()
        return self.cost + least, self.cost + most

    def by_term(self, y: Array) -> tuple[Array, Array]:
        """The entries of g's rows, and those of h's, each with zeros for the others."""
        return jnp.where(self.is_split, y, 0), jnp.where(self.is_split, 0, y)


def _equilibrate(program: Program, roots: Array, K: Array, couples: Array) -> Any:
    """Powers of two for the columns, constant on each block of h, and for the rows."""
    peaks = power_of_two(first_usable(jnp.max(jnp.abs(K), 1), 1))  # which keep squares in range
    squares = (K / peaks[:, None]) ** 2

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], None]:
        columns, _, sizes = carry
        columns /= program.flat(as_scales(program.model.h.pool(program.point(sizes))))
        rows = power_of_two(first_usable(jnp.sqrt(squares @ columns**2), 1))
        of_K, of_P = jnp.sqrt((couples / rows**2) @ squares) * columns, roots * columns
        return (columns, rows, jnp.maximum(relative(of_K), relative(of_P))), None

    jacobi = jnp.ones_like(roots), jnp.ones_like(K[:, 0]), roots
    columns, rows, _ = control.scan(sweep, jacobi, 1 + SWEEPS)[0]
    return columns, rows * peaks
