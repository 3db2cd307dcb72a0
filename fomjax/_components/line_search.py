"""Step lengths: a fixed one, or backtracking with one trial for each pass of the loop.

The test is Beck and Teboulle's (2009), and the step may also grow (Nesterov, 2013). Close to a
solution, gradients stand in for the values, which cancel (Becker, Candès and Grant, 2011).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import checks, tree
from fomjax._base.node import Node
from fomjax._base.scalars import LONG_SUM_ROUNDING, ROUNDING, round_down
from fomjax._base.tree import Scalar
from fomjax._engine import options
from fomjax._engine.method import RUNNING
from fomjax._engine.solution import Status
from fomjax._oracles.smooth import Curvature

SHORT, FAR_TOO_SHORT, FAR_TOO_LONG = 1 / 8, 1 / 64, 16
"""Levels of step times curvature, which is 1 at the longest step that is accepted."""
JUMP, LONG_JUMP, DROP = 4, 16, 1 / 8
"""The factors on a step at those levels, while it is not yet bracketed. None can overshoot."""
DWARFS = 8
"""In units of ε: the share of the gradient's move that the prox must leave, for a step to grow."""
FEW_MISMATCHES, MANY_MISMATCHES = 8, 200
"""Rounding causes a few mismatches of a right gradient. A very steep start causes many."""

_RANGES = {
    "initial": (lambda v: (v > 0) & (v < np.inf), "positive and finite"),
    "shrink": (lambda v: (v > 0) & (v < 1), "between 0 and 1"),
    "grow": (lambda v: (v >= 1) & (v < np.inf), "finite and at least 1"),
}


class Backtracking(Node):
    """A search for a step t with f(z) ≤ f(y) + ⟨∇f(y), z − y⟩ + ‖z − y‖²/(2t). It is a pytree.

    Args:
        initial: The first step to try. By default it is estimated from f, and the search may
            then jump to the curvature that it observes.
        shrink: The factor on the step after a rejected trial, between 0 and 1.
        grow: The factor on the step after an accepted trial, at least 1.

    Example:
        >>> textbook = fom.Backtracking(initial=1.0, shrink=0.5, grow=1.0)
        >>> print(fom.fista(lambda x: 3 * (x - 1) ** 2, None, 0.0, step=textbook).x.round(6))
        1.0
    """

    def __init__(
        self, initial: Scalar | None = None, shrink: Scalar = 0.5, grow: Scalar = 1.1
    ) -> None:
        self.initial, self.shrink, self.grow = initial, shrink, grow
        self._numbers(np.result_type(float) if checks.is_concrete(self) else float)

    def _numbers(self, dtype: Any) -> dict[str, Any]:
        return {
            name: options.number(getattr(self, name), name, dtype, *_RANGES[name])
            for name in _RANGES
            if name != "initial" or self.initial is not None
        }

    def __repr__(self) -> str:
        return f"Backtracking(initial={self.initial}, shrink={self.shrink}, grow={self.grow})"


class Search(NamedTuple):
    """Where a search stands.

    Attributes:
        step: The length to try next.
        bracketed: Whether the first rough search for the order of magnitude is over.
        rejections: Rejected trials in a row.
        gradient_mismatches: Rejections that the gradients would have accepted, since the values
            last agreed.
    """

    step: Array
    bracketed: Array
    rejections: Array
    gradient_mismatches: Array


class Trial(NamedTuple):
    """A step from y to z: how f curved along it, ‖z − y‖, ‖z‖ and t‖∇f(y)‖."""

    curvature: Curvature
    step_norm: Array
    x_norm: Array
    gradient_step_norm: Array


class SearchResult(NamedTuple):
    accepted: Scalar
    status: Scalar
    search: Search


class Fixed(Node):
    """The same step each time."""

    descends = np.False_
    is_free = False
    largest_growth = 1.0

    def __init__(self, step: Scalar) -> None:
        self.step = step

    def start(self, estimate: Array, earlier: Search | None = None) -> Search:
        return Search(self.step, jnp.bool_(True), jnp.int32(0), jnp.int32(0))

    def accept(self, search: Search, trial: Trial, supplied: bool) -> SearchResult:
        finite = jnp.isfinite(trial.curvature.bregman + trial.curvature.secant + trial.step_norm)
        return SearchResult(finite, jnp.where(finite, RUNNING, int(Status.NON_FINITE)), search)


