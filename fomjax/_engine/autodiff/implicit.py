"""Derivatives of a solution from its optimality condition.

If R(u, θ) = 0 at u = (x, dual), then ∂ᵤR du = −∂_θR dθ. The optimal value needs no linear solve:
by the envelope theorem its derivative is that of the Lagrangian at fixed u.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.tree import Scalar, Vector
from fomjax._engine.autodiff import banded, linear_solve, newton
from fomjax._engine.autodiff.fixed_point import FixedPointResidual, primal
from fomjax._engine.autodiff.tolerances import Budget
from fomjax._engine.loop import Problem
from fomjax._engine.method import Method
from fomjax._engine.solution import Solution, Status

DataJvp = Callable[[Callable[[Problem], Any]], Any]
"""Gives the derivative of a function of the problem, in the direction in which the data move."""
NanUnless = Callable[[Array, Any], Any]
"""Makes tangents NaN unless a flag holds."""


def jvp(
    problem: Problem,
    solution: Solution,
    data_jvp: DataJvp,
    nan_unless: NanUnless,
    wanted: Scalar = True,
) -> tuple[Solution, dict[str, Any]]:
    """The solution, and the tangents of its fields by name. They go unchecked unless `wanted`."""
    method, x, dual, lanes = problem.method, solution.x, solution.dual, problem.options.lanes
    # An unrolled state has derivatives, but here it only supplies the steps.
    warm_state, tol = lax.stop_gradient((solution.state, problem.tol))
    is_limited = problem.finisher is None and problem.options.max_iter < method.default_max_iter
    budget = Budget.after(solution, tol, is_limited)
    residual_of = lambda method: FixedPointResidual(method.splitting(warm_state))
    R = residual_of(lax.stop_gradient(method))

    wanted &= (solution.status <= int(Status.STALLED)) & ~budget.truncated
    doubtful = wanted & jnp.logical_not(R.splitting.is_exact)
    u, trusted = newton.find_root(R, Vector((x, dual)), budget, doubtful, lanes)

    def linearise(method: Method, u: Vector) -> Any:
        return residual_of(method).linearise(u)

    M = R.jacobian(*control.preserve_custom_jvp(linearise, method, u))
    rhs = data_jvp(lambda moved: residual_of(moved.method)(u))
    rhs = tree.where(trusted, -rhs, tree.zeros_like(rhs))  # spare a solve that would end as NaN
    u_dot = R.from_metric(linear_solve.solve(M, rhs, budget, lanes))
    x_dot, dual_dot = nan_unless(trusted, u_dot.tree)
    value_dot = data_jvp(lambda moved: moved.method.lagrangian(method, x, dual, warm_state))
    split = lambda method, u: method.split(*u.tree, warm_state)
    split_dot = jax.jvp(lambda u: split(method, u), [u], [u_dot])[1]
    split_dot = split_dot and nan_unless(
        trusted, split_dot + data_jvp(lambda p: split(p.method, u))
    )

    if banded.may_apply(u):
        # Direct steps reach the solution from far off. Its derivative, chained with that of a loss
        # at the solver's x, had the wrong sign where x was 2% off. So the loss gets the solution.
        is_far = wanted & trusted & (solution.status == int(Status.MAX_ITER))
        fixed = lax.stop_gradient(u)
        feasible = R.step(fixed) + (u - fixed)
        x, dual = tree.where(is_far, feasible.tree, (x, dual))
        solution = dataclasses.replace(solution, x=x, dual=dual)
        exact = split(method, Vector((x, dual)))
        solution = dataclasses.replace(solution, split=tree.where(is_far, exact, solution.split))
    value_dot = value_dot.astype(solution.value.dtype)
    return solution, {"x": x_dot, "dual": dual_dot, "split": split_dot, "value": value_dot}


def follow(method: Method, fixed: Method, x: Vector, dual: Any, warm_state: Any) -> Vector:
    """x, moving with the data of `method` as the solution does, for use in a `lagrangian`."""
    moving, R = (FixedPointResidual(m.splitting(warm_state)) for m in (method, fixed))
    u = Vector((x, dual))
    change = linear_solve.solve(R.jacobian(*R.linearise(u)), moving(u) - R(u), Budget.default(x))
    return x - primal(R.from_metric(change))
