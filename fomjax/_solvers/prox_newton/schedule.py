"""When a Newton step is worth its cost.

On well-scaled data `fista` ends before a few Hessians could be formed. So Newton steps begin only
once its residual falls too slowly for that, and they thin out where they gain nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from fomjax._base import tree
from fomjax._base.tree import Scalar
from fomjax._engine.method import Report

OVERHEAD, FALL = 32, 1e-8
"""Newton steps lower the residual by this factor for the cost of so many steps of `fista`, plus one
for each variable, as measured on logistic losses of 8 to 128. A quadratic takes half."""
HEAD_START = 4
"""The factor by which `fista` may lag, since its first steps only search for their length."""
FREE_TRIES = 2
"""Newton steps in a row whose gain the values cannot show, as the last ones of any solve. From then
on the wait for the next doubles."""
SPACING = 64
"""The wait is at least one in this many of the steps so far, which bounds the cost of a failure."""


def required_rate(variables: int, is_quadratic: bool) -> float:
    """The factor on the residual with which a step of `fista` keeps up with Newton's method."""
    return FALL ** ((2 if is_quadratic else 1) / (OVERHEAD + variables))


class Schedule(NamedTuple):
    """The steps so far, and the count at which the next Newton step may come.

    Attributes:
        pace: The residual that `fista` had to reach alone, or 0 once it has failed to.
        idle: Newton steps in a row that gained nothing.
    """

    steps: Scalar = 0
    due: Scalar = 0
    pace: Scalar = jnp.inf
    idle: Scalar = 0

    @property
    def is_due(self) -> Scalar:
        return (self.pace == 0) & (self.steps >= self.due)

    def after_fista(self, report: Report, rate: float) -> Schedule:
        pace = jnp.where(self.pace == jnp.inf, HEAD_START * report.residual, rate * self.pace)
        new = self._replace(steps=self.steps + 1, pace=jnp.where(report.residual > pace, 0, pace))
        return tree.where(report.accepted, new, self)

    def after_newton(self, has_gained: Scalar) -> Schedule:
        idle = jnp.where(has_gained, 0, self.idle + 1)
        wait = jnp.maximum(2 ** jnp.maximum(idle - FREE_TRIES, 0), self.steps // SPACING)
        return self._replace(due=self.steps + wait, idle=idle)


NEVER = Schedule(due=2**31 - 1)
