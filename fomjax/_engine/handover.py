"""Handing the instances that a fast method has not finished on to a robust one.

The second method starts again from x₀, since the first may have run away. Only those instances pay
for it. The optimality condition is the problem's, so derivatives still come from the first method.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fomjax._base import checks, control, tree
from fomjax._base.node import Node
from fomjax._engine import accuracy, loop
from fomjax._engine.batching import schedule
from fomjax._engine.batching.batch import Batch
from fomjax._engine.loop import Problem
from fomjax._engine.method import Method
from fomjax._engine.solution import Outcome, Status
from fomjax._tracing.capture import Layout, call_compiled, traced_once

_DECIDED = (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)


class Finisher(Node):
    """A second method for the same problem, whose x and dual mean what the first one's do.

    Attributes:
        after: The most steps that the first method takes. The rest of `max_iter` is the second's.
    """

    _static: ClassVar = ("after",)

    def __init__(self, method: Method, after: int) -> None:
        self.method, self.after = checks.frozen(method), after


def run(problem: Problem) -> Outcome:
    """Solve by the problem's method, and then by its finisher if it has one."""
    if problem.finisher is None:
        return cast(Outcome, call_compiled(schedule.run, problem))
    return finish(problem, run(first_leg(problem, problem.finisher.after)))


def first_leg(problem: Problem, steps: int) -> Problem:
    options = dataclasses.replace(problem.options, max_iter=steps)
    return problem._replace(options=options, finisher=None)


def is_unfinished(outcome: Outcome, tol: Array) -> Array:
    is_near = (outcome.status == int(Status.STALLED)) & (accuracy.as_residual(outcome.error) <= tol)
    return ~(_is_decided(outcome) | is_near)


def may_need_finisher(outcome: Outcome, tol: Array) -> bool:
    """False only if it is known now that the solve is finished, which saves a compilation."""
    if not checks.is_concrete(outcome.status, tol):
        return True
    status, error = jax.device_get((outcome.status, outcome.error))
    if status == Status.STALLED:
        return bool(accuracy.as_residual(error) > tol)
    return status not in _DECIDED


def with_whole_history(outcome: Outcome, max_iter: int) -> Outcome:
    pad = lambda h: jnp.pad(h, (0, max_iter - h.size), constant_values=jnp.nan)
    return dataclasses.replace(outcome, history=jax.tree.map(pad, outcome.history))


def finish(problem: Problem, first: Outcome) -> Outcome:
    """The outcome of the first leg, or a better one from the finisher."""
    first = with_whole_history(first, problem.options.max_iter)
    if not may_need_finisher(first, problem.tol):
        return first
    return call_compiled(_finish, (problem._replace(warm_state=None), first))


def _is_decided(outcome: Outcome) -> Array:
    return jnp.any(jnp.stack([outcome.status == int(status) for status in _DECIDED]), 0)


@traced_once
def _second_leg(problem: Problem, first: Outcome) -> Outcome:
    finisher, steps = problem.finisher, first.iterations
    options = dataclasses.replace(
        problem.options, max_iter=problem.options.max_iter - finisher.after, progress=False
    )
    second = loop.run(Problem(finisher.method, problem.x0, None, problem.tol, options, None, steps))
    dual, split = (first.dual and second.dual), (first.split and second.split)
    state = problem.method.adopt(first.state, second.x, dual)
    adopted = dataclasses.replace(second, dual=dual, split=split, state=state, history=None)

    has_failed = (first.status == int(Status.NON_FINITE)) & (second.status <= int(Status.STALLED))
    is_better = _is_decided(second) | (second.error < first.error) | has_failed
    own = dataclasses.replace(first, history=None)
    best = tree.where(is_better, tree.cast_like(adopted, own), own)
    append = lambda old, new: lax.dynamic_update_slice(old, new, (steps,))
    history = jax.tree.map(append, first.history, second.history)
    return dataclasses.replace(best, iterations=steps + second.iterations, history=history)


def _if_unfinished(problem: Problem, first: Outcome) -> Outcome:
    needed = is_unfinished(first, problem.tol)
    return control.lazy_cond(needed, lambda first: _second_leg(problem, first), first)


def _finish(layout: Layout, leaves: list[Any]) -> Outcome:
    return _batchable(Batch(layout))(leaves)


def _batchable(batch: Batch) -> Callable[[list[Any]], Outcome]:
    @custom_vmap
    @control.full_precision()
    def finish_all(leaves: list[Any]) -> Outcome:
        together = lambda: batch.map(lambda both: _if_unfinished(*both), leaves)
        if not batch.sizes or batch.is_symbolic or not batch.count or not batch.can_index(leaves):
            return together()
        return lax.platform_dependent(cpu=lambda: _in_turn(batch, leaves), default=together)

    @finish_all.def_vmap
    def add_level(size: int, mapped: Sequence[Any], leaves: list[Any]) -> tuple[Outcome, Any]:
        outcome = _batchable(batch.within(size, mapped[0]))(leaves)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return finish_all


def _in_turn(batch: Batch, leaves: list[Any]) -> Outcome:
    """The unfinished instances alone, one at a time."""
    outcomes, waiting = batch.map(
        lambda both: (both[1], is_unfinished(both[1], both[0].tol)), leaves
    )

    def finish_next(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        outcomes, waiting = carry
        instance = jnp.argmax(waiting.ravel()).astype(jnp.int32)
        finished = _second_leg(*batch.layout.unpack(batch.pick(leaves, instance)))
        index = jnp.unravel_index(instance, batch.sizes)
        store = lambda table, entry: table.at[index].set(entry)
        return jax.tree.map(store, outcomes, finished), store(waiting, False)

    return control.while_loop(lambda carry: jnp.any(carry[1]), finish_next, (outcomes, waiting))[0]
