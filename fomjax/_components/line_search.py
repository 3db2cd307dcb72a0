"""Step lengths: a fixed one, or backtracking with one trial for each trip of the loop."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import checks, tree
from fomjax._base.node import Node
from fomjax._base.scalars import round_down
from fomjax._base.tree import Scalar
from fomjax._engine import options
from fomjax._engine.method import RUNNING
from fomjax._engine.solution import Status
from fomjax._oracles.smooth import Bend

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
        settled: Whether the first rough search for the order of magnitude is over.
        rejections: Rejected trials in a row.
        disputes: Rejections that the gradients would have accepted, since the values last agreed.
    """

    step: Array
    settled: Array
    rejections: Array
    disputes: Array


class Trial(NamedTuple):
    """A step from y to z, as the search sees it.

    Attributes:
        bend: How f curved along it.
        move: ‖z − y‖.
        size: ‖z‖.
        pull: t‖∇f(y)‖, the move that the gradient alone would make.
    """

    bend: Bend
    move: Array
    size: Array
    pull: Array


class Verdict(NamedTuple):
    accepted: Scalar
    status: Scalar
    search: Search


class Fixed(Node):
    """The same step each time."""

    descends = np.False_
    is_free = False

    def __init__(self, step: Scalar) -> None:
        self.step = step

    def start(self, estimate: Array, earlier: Search | None) -> Search:
        return Search(self.step, jnp.bool_(True), jnp.int32(0), jnp.int32(0))

    def judge(self, search: Search, trial: Trial, supplied: bool) -> Verdict:
        finite = jnp.isfinite(trial.bend.by_values + trial.bend.by_slopes + trial.move)
        return Verdict(finite, jnp.where(finite, RUNNING, int(Status.NON_FINITE)), search)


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

    def start(self, estimate: Array, earlier: Search | None) -> Search:
        """Begin at the user's step, or at the estimate, or where an earlier search stood."""
        if earlier is not None:
            step, settled = earlier.step, earlier.settled
        elif self.initial is None:
            step, settled = round_down(estimate), jnp.bool_(False)
        else:
            step, settled = self.initial, jnp.bool_(True)
        step = jnp.where(jnp.isnan(self.shrink + self.grow), jnp.nan, step)
        return Search(step, settled, jnp.int32(0), jnp.int32(0))

    def judge(self, search: Search, trial: Trial, supplied: bool) -> Verdict:
        bend, move, size, pull = lax.stop_gradient(trial)
        eps, t = tree.epsilon(move), search.step
        allowed = move * (move / (2 * t))
        # Values resolve a step only down to about √eps. Below that the gradients decide, and a
        # step that is itself a rounding error says nothing about f.
        resolved = allowed > 64 * eps * (bend.magnitude + size * (size / t))
        negligible = move <= 4 * eps * size
        slopes_agree = bend.by_slopes <= allowed * (1 + 64 * eps)
        values_agree = bend.by_values <= allowed * (1 + 64 * eps) + 4 * eps * bend.magnitude
        finite = jnp.isfinite(bend.by_values + bend.by_slopes + allowed)
        accepted = finite & jnp.where(resolved, values_agree, slopes_agree | negligible)

        # A step that dwarfs x would round x away, and one that moves nothing has no reason to grow.
        useful = move + jnp.where(pull > 0, eps * size, 0) > 8 * eps * pull
        grow, shrink, settled = self.grow, self.shrink, search.settled
        if self.initial is None:
            strain = jnp.where(resolved, bend.by_values, bend.by_slopes) / allowed  # t·curvature
            slack = ~settled & ~(strain > 1 / 8)
            grow = jnp.where(slack & (grow > 1), jnp.where(strain > 1 / 64, 4, 16), grow)
            shrink = jnp.where(finite & (strain < 16), shrink, jnp.minimum(shrink, 1 / 8))
            settled = settled | (accepted & (~slack | (search.rejections > 0)))
        step = t * jnp.where(accepted, jnp.where(useful, grow, 1), shrink)

        rejections = jnp.where(accepted, 0, search.rejections + 1)
        failed = ~(step > jnp.finfo(move.dtype).tiny)
        disputes = search.disputes
        if supplied:
            disputed = finite & ~accepted & slopes_agree
            disputes = jnp.where(accepted & resolved, 0, disputes + disputed)
            # A wrong gradient drives the step down to where the values cannot object.
            failed |= disputes >= jnp.where(accepted, 8, 200)
        status = jnp.where(failed, int(Status.LINE_SEARCH_FAILED), RUNNING)
        return Verdict(accepted & ~failed, status, Search(step, settled, rejections, disputes))


StepRule = Fixed | Adaptive


def step_rule(step: Any, dtype: Any) -> StepRule:
    """The rule for a solver's `step` argument."""
    if step is None or isinstance(step, Backtracking):
        return Adaptive(**(step or Backtracking())._numbers(dtype))
    if isinstance(step, str) or callable(step):
        raise TypeError(f"step must be a positive number or a fomjax.Backtracking(), got {step!r}")
    return Fixed(options.positive(step, "step", dtype))