class Adaptive(Node):
    """Backtracking, with its numbers checked and in the solve's precision."""

    descends = np.True_
    """Whether a step without momentum is sure to lower the objective."""

    def __init__(self, shrink: Scalar, grow: Scalar, initial: Scalar | None = None) -> None:
        self.initial, self.shrink, self.grow = initial, shrink, grow

    @property
    def is_free(self) -> bool:
        """Whether the user gave no length, which would refer to the user's own units."""
        return self.initial is None

    @property
    def largest_growth(self) -> Scalar:
        return jnp.maximum(self.grow, LONG_JUMP if self.is_free else 1)

    def start(self, estimate: Array, earlier: Search | None = None) -> Search:
        """Begin at the user's step, or at the estimate, or where an earlier search stood."""
        if earlier is not None:
            step, bracketed = earlier.step, earlier.bracketed
        elif self.initial is None:
            step, bracketed = round_down(estimate), jnp.bool_(False)
        else:
            step, bracketed = self.initial, jnp.bool_(True)
        step = jnp.where(jnp.isnan(self.shrink + self.grow), jnp.nan, step)
        return Search(step, bracketed, jnp.int32(0), jnp.int32(0))

    def accept(self, search: Search, trial: Trial, supplied: bool) -> SearchResult:
        """`supplied` says that the gradient is the user's, and so may be wrong."""
        (bregman, secant, magnitude), step_norm, x_norm, gradient_step = lax.stop_gradient(trial)
        eps, t = tree.epsilon(step_norm), search.step
        allowed, rounding = step_norm * (step_norm / (2 * t)), LONG_SUM_ROUNDING * eps
        # Values resolve a step only down to about √eps. Below that the gradients decide, and a
        # step that is itself a rounding error says nothing about f.
        resolved = allowed > rounding * (magnitude + x_norm * (x_norm / t))
        negligible = step_norm <= ROUNDING * eps * x_norm
        gradients_agree = secant <= allowed * (1 + rounding)
        values_agree = bregman <= allowed * (1 + rounding) + ROUNDING * eps * magnitude
        finite = jnp.isfinite(bregman + secant + allowed)
        accepted = finite & jnp.where(resolved, values_agree, gradients_agree | negligible)

        # A step that dwarfs x would round x away, and one that moves nothing has no reason to grow.
        moved = step_norm + jnp.where(gradient_step > 0, eps * x_norm, 0)
        may_grow = moved > DWARFS * eps * gradient_step
        grow, shrink, bracketed = self.grow, self.shrink, search.bracketed
        if self.initial is None:
            step_times_curvature = jnp.where(resolved, bregman, secant) / allowed
            short = ~bracketed & ~(step_times_curvature > SHORT)
            jump = jnp.where(step_times_curvature > FAR_TOO_SHORT, JUMP, LONG_JUMP)
            grow = jnp.where(short & (grow > 1), jump, grow)
            is_near = finite & (step_times_curvature < FAR_TOO_LONG)
            shrink = jnp.where(is_near, shrink, jnp.minimum(shrink, DROP))
            bracketed = bracketed | (accepted & (~short | (search.rejections > 0)))
        step = t * jnp.where(accepted, jnp.where(may_grow, grow, 1), shrink)

        rejections = jnp.where(accepted, 0, search.rejections + 1)
        failed, mismatches = ~(step > jnp.finfo(step_norm.dtype).tiny), search.gradient_mismatches
        if supplied:  # a wrong gradient drives the step down to where the values cannot object
            mismatches += finite & ~accepted & gradients_agree
            mismatches = jnp.where(accepted & resolved, 0, mismatches)
            failed |= mismatches >= jnp.where(accepted, FEW_MISMATCHES, MANY_MISMATCHES)
        status = jnp.where(failed, int(Status.LINE_SEARCH_FAILED), RUNNING)
        search = Search(step, bracketed, rejections, mismatches)
        return SearchResult(accepted & ~failed, status, search)


StepRule = Fixed | Adaptive


def step_rule(step: Any, dtype: Any) -> StepRule:
    """The rule for a solver's `step` argument."""
    if step is None or isinstance(step, Backtracking):
        return Adaptive(**(step or Backtracking())._numbers(dtype))
    if isinstance(step, str) or callable(step):
        raise TypeError(f"step must be a positive number or a fomjax.Backtracking(), got {step!r}")
    return Fixed(options.positive(step, "step", dtype))
