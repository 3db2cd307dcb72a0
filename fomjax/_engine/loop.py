"""One solve: its start, one trial of its loop, and its end. The stopping rules live here."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import control, shapes, tree
from fomjax._base.tree import Scalar, Vector
from fomjax._engine import accuracy, progress
from fomjax._engine.cpu.packing import Packer
from fomjax._engine.method import RUNNING, Method, Report
from fomjax._engine.options import Options
from fomjax._engine.solution import History, Outcome, Status
from fomjax._tracing.capture import traced_once

NEAR_ROUNDING = 100
"""A solve may stall once its residual is within this factor of its rounding error, which is only
an estimate."""
PATIENCE, PATIENCE_SHARE, FALL = 40, 4, 0.99
"""It does when the residual has not fallen by this factor for so many steps, plus one in this many
of all steps, since momentum makes it swing ever more slowly. Tuned on the stress run."""

MAX_REJECTIONS = 5_000
"""Rejected trials in a row, so that no solve can hang. Shrinking by 0.9 crosses 1e200 in fewer."""

UNCERTIFIED = -2
"""The status of a solve that would end, until its certificate has been judged."""
RETRY = 16
"""After a certificate fails, the next waits until the steps have grown by one part in this."""


class Problem(NamedTuple):
    """What the engine is asked to solve.

    Attributes:
        finisher: A `handover.Finisher`, or None.
        steps_before: Those of an earlier method on this problem, from which a callback counts on.
    """

    method: Method
    x0: Vector
    warm_state: Any
    tol: Array
    options: Options
    finisher: Any = None
    steps_before: Array | None = None


class Carry(NamedTuple):
    """A solve between two trials.

    Attributes:
        least_at: The step at which the residual last fell to a new least.
        stalled: Whether the residual has stopped falling, near its rounding level.
        next_certificate: The first step at which the solve may ask to end again.
        error: The relative error that the last certificate gave.
    """

    state: Any
    status: Array
    history: History | None
    residual: Array
    least_residual: Array
    error: Array
    iterations: Scalar = 0
    rejections: Scalar = 0
    least_at: Scalar = 0
    stalled: Scalar = False
    next_certificate: Scalar = 0

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def uncertified(self) -> Array:
        return self.status == UNCERTIFIED


def begin(problem: Problem) -> Carry:
    method, x0, warm_state, tol, options, *_ = problem
    state = method.init(x0, None if warm_state is None else _fit_warm_state(problem))
    unknown = jnp.full((), jnp.inf, tol.dtype)
    blank = jnp.full(options.max_iter, jnp.nan, tol.dtype) if options.history else None
    history = None if blank is None else History(blank, blank, blank)
    status = jnp.where(jnp.isnan(tol), jnp.int32(Status.NON_FINITE), RUNNING)
    carry = Carry(state, status, history, residual=unknown, least_residual=unknown, error=unknown)
    carry = jax.tree.map(lambda leaf: _firm(leaf, tol.dtype), carry)
    return control.vary(carry, control.varying_axes(x0))


def _firm(leaf: Any, dtype: Any) -> Array:
    """A strongly typed array. Python numbers take the solve's precision, or int32."""
    kind = jax.typeof(leaf)
    if kind.weak_type:
        return jnp.asarray(leaf, {"f": dtype, "i": jnp.int32}.get(kind.dtype.kind, kind.dtype))
    return jnp.asarray(leaf)


def _fit_warm_state(problem: Problem) -> Any:
    method, warm_state = problem.method, problem.warm_state
    fresh = jax.eval_shape(lambda p: end(p, begin(p)).state, problem._replace(warm_state=None))
    if type(warm_state) is not type(fresh):
        kind = "an array" if isinstance(warm_state, jax.Array) else type(warm_state).__name__
        raise TypeError(
            f"state must be the .state of an earlier {method.name} solution, got {kind}"
        )
    if not shapes.are_same(warm_state, fresh):
        held, needed = _array_shapes(warm_state), _array_shapes(fresh)
        cause = f"arrays of shapes {held} where this one needs {needed}"
        is_batched = all(leaf.ndim for leaf in jax.tree.leaves(warm_state))
        raise ValueError(
            f"state comes from a problem of other shapes: x0 has shape "
            f"{shapes.of(problem.x0.tree)}, and the state holds "
            + ("pytrees of another structure" if held == needed else cause)
            + (". Map a batched state with vmap" if is_batched else "")
        )
    return tree.cast_like(warm_state, fresh)


