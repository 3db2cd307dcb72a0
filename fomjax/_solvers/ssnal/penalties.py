"""How `ssnal` adapts ρ and σ at each update of the multipliers, after QPALM (Hermans et al., 2022).

Both are held within limits about the balance ‖y‖/‖x‖, which follows the iterates, so a start in the
wrong units is soon forgotten. The numbers are tuned on the Netlib and Maros–Mészáros problems and
on the stress run.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import first_usable, round_up
from fomjax._base.tree import Vector, ones_like

FIRST_RHO, FIRST_SIGMA = 8.0, 2.0**-10
"""Over the balance."""
ENOUGH, RHO_GROWTH, SIGMA_FALL = 0.25, 8.0, 4.0
"""A block whose violation has not fallen to this share gets up to so many times its ρ."""
MOST_RHO, LEAST_SIGMA = 0.45, 0.7
"""As powers of 1/ε and of ε: 1e7 and 1e-11 in float64, and 1e3 and 1e-5 in float32."""
BALANCE_CHANGE = 8.0
"""The most that the balance moves at a time."""


class Penalties(NamedTuple):
    """ρ for each entry of Kx, and σ.

    Attributes:
        violation: The mean of |Kx − z| over each block, at the last update.
    """

    rho: Vector
    sigma: Array
    balance: Array
    violation: Vector

    @classmethod
    def start(cls, balance: Array, like: Vector) -> Penalties:
        ones = ones_like(like)
        return cls(ones * (FIRST_RHO * balance), FIRST_SIGMA * balance, balance, ones * jnp.inf)

    def updated(self, violation: Vector, x_norm: Array, y_norm: Array) -> Penalties:
        eps, old = tree.epsilon(x_norm), self.balance
        wanted = jnp.where(x_norm + y_norm > 0, y_norm / x_norm, old)
        balance = round_up(jnp.clip(wanted, old / BALANCE_CHANGE, old * BALANCE_CHANGE), 1)
        widest = float(jnp.finfo(old.dtype).max) ** 0.8
        balance = jnp.clip(balance, 1 / widest, widest)
        worst = first_usable(tree.largest(violation), 1)

        def raised(rho: Array, new: Array, last: Array) -> Array:
            growth = round_up(jnp.maximum(RHO_GROWTH * new / worst, 1), 1)
            rho = jnp.where(new > ENOUGH * last, rho * growth, rho)
            return jnp.clip(rho, balance, balance / eps**MOST_RHO)

        rho = jax.tree.map(raised, self.rho, violation, self.violation)
        sigma = jnp.clip(self.sigma / SIGMA_FALL, balance * eps**LEAST_SIGMA, balance)
        return Penalties(rho, sigma, balance, violation)
