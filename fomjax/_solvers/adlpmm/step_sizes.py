"""How `adlpmm` adapts its steps at a restart, after PDLP's primal weight (Applegate et al., 2021).

The numbers are tuned on the Netlib linear programs and the Maros–Mészáros quadratic ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import first_usable, round_up
from fomjax._components import halpern
from fomjax._components.stopping import primal_dual

FIRST_FLOOR, FLOOR_GROWTH = 1 / 32, 1.2
"""The least η over ‖A‖, and its rise whenever η proves too small, so that this cannot go on."""
HEADROOM, LARGEST_FALL, ETA_GRID = 1.4, 0.7, 4
"""η stays this far above the coupling seen, falls by this at most, and has 4 points an octave."""
SMOOTHING, LARGEST_CHANGE = 0.4, 8
"""The power of its wanted change by which the primal weight ρη moves, and the limit of that."""
LAG = 30
"""With a curved g, the weight falls once the dual residual is so many times the primal one
(He, Yang and Wang, 2000). Tuned on images with isotropic total variation."""
BUDGET, SPENDING, TAME = 10.0, 3, 4
"""The octaves by which it may move without progress, a third of those left at a time. Progress is
a residual of a quarter of the widest length."""


class StepSizes(NamedTuple):
    """The dual step ρ and the primal step τ = 1/(ρη²).

    Attributes:
        eta: The paper's √L. It is ‖A‖ at most. Once few entries of x and y still move, only the
            part of A that links them counts, and its norm may be far smaller.
        floor: The least η.
        budget: The octaves by which the primal weight may still move.
    """

    rho: Array
    eta: Array
    floor: Array
    budget: Array

    @classmethod
    def start(cls, rho: Array, norm: Array) -> StepSizes:
        return cls(rho, norm, norm * FIRST_FLOOR, 0 * norm + BUDGET)

    @property
    def tau(self) -> Array:
        return 1 / (self.rho * self.eta * self.eta)


def adapted(
    state: Any, kept: primal_dual.State, x_move: Array, y_move: Array, is_curved: bool
) -> StepSizes:
    """The steps after an epoch in which x and y moved so far. A curved g couples its entries."""
    old, coupling = state.anchor.steps, state.coupling
    floor = jnp.where(coupling > old.eta, FLOOR_GROWTH * old.floor, old.floor)
    wanted = jnp.maximum(jnp.maximum(HEADROOM * coupling, LARGEST_FALL * old.eta), floor)
    eta = jnp.where(coupling > 0, jnp.minimum(round_up(wanted, ETA_GRID), state.norm), old.eta)

    # The error bound is least where ρη = ‖Δy‖/‖Δx‖. Go part of the way there.
    known = (x_move + y_move > 0) & (state.restarts.age >= halpern.MIN_AGE)
    factor = jnp.where(known, y_move / (old.rho * old.eta) / x_move, 1) ** SMOOTHING
    if is_curved:  # y then drifts among many optimal ones, and ρ would follow it without end
        lags = state.norms.dual / state.norms.y > LAG * (state.norms.primal / state.norms.x)
        factor = jnp.where(lags, jnp.minimum(factor, LARGEST_FALL), factor)
    rho = old.rho * (jnp.clip(factor, 1 / LARGEST_CHANGE, LARGEST_CHANGE) * (old.eta / eta))

    # A small ρ lets x overshoot, and its long way back calls for a smaller ρ again. So does y for a
    # large ρ. The method converges if the changes have a finite sum (He, Yang and Wang, 2000).
    is_tame = state.norms.primal + state.norms.dual / kept.rho < kept.widest / TAME
    budget = jnp.where(is_tame, BUDGET, old.budget)
    octaves = jnp.log2(rho * eta / (old.rho * old.eta))
    change = jnp.clip(octaves, -budget / SPENDING, budget / SPENDING)
    rho = _resolving(rho * jnp.exp2(change - octaves), state, kept)
    rho = primal_dual.admissible(rho, state.residual, kept)
    return StepSizes(rho, eta, floor, budget - jnp.abs(change))


def _resolving(rho: Array, state: Any, kept: primal_dual.State) -> Array:
    """ρ or, if the residual is down to rounding errors that ρ makes large beside F, a smaller one.

    y carries an error of ερ‖x‖. A huge cost on an entry that is 0 sets a ρ at which that swamps all
    the other costs, though the iterates look settled.
    """
    eps, length = tree.epsilon(rho), jnp.maximum(state.norms.x, kept.edge)
    enough = first_usable((state.norms.y + kept.last_value / length) / length, rho)
    is_swamped = state.residual.is_rounding & (eps**primal_dual.RESOLUTION * rho > enough)
    return jnp.where(is_swamped & (kept.last_value > 0), enough, rho)
