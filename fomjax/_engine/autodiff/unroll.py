"""Derivatives of the iterations themselves, by replaying them in a checkpointed scan."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fomjax._base import control, tree
from fomjax._engine import loop
from fomjax._engine.autodiff import implicit
from fomjax._engine.autodiff.implicit import DataJvp, NanUnless
from fomjax._engine.loop import Carry, Problem
from fomjax._engine.options import tolerance
from fomjax._engine.solution import Solution, Status

SHORT = 200
"""Up to this many steps are replayed in one block, which compiles much faster."""


def jvp(
    problem: Problem, solution: Solution, data_jvp: DataJvp, nan_unless: NanUnless
) -> tuple[Solution, dict[str, Any]]:
    """The solution, and the tangents of its fields by name.

    The derivative of the iterates lags behind them, and can be far off when they have converged.
    So a solve that reached its limit takes the limit's derivative, if the method states one.
    """
    if not problem.method.has_splitting:
        return solution, data_jvp(lambda moved: _replay(moved, True))
    reached = solution.converged | (solution.status == int(Status.STALLED))
    reached |= solution.residual <= tolerance(None, problem.tol.dtype)

    def if_reached(function: Any) -> Any:
        dots = data_jvp(function)
        return tree.where(reached, dots, tree.zeros_like(dots))

    fields = data_jvp(lambda moved: _replay(moved, ~reached))
    _, limit = implicit.jvp(problem, solution, if_reached, nan_unless, reached)
    hold = lambda dot: dot if dot.dtype == jax.float0 else jnp.where(reached, 0, dot)
    state = jax.tree.map(hold, fields.pop("state"))
    return solution, tree.where(reached, limit, fields) | {"state": state}


def _replay(problem: Problem, wanted: Any) -> dict[str, Any]:
    """Run √max_iter blocks of √max_iter steps. Reverse mode stores one block's states at a time."""
    silent = dataclasses.replace(problem.options, history=False, progress=False, callback=None)
    fixed = lax.stop_gradient(problem._replace(options=silent))
    problem = problem._replace(method=problem.method.for_unrolling(), options=silent)
    short = silent.max_iter <= SHORT
    length = silent.max_iter if short else math.isqrt(silent.max_iter - 1) + 1
    trial = jax.checkpoint(
        lambda carry: loop.keep_if_ended(carry, loop.certified_trial(problem, carry)[0])
    )

    def steps(carry: Carry) -> Carry:
        return control.scan(lambda c: (trial(_skip_rejections(fixed, c)), None), carry, length)[0]

    @jax.checkpoint
    def block(carry: Carry) -> tuple[Carry, None]:
        return lax.cond(_any_instance(carry.running & wanted), steps, lambda c: c, carry), None

    start = loop.begin(problem)
    solution = loop.end(problem, steps(start) if short else control.scan(block, start, length)[0])
    return {name: getattr(solution, name) for name in ("x", "value", "dual", "split", "state")}


def _skip_rejections(fixed: Problem, carry: Carry) -> Carry:
    """The carry from which the next trial is accepted.

    Rejected trials stay out of the derivative, since they may hold NaNs.
    """

    if not fixed.method.may_reject:
        return carry

    def attempt(search: tuple[Carry, Array]) -> tuple[Carry, Array]:
        after, report = loop.certified_trial(fixed, search[0])
        return tree.where(report.accepted, search[0], after), after.running & ~report.accepted

    start = lax.stop_gradient(carry)
    found, _ = control.while_loop(lambda search: search[1], attempt, (start, start.running))
    return jax.tree.map(lambda new, old: jnp.where(new == old, old, new), found, carry)


@custom_vmap
def _any_instance(flags: Array) -> Array:
    """One answer for a whole batch, so that `cond` on it stays a branch under `vmap`."""
    return jnp.any(flags)


@_any_instance.def_vmap
def _(size: int, mapped: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return _any_instance(flags), False
