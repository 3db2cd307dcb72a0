"""Derivatives of a solution from its optimality condition.

If R(u, θ) = 0 at u = (x, dual), then ∂ᵤR du = −∂_θR dθ. The optimal value needs no linear solve:
by the envelope theorem its derivative is that of the Lagrangian at fixed u.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax

from fomjax import _control as control
from fomjax._engine import linear_solve
from fomjax._engine.loop import Problem
from fomjax._engine.method import Method
from fomjax._engine.solution import Solution

Push = Callable[[Callable[[Problem], Any]], Any]
"""Gives the derivative of a function of the problem, in the direction in which the data move."""


def tangents(problem: Problem, solution: Solution, push: Push) -> dict[str, Any]:
    """The tangents of the solution's fields, by name."""
    method, x, dual, memory = problem.method, solution.x, solution.dual, solution.state
    unit = method.dual_unit(memory)
    inverse = jax.tree.map(lambda u: 1 / u, unit)

    def weigh(pair: tuple[Any, Any], factors: Any) -> tuple[Any, Any]:
        times = lambda factor, part: jax.tree.map(lambda leaf: leaf * factor, part)
        return pair[0], jax.tree.map(times, factors, pair[1])

    def linearise(method: Method, at: tuple[Any, Any]) -> Any:
        return jax.linearize(lambda pair: method.condition(pair[0], pair[1], memory), at)[1]

    jacobian = control.shield(linearise, method, (x, dual))
    pull = push(lambda moved: moved.method.condition(x, dual, memory))
    balanced = lambda pair: weigh(jacobian(weigh(pair, unit)), inverse)
    change = linear_solve.solve(balanced, weigh(pull, inverse), problem.options.lanes)
    x_dot, dual_dot = jax.tree.map(jax.numpy.negative, weigh(change, unit))
    value_dot = push(lambda moved: moved.method.envelope(method, x, dual, memory))
    return {"x": x_dot, "dual": dual_dot, "value": value_dot.astype(solution.value.dtype)}
