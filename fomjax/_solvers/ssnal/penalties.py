"""How `ssnal` adapts ρ and σ at each update of the multipliers.

A large ρ and a small σ need few updates, and many Newton steps for each. Both are held within
limits about the balance ‖y‖/‖x‖, which follows the iterates, so a start in the wrong units is soon
forgotten. The numbers are tuned on the Netlib and Maros–Mészáros problems and on the stress run.
There one ρ did as well as one for each row, and let certificates of infeasibility settle sooner.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import SUM_ROUNDING, round_up
from fomjax._components.stopping.primal_dual import Norms

FIRST_RHO, FIRST_SIGMA = 2.0, 2.0**-7
"""Over the balance."""
EASY, FAST_GROWTH = 4, 8.0
"""After a subproblem of at most so many Newton steps, ρ grows by this factor."""
ENOUGH, SLOW_GROWTH = 0.25, 2.0
"""Otherwise it grows by this one, unless the violation has fallen to this share."""
FALL = 4.0
"""Of σ at each update, and of ρ where the violation is only rounding."""
MOST_RHO, LEAST_SIGMA = 0.45, 0.7
"""As powers of 1/ε and of ε: 1e7 and 1e-11 in float64, and 1e3 and 1e-5 in float32."""
BALANCE_CHANGE = 8.0
"""The most that the balance moves at a time."""
WIDEST = {"float32": 2.0**96, "float64": 2.0**320}
"""It stays within this factor of 1, so that nothing overflows though x or y diverges."""
MOST_SPREAD = 0.65
"""While y diverges σ/ρ is at least this power of ε, or rounding would blur the certificate."""


class Penalties(NamedTuple):
    """ρ, σ and the balance. All are constant under small changes of the data.

    Attributes:
        least_balance: A floor, for a solve that is to overlook the objective.
    """

    rho: Array
    sigma: Array
    balance: Array
    least_balance: Array

    @classmethod
    def start(cls, balance: Array, *, as_floor: bool = False) -> Penalties:
        widest = _widest(balance)
        balance = round_up(jnp.clip(balance, 1 / widest, widest), 1)
        least = balance if as_floor else jnp.full_like(balance, 1 / widest)
        return cls(FIRST_RHO * balance, FIRST_SIGMA * balance, balance, least)

    def updated(self, norms: Norms, last: Norms, steps: Array) -> Penalties:
        """After a subproblem of so many steps, which began where the norms were `last`."""
        eps, old = tree.epsilon(self.rho), self.balance
        wanted = jnp.where(norms.x + norms.y > 0, norms.y / norms.x, old)
        balance = round_up(jnp.clip(wanted, old / BALANCE_CHANGE, old * BALANCE_CHANGE), 1)
        balance = jnp.clip(balance, self.least_balance, _widest(old))

        growth = jnp.where(norms.primal > ENOUGH * last.primal, SLOW_GROWTH, 1)
        growth = jnp.where(steps <= EASY, FAST_GROWTH, growth)
        growth = jnp.where(norms.primal <= SUM_ROUNDING * eps * norms.x, 1 / FALL, growth)
        rho = jnp.clip(self.rho * growth, balance, balance / eps**MOST_RHO)
        sigma = jnp.clip(self.sigma / FALL, balance * eps**LEAST_SIGMA, balance)
        sigma = jnp.maximum(sigma, is_diverging(norms, last) * rho * eps**MOST_SPREAD)
        return self._replace(rho=rho, sigma=sigma, balance=balance)


def is_diverging(norms: Norms, last: Norms) -> Array:
    """Whether y has doubled since the last update."""
    return norms.y > 2 * last.y


def _widest(like: Array) -> float:
    return WIDEST[like.dtype.name]
