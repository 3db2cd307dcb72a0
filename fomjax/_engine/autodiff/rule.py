"""The one `custom_jvp` around the loop, which gives both modes and every order."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from fomjax._base import control, tree
from fomjax._engine import handover
from fomjax._engine.autodiff import implicit, unroll
from fomjax._engine.loop import Problem
from fomjax._engine.method import Method
from fomjax._engine.solution import Solution, Status
from fomjax._tracing.capture import Layout, pack

_RULES: dict[str, Callable[..., tuple[Solution, dict[str, Any]]]] = {
    "implicit": implicit.jvp,
    "unroll": unroll.jvp,
}


def no_rule(method: Method) -> str:
    return (
        f"{method.name} has no implicit derivative, and unrolling it is wrong for a non-smooth f. "
        'Solve with adlpmm or sfista, or pass diff="unroll" (smooth f only) or diff="none"'
    )


def run(problem: Problem) -> Solution:
    """Solve, with the derivative rule that the options ask for."""
    layout, leaves = pack(problem)
    if problem.options.diff == "none":
        return _solve(layout, *jax.lax.stop_gradient(leaves))
    return _with_rule(layout)(*leaves)


def _solve(layout: Layout, *leaves: Any) -> Solution:
    return handover.run(layout.unpack(leaves))


def _with_rule(layout: Layout) -> Callable[..., Solution]:
    solve = jax.custom_jvp(functools.partial(_solve, layout))
    solve.defjvp(functools.partial(_rule, layout), symbolic_zeros=True)
    return solve


def _rule(layout: Layout, leaves: Sequence[Any], dots: Sequence[Any]) -> tuple[Solution, Solution]:
    problem = layout.unpack(leaves)
    if problem.options.diff is None:
        raise TypeError(no_rule(problem.method))
    # Solving with the rule gives this rule derivatives too.
    solution = control.preserve_custom_jvp(_with_rule(layout), *leaves)
    moving = {i: dot for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)}

    def data_jvp(function: Callable[[Problem], Any]) -> Any:
        def moved(changed: dict[int, Any]) -> Any:
            return function(layout.unpack([changed.get(i, v) for i, v in enumerate(leaves)]))

        return jax.jvp(moved, [{i: leaves[i] for i in moving}], [moving])[1]

    # NaN is added as a multiple of every input, since no mask can then hide it in either mode.
    axes = control.varying_axes(problem.x0)
    inputs = [jnp.real(dot) for dot in moving.values() if control.varying_axes(dot) <= axes]

    def nan_unless(sound: jax.Array, dots: Any) -> Any:
        failure = jnp.where(sound, 0, jnp.nan) * tree.total(inputs)
        add = lambda dot: dot if dot.dtype == jax.float0 else dot + failure.astype(dot.dtype)
        return jax.tree.map(add, dots)

    with control.full_precision():
        solution, fields = _RULES[problem.options.diff](problem, solution, data_jvp, nan_unless)
    fields = nan_unless(solution.status <= int(Status.STALLED), fields)
    return solution, dataclasses.replace(zero_from_primal(solution, symbolic_zeros=True), **fields)
