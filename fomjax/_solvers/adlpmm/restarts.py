"""When `adlpmm` restarts, and how it then adapts its steps."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base.scalars import round_up
from fomjax._components.stopping.primal_dual import Scales, Sizes

MIN_AGE = 8
"""The fewest steps between restarts. Over fewer, the moves reflect ρ rather than the problem."""
BUDGET = 10.0
"""The octaves by which the primal weight may move without progress. Tuned on the Netlib linear
programs and the Maros–Mészáros quadratic ones."""


class Pace(NamedTuple):
    """The dual step ρ and the primal step τ = 1/(ρη²).

    Attributes:
        rho: The penalty.
        eta: The paper's √L. It is ‖A‖ at most. Once few entries of x and y still move, only the
            part of A that links them counts, and its norm may be far smaller.
        floor: The least η. It rises whenever η proves too small, so that this cannot go on.
        budget: The octaves by which the primal weight ρη may still move.
    """

    rho: Array
    eta: Array
    floor: Array
    budget: Array

    @property
    def tau(self) -> Array:
        return 1 / (self.rho * self.eta * self.eta)


class Clock(NamedTuple):
    """What has happened since the last restart.

    Attributes:
        age: Steps since then.
        total: Steps since the start.
        first: The error just after it.
        coupling: The greatest |⟨Δy, AΔx⟩|/(‖Δx‖‖Δy‖) of a step. Stability needs η to exceed it.
        due: Whether the next step restarts.
    """

    age: Array
    total: Array
    first: Array
    coupling: Array
    due: Array

    def tick(self, error: Array, coupling: Array, eta: Array) -> Clock:
        age, total = jnp.where(self.due, 1, self.age + 1), self.total + 1
        first = jnp.where(self.due, error, self.first)
        coupling = jnp.where(self.due, 0, jnp.maximum(self.coupling, coupling))
        ripe = (age >= MIN_AGE) & ((error <= first / 8) | (5 * age >= total))
        return Clock(age, total, first, coupling, ripe | (coupling > eta))


def adapt(pace: Pace, clock: Clock, x_move: Array, y_move: Array, norm: Array) -> Pace:
    """The pace after an epoch in which x and y moved so far."""
    rho, eta, floor, _ = pace
    floor = jnp.where(clock.coupling > eta, 1.2 * floor, floor)
    wanted = jnp.maximum(jnp.maximum(1.4 * clock.coupling, 0.7 * eta), floor)
    new_eta = jnp.where(clock.coupling > 0, jnp.minimum(round_up(wanted, 4), norm), eta)

    # The error bound is least where ρη = ‖Δy‖/‖Δx‖. Go part of the way there.
    known = (x_move + y_move > 0) & (clock.age >= MIN_AGE)
    ratio = jnp.where(known, y_move / (rho * eta) / x_move, 1)
    rho *= jnp.clip(ratio**0.4, 1 / 8, 8) * (eta / new_eta)
    return pace._replace(rho=rho, eta=new_eta, floor=floor)


def restrain(new: Pace, old: Pace, sizes: Sizes, scales: Scales) -> Pace:
    """Keep ρ from feeding on itself.

    A small ρ lets x overshoot, and its long way back calls for a smaller ρ again. So does y for a
    large ρ. The method converges if the changes have a finite sum (He, Yang and Wang, 2000). So
    they draw on a budget, unless the residuals are well below the scales of the start.
    """
    is_tame = sizes.primal + sizes.dual / scales.rho < scales.widest / 4
    budget = jnp.where(is_tame, BUDGET, old.budget)
    wanted = jnp.log2(new.rho * new.eta / (old.rho * old.eta))
    change = jnp.clip(wanted, -budget / 3, budget / 3)
    rho = new.rho * jnp.exp2(change - wanted)
    return new._replace(rho=rho, budget=budget - jnp.abs(change))
