"""Restarted Halpern iteration with reflection (Lu and Yang, 2024), for a firmly non-expansive T:

    u⁺ = anchor + k/(k + 1)·(2T(u) − u − anchor),

where k counts the steps since the anchor was set. On polyhedral problems it converges linearly.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base.tree import Vector

MIN_AGE = 8
"""The fewest steps between restarts. Over fewer, the moves reflect ρ rather than the problem."""
SUFFICIENT_DECAY, LONGEST_SHARE = 8, 5
"""A restart is due when the error has fallen by the first factor, or after one in so many of all
steps. They are PDLP's two rules (Applegate et al., 2021), tuned again on the Netlib programs."""


class RestartState(NamedTuple):
    """The steps since the last restart and in all, the error just after it, and if one is due."""

    age: Array
    total: Array
    first_error: Array
    due: Array

    @classmethod
    def start(cls, dtype: Any) -> RestartState:
        return cls(jnp.int32(0), jnp.int32(0), jnp.zeros((), dtype), jnp.bool_(True))

    def update(self, error: Array, forced: Array) -> RestartState:
        age, total = jnp.where(self.due, 1, self.age + 1), self.total + 1
        first = jnp.where(self.due, error, self.first_error)
        ripe = (error <= first / SUFFICIENT_DECAY) | (LONGEST_SHARE * age >= total)
        return RestartState(age, total, first, ((age >= MIN_AGE) & ripe) | forced)

    def average(self, anchor: Vector, reflected: Vector) -> Vector:
        k = jnp.where(self.due, 0, self.age).astype(self.first_error.dtype)
        return anchor + k / (k + 1) * (reflected - anchor)
