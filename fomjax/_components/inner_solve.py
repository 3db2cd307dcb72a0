"""A solve inside one step of another method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import control, tree
from fomjax._base.tree import Scalar
from fomjax._components.line_search import SearchResult
from fomjax._engine.method import RUNNING, Report
from fomjax._engine.solution import Status


class InnerSolve(NamedTuple):
    """A state, the steps accepted and tried, and `RUNNING` or the `Status` that it ended with."""

    state: Any
    steps: Array
    trials: Array
    status: Array


def inner_solve(
    trial: Callable[[Any], tuple[Any, Report | SearchResult, Scalar]],
    start: Any,
    max_steps: int,
    max_trials: int,
    reversible: bool = False,
) -> InnerSolve:
    """Repeat `trial`, which gives the next state, how the trial went, and whether that will do.

    `reversible` asks for a loop of fixed length, which can be differentiated in reverse.
    """

    def advance(old: InnerSolve) -> InnerSolve:
        state, result, is_good = trial(old.state)
        steps, trials = old.steps + result.accepted, old.trials + 1
        goes_on = (steps < max_steps) & (trials < max_trials)
        status = jnp.where(goes_on, RUNNING, int(Status.MAX_ITER))
        status = jnp.where(result.accepted & is_good, int(Status.CONVERGED), status)
        status = jnp.where(result.status == RUNNING, status, result.status)
        return tree.cast_like(InnerSolve(state, steps, trials, status), old)

    first = InnerSolve(start, jnp.int32(0), jnp.int32(0), jnp.int32(RUNNING))
    if not reversible:
        return control.while_loop(lambda old: old.status == RUNNING, advance, first)
    masked = lambda old: (tree.where(old.status == RUNNING, advance(old), old), None)
    return control.scan(masked, first, max_trials)[0]
