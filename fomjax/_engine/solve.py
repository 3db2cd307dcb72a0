"""The engine's entry: run a method, with the derivative rule that was asked for."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from fomjax import _checks as checks
from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._engine import implicit, schedule, unroll
from fomjax._engine.capture import Oracle, call_compiled, pack
from fomjax._engine.loop import Problem
from fomjax._engine.method import Method
from fomjax._engine.options import Options, tolerance
from fomjax._engine.solution import Solution, Status, warn_unconverged
from fomjax._tree import PyTree, Vector

_RULES = {"implicit": implicit.tangents, "unroll": unroll.tangents}


def solve(
    build: Callable[[Vector], Method], x0: PyTree, tol: Any, state: Any, options: Options
) -> Solution:
    """Run the method that `build` makes for points like `x0`."""
    method, start = prepare(build, x0)
    has_rule = type(method).condition is not Method.condition
    if has_rule and options.diff is None:
        options = dataclasses.replace(options, diff="implicit")
    if options.diff == "implicit" and not has_rule:
        raise ValueError(_no_rule(method))
    if state is not None and not all(map(_is_array, jax.tree.leaves(state))):
        raise TypeError(f"state must be the .state of an earlier solution, got {state!r}")
    problem = Problem(method, start, state, tolerance(tol, tree.real_dtype(start)), options)
    solution = _differentiable(problem)

    if checks.is_concrete(solution.status, problem.tol):
        status, exhaustive = Status(int(solution.status)), problem.tol == 0
        expected = status is Status.MAX_ITER and (method.ends_at_max_iter or exhaustive)
        if status is not Status.CONVERGED and not expected:
            warn_unconverged(method.name, solution, float(problem.tol))
    dual = None if solution.dual is None else solution.dual.tree
    return dataclasses.replace(solution, x=solution.x.tree, dual=dual)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def prepare(build: Callable[[Vector], Method], x0: PyTree) -> tuple[Method, Vector]:
    """The method, and the start in the type that the iterates will have.

    The oracles are traced again if they widen the precision or, under `shard_map`, vary between
    devices. At a start that is typed as the same on all devices, autodiff would sum over them.
    """
    x0 = checks.as_tree(x0, "x0")
    checks.require_finite(x0, "x0")
    start = _cast(Vector(x0), tree.real_dtype(x0), control.varying_axes(x0))
    method = build(start)
    parts = jax.tree.leaves(method, is_leaf=lambda part: isinstance(part, Oracle))
    types = [t for p in parts for t in (p.out_types if isinstance(p, Oracle) else [jax.typeof(p)])]
    firm = [t.dtype for t in types if not t.weak_type and t.dtype.kind in "fc"]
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


def _no_rule(method: Method) -> str:
    return (
        f"{method.name} has no implicit derivative, and unrolling it is wrong for a non-smooth f. "
        'Solve with adlpmm or sfista, or pass diff="unroll" (smooth f only) or diff="none"'
    )


def _differentiable(problem: Problem) -> Solution:
    diff = problem.options.diff
    layout, leaves = pack(problem)
    if diff == "none":
        return call_compiled(schedule.run, layout.unpack(jax.lax.stop_gradient(leaves)))

    @jax.custom_jvp
    def with_rule(*leaves: Any) -> Solution:
        return call_compiled(schedule.run, layout.unpack(leaves))

    def run(*leaves: Any) -> Solution:
        return with_rule(*leaves) if checks.is_concrete(leaves) else shielded(*leaves)

    # Differentiating a scan in reverse strips the rule from a bare custom_jvp, which would break
    # the next derivative. It leaves a checkpoint whole, and this one recomputes nothing.
    policy = jax.checkpoint_policies.everything_saveable
    shielded = jax.checkpoint(lambda *leaves: with_rule(*leaves), prevent_cse=False, policy=policy)

    def rule(leaves: Sequence[Any], tangents: Sequence[Any]) -> tuple[Solution, Solution]:
        if diff is None:
            raise TypeError(_no_rule(layout.unpack(leaves).method))
        solution = run(*leaves)  # not the bare loop, so that this rule has derivatives too
        moving = [i for i, dot in enumerate(tangents) if not isinstance(dot, SymbolicZero)]

        def push(function: Callable[[Problem], Any]) -> Any:
            def moved(*values: Any) -> Any:
                changed = dict(zip(moving, values, strict=True))
                return function(layout.unpack([changed.get(i, v) for i, v in enumerate(leaves)]))

            return jax.jvp(moved, [leaves[i] for i in moving], [tangents[i] for i in moving])[1]

        with control.full_precision():
            dots = _RULES[diff](layout.unpack(leaves), solution, push)
        usable = solution.status <= int(Status.STALLED)
        dots = jax.tree.map(
            lambda dot: dot if dot.dtype == jax.float0 else checks.nan_unless(usable, dot), dots
        )
        zeros = zero_from_primal(solution, symbolic_zeros=True)
        return solution, dataclasses.replace(zeros, **dots)

    with_rule.defjvp(rule, symbolic_zeros=True)
    return run(*leaves)
