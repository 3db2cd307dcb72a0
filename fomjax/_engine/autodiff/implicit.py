"""Derivatives of a solution from its optimality condition.

If R(u, θ) = 0 at u = (x, dual), then ∂ᵤR du = −∂_θR dθ. The optimal value needs no linear solve:
by the envelope theorem its derivative is that of the Lagrangian at fixed u.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.tree import Scalar, Vector
from fomjax._engine.autodiff import linear_solve, newton
from fomjax._engine.autodiff.condition import Condition
from fomjax._engine.autodiff.precision import Effort
from fomjax._engine.loop import Problem
from fomjax._engine.method import Method
from fomjax._engine.solution import Solution, Status

Push = Callable[[Callable[[Problem], Any]], Any]
"""Gives the derivative of a function of the problem, in the direction in which the data move."""
Spoil = Callable[[Array, Any], Any]
"""Makes tangents NaN unless a flag holds."""


def tangents(
    problem: Problem, solution: Solution, push: Push, spoil: Spoil, wanted: Scalar = True
) -> dict[str, Any]:
    """The tangents of the solution's fields, by name. They go unchecked unless `wanted`."""
    method, x, dual, lanes = problem.method, solution.x, solution.dual, problem.options.lanes
    # An unrolled state has derivatives, but here it only supplies the steps.
    warm_state, tol = lax.stop_gradient((solution.state, problem.tol))
    effort = Effort.after(solution, tol)
    condition = lambda method: Condition(method.splitting(warm_state))
    fixed = condition(lax.stop_gradient(method))

    wanted &= (solution.status <= int(Status.STALLED)) & ~effort.rough
    u, trusted = newton.polish(fixed, Vector((x, dual)), effort, wanted, lanes)

    def linearise(method: Method, u: Vector) -> Any:
        return condition(method).linearise(u)

    M = fixed.jacobian(*control.preserve_custom_jvp(linearise, method, u))
    pull = push(lambda moved: condition(moved.method).residual(u))
    pull = tree.where(trusted, -pull, tree.zeros_like(pull))  # spare a solve that would be spoilt
    change = fixed.from_metric(linear_solve.solve(M, pull, effort, lanes))
    x_dot, dual_dot = spoil(trusted, change.tree)
    value_dot = push(lambda moved: moved.method.lagrangian(method, x, dual, warm_state))
    split = lambda method, u: method.split(*u.tree, warm_state)
    of_point = jax.jvp(lambda u: split(method, u), [u], [Vector((x_dot, dual_dot))])[1]
    split_dot = of_point and of_point + push(lambda moved: split(moved.method, u))
    value_dot = value_dot.astype(solution.value.dtype)
    return {"x": x_dot, "dual": dual_dot, "split": split_dot, "value": value_dot}


def follow(method: Method, fixed: Method, x: Vector, dual: Any, warm_state: Any) -> Vector:
    """x, moving with the data of `method` as the solution does, for use in a `lagrangian`."""
    moving, still = (Condition(m.splitting(warm_state)) for m in (method, fixed))
    u = Vector((x, dual))
    pull = moving.residual(u) - still.residual(u)
    change = linear_solve.solve(still.jacobian(*still.linearise(u)), pull, Effort.usual(x))
    return x - still.from_metric(change).tree[0]
