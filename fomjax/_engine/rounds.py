"""Several trials for each test of the loop. An accelerator waits for the host at every such test.

The trials of a round have no branches, and those after an instance's end are undone. A trial that
needs a costly `lazy_cond` is undone too, and taken in full at the start of the next round. So each
instance takes the very steps that it would take one at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from fomjax._base import control, tree
from fomjax._engine import loop
from fomjax._engine.loop import Carry, Problem
from fomjax._tracing.branches import Branchless
from fomjax._tracing.capture import traced_once

TRIALS = 8
"""In a round. Refilling a pool costs about one trial, and a finished lane idles for half a round.
A wait for the host should cost no more, but that is not measured."""


def masked_trial(problem: Problem, carry: Carry) -> Carry:
    """A trial, unless the solve has ended."""
    return loop.keep_if_ended(carry, loop.traced_trial(problem, carry)[0])


def _repeat(step: Callable[[Carry], Carry], carry: Carry, count: int) -> Carry:
    return control.scan(lambda carry: (step(carry), None), carry, count)[0]


@traced_once
def advance(problem: Problem, start: Carry) -> Carry:
    """A round, or one trial if that holds a loop, a factorisation or a call to the host."""
    return _round(problem, start) or masked_trial(problem, start)


@traced_once
def advance_in_pool(problem: Problem, start: Carry) -> Carry:
    """A round, of whatever trials."""
    return _round(problem, start) or _repeat(lambda c: masked_trial(problem, c), start, TRIALS)


def _round(problem: Problem, start: Carry) -> Carry | None:
    step = Branchless(jax.make_jaxpr(lambda carry: loop.traced_trial(problem, carry)[0])(start))
    if step.work == math.inf:
        return None

    def trial(old: Carry, in_full: bool = False) -> Carry:
        leaves, structure = jax.tree.flatten(old)
        leaves, is_void = step.run(leaves, in_full=in_full)
        new = loop.keep_if_ended(old, jax.tree.unflatten(structure, leaves))
        slot = jnp.where(is_void & old.running, old.iterations, problem.options.max_iter)
        history = jax.tree.map(lambda h: h.at[slot].set(jnp.nan, mode="drop"), new.history)
        return tree.where(is_void, old._replace(history=history), new._replace(history=history))

    if step.costly:
        return _repeat(trial, trial(start, in_full=True), TRIALS - 1)
    return _repeat(trial, start, TRIALS)
