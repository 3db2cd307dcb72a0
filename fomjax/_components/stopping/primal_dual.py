"""The residual of a method with a split z ≈ Ax and a multiplier y.

Given s ∈ ∂f(x) and y ∈ ∂g(z), the point is optimal if Ax − z = 0 and s + A*y = 0. Primal sizes are
in the units of Ax and dual ones in those of y, so ‖x‖ counts as ‖A‖‖x‖ and ‖s‖ as ‖s‖/‖A‖. A
penalty ρ turns one into the other. The residual is the largest of three ratios:

- ‖Ax − z‖ over the size of x. Where the solution is 0, a length of the problem stands in for
  that, but for no more than ‖y‖/ρ, so the step must still be small beside the point.
- ‖s + A*y‖ over the size of y, in the same way.
- ‖Ax − z‖‖y‖ + ‖s + A*y‖‖x‖, which bounds the duality gap, over the size of the objective. It
  catches iterates that look settled only because they are large.

Each numerator includes its rounding level, so a step that rounds to nothing earns nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import ROUNDING, divide, finite_or_zero, first_usable, round_up
from fomjax._base.tree import Scalar
from fomjax._components.stopping import gap
from fomjax._components.stopping.scales import Scales

SHARE = 1 / 8
"""The share of the sizes at the start that counts: the start may be far, or a penalty heavy."""
RESOLUTION = 0.25
"""The gap is held against no less than this power of ε of ‖x‖‖y‖, as F may be 0 at the solution."""
AT_ROUNDING = 8
"""A residual within this factor of its rounding error says nothing more."""
MARGIN = 32
"""ρ should keep the rounding error this far below the residual."""
RHO_GRID, RHO_OFFSET = 4, 0.9
"""The points to an octave of the grid of ρ, and the factor that centres its rounding."""


class Norms(NamedTuple):
    """‖x‖, ‖y‖, ‖Ax − z‖ and ‖s + A*y‖."""

    x: Array
    y: Array
    primal: Array
    dual: Array


class State(NamedTuple):
    """What the residual keeps from step to step.

    Attributes:
        scales: Those of the start, but for the value: the greatest |F| on record.
        first_value: |F(x₀)|, leaving out a term that is infinite.
        last_value: The latest |F| on record.
        edge: A share of the length at which the proxes' own data lie, or 0.
        rho: The penalty that suits the start.
        widest: The greatest length that the data or the first step show.
    """

    scales: Scales
    first_value: Array
    last_value: Array
    edge: Array
    rho: Array
    widest: Array

    def record(self, value: Array) -> State:
        size = finite_or_zero(jnp.abs(value))
        return self._replace(last_value=size, scales=self.scales.at_least(value=size))


def start(primal: Array, edge: Array, dual: Array, *terms: Array) -> State:
    """From three sizes of the problem, which are 0 if unknown, and the objective's terms."""
    value = jnp.abs(jnp.asarray(sum(map(finite_or_zero, terms)), primal.dtype))
    rho = round_up(first_usable(dual / first_usable(primal, 1), 1), 1)
    edge, widest = SHARE * jnp.minimum(edge, primal), jnp.maximum(edge, primal)
    return State(Scales(SHARE * primal, SHARE * dual, value), value, value, edge, rho, widest)


class Residual(NamedTuple):
    """How near an iterate is to optimal.

    Attributes:
        value: The largest ratio.
        rounding_error: The part of it that is rounding.
        least_rho: The ρ below which rounding errors in the primal ratio grow.
        most_rho: The ρ above which those in the dual ratio do.
    """

    value: Array
    rounding_error: Array
    least_rho: Array
    most_rho: Array

    def nearest_rho(self, rho: Array, room: Scalar = 1.0) -> Array:
        """The nearest ρ at which rounding errors are within this factor of their least."""
        below = jnp.minimum(rho, self.most_rho * room)
        return first_usable(jnp.maximum(below, self.least_rho / room), rho)

    @property
    def is_rounding(self) -> Array:
        return self.value <= AT_ROUNDING * self.rounding_error

    @property
    def typical_rounding(self) -> Array:
        """For `Report.rounding_error`. The bound takes every error at its worst."""
        return self.rounding_error / ROUNDING


def residual(state: State, norms: Norms, rho: Array, step_terms: Array | None = None) -> Residual:
    """The residual of a step with the penalty ρ.

    `step_terms` is the dual size of the terms that the step in x added up. By default that step is
    the one that goes with ρ.
    """
    eps, scales = tree.epsilon(rho), state.scales
    primal, dual, least = norms.x + norms.primal, norms.y + norms.dual, eps * scales.primal
    all_primal = primal + dual / rho + least
    all_dual = dual + rho * least + (rho * primal if step_terms is None else step_terms)
    by_primal = jnp.clip(all_primal, state.edge, primal + first_usable(scales.primal, jnp.inf))
    by_dual = jnp.minimum(all_dual, dual + first_usable(scales.dual, jnp.inf))
    by_value = jnp.maximum(state.first_value, state.last_value)
    by_value = jnp.clip(eps**RESOLUTION * by_primal * by_dual, by_value, scales.value)

    def largest(of_primal: Array, of_dual: Array) -> Array:
        over = lambda error, scale: divide(error, scale, 0 * error)
        by_gap = over(of_primal * norms.y + of_dual * norms.x, gap.GUARD * by_value)
        return jnp.maximum(jnp.maximum(over(of_primal, by_primal), over(of_dual, by_dual)), by_gap)

    rounding = largest(eps / 2 * all_primal, eps / 2 * jnp.maximum(all_dual, rho * primal))
    # A prox rounds at the scale of its data, even where x is 0.
    rhos = dual / by_primal, by_dual / jnp.maximum(primal, state.edge / SHARE)
    return Residual(largest(norms.primal, norms.dual) + rounding, rounding, *rhos)


def admissible(rho: Array, residual: Residual, state: State) -> Array:
    """A ρ of a grid, near this one, whose rounding errors are well below the residual."""
    eps = tree.epsilon(rho)
    rho = residual.nearest_rho(rho, jnp.clip(residual.value, MARGIN * eps, 1) / (MARGIN * eps))
    # An infeasible or unbounded problem would drive it to overflow.
    return round_up(RHO_OFFSET * jnp.clip(rho, eps**2 * state.rho, state.rho / eps), RHO_GRID)
