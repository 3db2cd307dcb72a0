"""The engine's entry: run a method, with the derivative rule that was asked for."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from fomjax._base import checks, control, tree, variables
from fomjax._base.tree import PyTree, Vector
from fomjax._engine import handover
from fomjax._engine.autodiff import rule
from fomjax._engine.loop import Problem
from fomjax._engine.method import Method
from fomjax._engine.options import Options, tolerance
from fomjax._engine.solution import Outcome, Solution, Status, warn_unconverged
from fomjax._tracing.capture import Oracle

Builder = Callable[[Vector], Method]


def solve(
    build: Builder,
    x0: PyTree,
    tol: Any,
    state: Any,
    options: Options,
    finisher: handover.Plan | None = None,
) -> Solution:
    """Run the method that `build` makes for points like `x0`.

    What it has not finished after some steps, a `finisher` solves again.
    """
    if isinstance(x0, Solution):
        raise TypeError("x0 is a Solution: pass its .x, or its .state as state=")
    with (parts := variables.split(x0, "x0", is_start=True)).in_use() as x0:
        method, start = prepare(build, x0)
    if method.has_splitting and options.diff is None:
        options = dataclasses.replace(options, diff="implicit")
    if options.diff == "implicit" and not method.has_splitting:
        raise ValueError(rule.no_rule(method))
    if state is not None and not all(map(_is_array, jax.tree.leaves(state))):
        raise TypeError(f"state must be the .state of an earlier solution, got {state!r:.60}")
    problem = Problem(method, start, state, tolerance(tol, tree.real_dtype(start)), options)
    if finisher is None:
        solution = cast(Outcome, rule.run(problem))
    else:
        with parts.in_use():
            solution = _run_with_finisher(problem, finisher)

    if checks.is_concrete(solution.status, problem.tol):
        status, exhaustive = Status(int(solution.status)), problem.tol == 0
        expected = status is Status.MAX_ITER and (method.ends_at_max_iter or exhaustive)
        if status is not Status.CONVERGED and not expected:
            name = method.name if finisher is None else f"{method.name}, then {finisher.name}"
            warn_unconverged(name, solution, float(problem.tol))
    dual, split = (v and parts.as_gradient(v.tree) for v in (solution.dual, solution.split))
    return dataclasses.replace(
        solution.public(), x=parts.join(solution.x.tree), dual=dual, split=split
    )


def _run_with_finisher(problem: Problem, plan: handover.Plan) -> Outcome:
    """A plain call traces and compiles the finisher only once it proves to be needed."""
    _, build, after = plan
    whole = lambda: problem._replace(finisher=handover.Finisher(build(problem.x0), after))
    if not checks.is_concrete(problem):
        return cast(Outcome, rule.run(whole()))
    first = handover.run(handover.first_leg(problem, after))
    if handover.may_need_finisher(first, problem.tol):
        return handover.finish(whole(), first)
    return handover.with_whole_history(first, problem.options.max_iter)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def prepare(build: Builder, x0: PyTree) -> tuple[Method, Vector]:
    """The method, and the start in the type that the iterates will have.

    The oracles are traced again if they widen the precision or, under `shard_map`, vary between
    devices. At a start that is typed as the same on all devices, autodiff would sum over them.
    """
    checks.require_finite(x0, "x0")
    start = _cast(Vector(x0), tree.real_dtype(x0), control.varying_axes(x0))
    method = build(start)
    parts = jax.tree.leaves(method, is_leaf=lambda part: isinstance(part, Oracle))
    types = [t for p in parts for t in (p.out_types if isinstance(p, Oracle) else [jax.typeof(p)])]
    firm = [t.dtype for t in types if not t.weak_type and jnp.issubdtype(t.dtype, jnp.inexact)]
    dtype = jnp.finfo(jnp.result_type(tree.real_dtype(start), *firm)).dtype
    axes = control.varying_axes((start, types))
    if dtype == tree.real_dtype(start) and axes == control.varying_axes(start):
        return method, start
    start = _cast(start, dtype, axes)
    return build(start), start


def _cast(x: Vector, dtype: Any, axes: frozenset[Any]) -> Vector:
    def widen(leaf: jax.Array) -> jax.Array:
        wide = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
        return leaf if leaf.dtype == wide and not jax.typeof(leaf).weak_type else leaf.astype(wide)

    return control.vary(jax.tree.map(widen, x), axes)