def _array_shapes(state: Any) -> list[tuple[int, ...]]:
    return list(dict.fromkeys(leaf.shape for leaf in jax.tree.leaves(state) if leaf.shape))


def certified_trial(problem: Problem, carry: Carry) -> tuple[Carry, Report]:
    """One trial step, and the verdict if the solve would end there."""
    carry, report = trial(problem, carry)
    fixed, frozen = jax.lax.stop_gradient((problem, carry))
    bare = lambda carry: carry._replace(state=None, history=None)
    certify_all = lambda c: bare(traced_certify(fixed, c._replace(state=frozen.state)))
    certified = control.lazy_cond(carry.uncertified, certify_all, bare(frozen))
    return certified._replace(state=carry.state, history=carry.history), report


def trial(problem: Problem, carry: Carry) -> tuple[Carry, Report]:
    """One trial step, which may leave the solve `UNCERTIFIED`."""
    state, report = problem.method.step(carry.state)
    accepted = report.accepted & carry.running
    iterations = carry.iterations + accepted * jnp.int32(report.taken)
    rejections = jnp.where(accepted, 0, carry.rejections + 1)
    residual = jnp.where(accepted, report.residual, carry.residual)
    fell = residual < FALL * carry.least_residual
    least_at = jnp.where(fell, iterations, carry.least_at)

    stops = accepted & (problem.tol > 0)
    idle = iterations - least_at > PATIENCE + least_at // PATIENCE_SHARE
    stalled = stops & idle & (residual <= NEAR_ROUNDING * report.rounding_error)
    would_end = (stalled | (stops & (residual <= problem.tol))) & (
        iterations >= carry.next_certificate
    )
    status = jnp.int32(RUNNING)
    for ended, why in (  # the last that holds wins
        (would_end | (iterations >= problem.options.max_iter), UNCERTIFIED),
        (rejections > MAX_REJECTIONS, Status.LINE_SEARCH_FAILED),
        (jnp.isnan(residual), Status.NON_FINITE),
        (report.status != RUNNING, report.status),
    ):
        status = jnp.where(ended, jnp.int32(why), status)

    history = carry.history
    if history is not None:
        slot = jnp.where(accepted, carry.iterations, problem.options.max_iter)
        entries = tree.cast_like(History(report.value, residual, report.step), history)
        history = jax.tree.map(lambda h, e: h.at[slot].set(e, mode="drop"), history, entries)
    if problem.options.callback is not None:
        count = iterations if problem.steps_before is None else problem.steps_before + iterations
        progress.call_back(problem.options.callback, accepted, count, report.value, residual)

    least = jnp.where(fell, residual, carry.least_residual)
    new = carry._replace(state=state, status=status, history=history, stalled=stalled)
    new = new._replace(residual=residual, least_residual=least, least_at=least_at)
    new = new._replace(iterations=iterations, rejections=rejections)
    new = tree.cast_like(new, carry)
    new = new if problem.method.has_certificate else certify(problem, new)
    return new, report._replace(accepted=accepted)


