"""Handing the instances that a fast method has not finished on to a robust one.

The second method starts again from x₀, since the first may have run away. Only those instances pay
for it. The optimality condition is the problem's, so derivatives still come from the first method.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, tree
from fomjax._base.node import Node
from fomjax._base.tree import Vector
from fomjax._engine import accuracy, loop
from fomjax._engine.batching import platforms, schedule
from fomjax._engine.batching.batch import Batch
from fomjax._engine.cpu import fusion
from fomjax._engine.loop import Problem
from fomjax._engine.method import Method
from fomjax._engine.solution import Outcome, Status
from fomjax._tracing.capture import Layout, call_compiled, traced_once
from fomjax._tracing.deferred import can_defer

LARGEST_GROUP = 256
"""The instances that an accelerator finishes at once. Few should need it. Not measured."""
MATRICES = 4
"""A Newton step holds about so many copies of the Hessian and of the map as a matrix."""

_DECIDED = (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)


class Plan(NamedTuple):
    """A finisher that has not been built yet: its name, its builder, and `Finisher.after`."""

    name: str
    build: Callable[[Vector], Method]
    after: int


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
    return _is_short(outcome.status, outcome.error, tol)


def may_need_finisher(outcome: Outcome, tol: Array) -> bool:
    """False only if it is known now that the solve is finished, which saves a compilation."""
    if not checks.is_concrete(outcome.status, tol):
        return True
    return bool(_is_short(*jax.device_get((outcome.status, outcome.error, tol))))


def _is_short(status: Any, error: Any, tol: Any) -> Any:
    is_near = (status == int(Status.STALLED)) & (accuracy.as_residual(error) <= tol)
    return ~(_is_decided(status) | is_near)


def _is_decided(status: Any) -> Any:
    return functools.reduce(operator.or_, (status == int(code) for code in _DECIDED))


def with_whole_history(outcome: Outcome, max_iter: int) -> Outcome:
    pad = lambda h: jnp.pad(h, (0, max_iter - h.size), constant_values=jnp.nan)
    return dataclasses.replace(outcome, history=jax.tree.map(pad, outcome.history))


def finish(problem: Problem, first: Outcome) -> Outcome:
    """The outcome of the first leg, or a better one from the finisher."""
    first = with_whole_history(first, problem.options.max_iter)
    if not may_need_finisher(first, problem.tol):
        return first
    return call_compiled(_finish, (problem._replace(warm_state=None), first))


@traced_once
def _second_leg(problem: Problem, first: Outcome) -> Outcome:
    finisher, steps = problem.finisher, first.iterations
    options = dataclasses.replace(
        problem.options, max_iter=problem.options.max_iter - finisher.after, progress=False
    )
    second = loop.run(Problem(finisher.method, problem.x0, None, problem.tol, options, None, steps))
    dual = first.dual and second.dual
    state = problem.method.adopt(first.state, second.x, dual)
    split = first.split and (second.split or problem.method.split(second.x, dual, state))
    adopted = dataclasses.replace(second, dual=dual, split=split, state=state, history=None)

    has_failed = (first.status == int(Status.NON_FINITE)) & (second.status <= int(Status.STALLED))
    is_better = _is_decided(second.status) | (second.error < first.error) | has_failed
    own = dataclasses.replace(first, history=None)
    best = tree.where(is_better, tree.cast_like(adopted, own), own)
    append = lambda old, new: lax.dynamic_update_slice(old, new, (steps,))
    history = jax.tree.map(append, first.history, second.history)
    return dataclasses.replace(best, iterations=steps + second.iterations, history=history)


def _finish(layout: Layout, leaves: list[Any]) -> Outcome:
    problem, first = data = layout.unpack(leaves)
    types = (
        jax.tree.map(jax.typeof, first) if can_defer(data) and problem.options.is_quiet else None
    )
    return platforms.dispatch(data, types, cpu=_on_cpu, accelerator=_on_accelerator)


def _on_cpu(batch: Batch, leaves: list[Any]) -> Outcome:
    if batch.is_symbolic or not batch.count or not batch.can_index(leaves):
        return _together(batch, leaves)
    lay_out = functools.partial(_in_turn if batch.sizes else _alone, batch)
    return _if_any(batch, leaves, lambda: fusion.fused(lay_out, leaves))


def _on_accelerator(batch: Batch, leaves: list[Any]) -> Outcome:
    if batch.is_symbolic or not batch.count or not batch.can_index(leaves):
        return _together(batch, leaves)
    return _if_any(batch, leaves, lambda: (_in_groups if batch.sizes else _alone)(batch, leaves))


def _if_any(batch: Batch, leaves: list[Any], finish_all: Callable[[], Outcome]) -> Outcome:
    """It takes a true branch: XLA moves out of a loop whatever work the instances share."""
    outcomes, waiting = _table(batch, leaves)
    return lax.cond(jnp.any(waiting), finish_all, lambda: outcomes)


def _alone(batch: Batch, leaves: list[Any]) -> Outcome:
    return _second_leg(*batch.layout.unpack(leaves))


def _together(batch: Batch, leaves: list[Any]) -> Outcome:
    def if_unfinished(both: tuple[Problem, Outcome]) -> Outcome:
        needed = is_unfinished(both[1], both[0].tol)
        return control.lazy_cond(needed, lambda _: _leg_if(both, needed), both[1])

    return batch.map(if_unfinished, leaves)


def _leg_if(both: tuple[Problem, Outcome], needed: Array) -> Outcome:
    """With a `tol` of NaN, a lane that is not needed takes no step and calls no callback."""
    problem, first = both
    return _second_leg(problem._replace(tol=jnp.where(needed, problem.tol, jnp.nan)), first)


def _table(batch: Batch, leaves: list[Any]) -> tuple[Outcome, Array]:
    """The first outcomes, and which of them are unfinished."""
    return batch.map(lambda both: (both[1], is_unfinished(both[1], both[0].tol)), leaves)


def _until_none_waits(finish_next: Callable[..., Any], table: tuple[Outcome, Array]) -> Outcome:
    return control.while_loop(lambda table: jnp.any(table[1]), finish_next, table)[0]


def _in_turn(batch: Batch, leaves: list[Any]) -> Outcome:
    """The unfinished instances alone, one at a time."""

    def finish_next(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        outcomes, waiting = carry
        instance = jnp.argmax(waiting.ravel()).astype(jnp.int32)
        finished = _second_leg(*batch.layout.unpack(batch.pick(leaves, instance)))
        index = batch.index(instance)
        store = lambda table, entry: table.at[index].set(entry)
        return jax.tree.map(store, outcomes, finished), store(waiting, False)

    return _until_none_waits(finish_next, _table(batch, leaves))


def _in_groups(batch: Batch, leaves: list[Any]) -> Outcome:
    """The unfinished instances alone, as many at a time as fit an accelerator's memory."""
    count, (problem, first) = batch.count, batch.layout.unpack(batch.pick(leaves, jnp.int32(0)))
    size = tree.size(problem.x0)
    entries = MATRICES * size * (size + tree.size(first.dual))
    fitting = schedule.DEVICE_BYTES // max(entries * problem.tol.dtype.itemsize, 1)
    width = max(min(fitting, count, LARGEST_GROUP), 1)

    def finish_next(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        outcomes, waiting = carry
        is_wanted, instances = lax.top_k(waiting.ravel().astype(jnp.float32), width)
        group, data = batch.select(leaves, instances)
        finished = group.map(_leg_if, data, is_wanted > 0)
        outermost, *inner = batch.index(instances)
        index = jnp.where(is_wanted > 0, outermost, batch.sizes[0]), *inner
        store = lambda table, entries: table.at[index].set(entries, mode="drop")
        return jax.tree.map(store, outcomes, finished), store(waiting, False)

    return _until_none_waits(finish_next, _table(batch, leaves))
