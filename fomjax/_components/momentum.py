"""FISTA's momentum (Beck and Teboulle, 2009), for every method that has it:

t⁺ = (1 + √(1 + 4t²))/2,   y = x + ((t − 1)/t⁺)(x − x⁻).
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.tree import Scalar
from fomjax._components.line_search import Search, SearchResult
from fomjax._engine.method import RUNNING
from fomjax._engine.solution import Status

T = TypeVar("T")


class Momentum(NamedTuple):
    """The next extrapolation is y = x + (numerator/t⁺)(x − x_prev).

    Attributes:
        t: The paper's t_k, or 0 before the first step and after a restart.
        step: The length of the last accepted step.
    """

    t: Array
    numerator: Array
    step: Array

    @classmethod
    def none(cls, step: Array) -> Momentum:
        return cls(jnp.zeros_like(step), jnp.zeros_like(step), step)

    @classmethod
    def after_move(cls, t: Array, step: Array) -> Momentum:
        return cls(t, t - 1, step)

    @classmethod
    def after_pass(cls, t: Array, step: Array) -> Momentum:
        """For a monotone method that kept x. The point that it passed over stands for x_prev."""
        return cls(t, -t, step)

    def coefficients(self, step: Array) -> tuple[Array, Array]:
        """t⁺, and the factor on x − x_prev."""
        # The ratio keeps the rate when steps may grow (Scheinberg, Goldfarb and Bai, 2014).
        ratio = lax.stop_gradient(self.step / step)
        t = (1 + jnp.sqrt(1 + 4 * ratio * self.t**2)) / 2
        return t, self.numerator / t

    def reset(self, condition: Scalar) -> Momentum:
        t, numerator = (jnp.where(condition, 0, v) for v in (self.t, self.numerator))
        return Momentum(t, numerator, self.step)


def extrapolate(x: T, x_prev: T, beta: Scalar) -> T:
    return jax.tree.map(lambda new, old: new + beta * (new - old), x, x_prev)


def unless_undefined(
    result: SearchResult, before: Search, defined: Array, has_momentum: Scalar
) -> SearchResult:
    """Reject a trial from outside the domain. If momentum led there, the next goes without it."""
    status = jnp.where(has_momentum, RUNNING, int(Status.NON_FINITE))
    return tree.where(defined, result, SearchResult(False, status, before))