def certify(problem: Problem, carry: Carry) -> Carry:
    """End an `UNCERTIFIED` solve, or send it on. Any other stays as it is."""
    method, state, tol = jax.lax.stop_gradient((problem.method, carry.state, problem.tol))
    steps, error = carry.iterations, 0 * tol
    if method.has_certificate:
        error = accuracy.error(method.certificate(state), tol, carry.stalled)
    residual = jnp.where(tol > 0, jnp.maximum(carry.residual, accuracy.as_residual(error)), 0)
    status = jnp.int32(RUNNING)
    for ended, why in (
        (steps >= problem.options.max_iter, Status.MAX_ITER),
        (carry.stalled & (error <= accuracy.GOOD), Status.STALLED),
        ((tol > 0) & (residual <= tol), Status.CONVERGED),
    ):
        status = jnp.where(ended, jnp.int32(why), status)
    new = carry._replace(
        status=status,
        residual=jnp.maximum(carry.residual, residual),
        next_certificate=steps + 1 + steps // RETRY,
        error=error if method.has_certificate else carry.error,
    )
    return tree.where(carry.uncertified, tree.cast_like(new, carry), carry)


def keep_if_ended(old: Carry, new: Carry) -> Carry:
    """Undo a trial that a solve took after it had ended."""
    # The history masks its own writes: selecting all of it would cost max_iter at each trial.
    return tree.where(old.running, new, old._replace(history=new.history))


def in_passes(
    method: Method,
    iterate: Callable[[Carry], Carry],
    certify_all: Callable[[Carry], Carry],
    start: Carry,
) -> Carry:
    """Iterate until every instance would end, judge them all, and go on with those that failed."""
    if not method.has_certificate:
        return iterate(start)
    return control.while_loop(
        lambda c: jnp.any(c.running), lambda c: certify_all(iterate(c)), start
    )


def end(problem: Problem, carry: Carry) -> Outcome:
    """The solution, with `x`, `dual` and `split` still as `Vector`s."""
    result, dtype = problem.method.result(carry.state), problem.tol.dtype
    status = jnp.where(result.status == RUNNING, carry.status, jnp.int32(result.status))
    broken = jnp.isnan(result.value) | ~tree.all_finite(result.x)
    history = carry.history
    if history is not None:  # the last residual takes in the certificate
        last = jnp.arange(problem.options.max_iter) == carry.iterations - 1
        history = history._replace(residual=jnp.where(last, carry.residual, history.residual))
    solution = Outcome(
        x=result.x,
        value=jnp.asarray(result.value, dtype),
        status=jnp.where(broken, jnp.int32(Status.NON_FINITE), status),
        iterations=carry.iterations,
        residual=carry.residual,
        dual=result.dual,
        infeasibility=jnp.asarray(result.infeasibility, dtype),
        history=history,
        state=jax.tree.map(lambda leaf: _firm(leaf, dtype), result.warm_state),
        split=problem.method.split(result.x, result.dual, result.warm_state),
        error=carry.error,
    )
    return control.vary(solution, control.varying_axes(problem.x0))


# For every use but unrolling, which differentiates the functions above.
traced_begin, traced_trial = traced_once(begin), traced_once(trial)
traced_certify, traced_end = traced_once(certify), traced_once(end)


def outcome_types(problem: Problem) -> Outcome:
    """The abstract types of the outcome, without tracing a step."""
    ends = jax.make_jaxpr(lambda: traced_end(problem, traced_begin(problem)), return_shape=True)
    traced, shape = ends()
    return jax.tree.unflatten(jax.tree.structure(shape), traced.out_avals)


def run(problem: Problem, advance: Callable[[Problem, Carry], Carry] | None = None) -> Outcome:
    """Solve one instance, with a trial or a call of `advance` for each test of the loop."""
    options = problem.options
    bar = progress.Bar(problem.method.name, options.max_iter, "it") if options.progress else None

    def step(carry: Carry) -> Carry:
        if advance is not None and bar is None:
            return advance(problem, carry)
        carry, report = traced_trial(problem, carry)
        if bar is not None:
            bar.show(carry.iterations, False, value=report.value, residual=carry.residual)
        return carry

    start = traced_begin(problem)
    iterate = functools.partial(Packer(start, 0).while_loop, lambda carry: carry.running, step)
    last = in_passes(problem.method, iterate, functools.partial(traced_certify, problem), start)
    if bar is not None:
        bar.show(last.iterations, True)
    return traced_end(problem, last)
