"""A parametrised CVXPY problem as a JAX function."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import cvxpy as cp
import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks
from fomjax._base.node import Node
from fomjax._engine.solution import ConvergenceWarning, Solution, Status, depth_of_caller
from fomjax.cvxpy import _parameters
from fomjax.cvxpy._program import Program, in_precision
from fomjax.cvxpy._reduction import Reduction
from fomjax.cvxpy._solve import Settings, solve

_ADVICE = {
    Status.MAX_ITER: "Raise max_iter, scale the data, or use float64.",
    Status.STALLED: "The answer is good, but rounding errors keep the residual above tol.",
    Status.INFEASIBLE: "The constraints cannot all hold.",
    Status.UNBOUNDED: "The objective has no bound. Check its signs, or add the missing constraint.",
}


def layer(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    **options: Any,
) -> Callable[..., Solution]:
    """A parametrised CVXPY problem as a pure JAX function of its parameters' values.

    CVXPY runs once, now, and reduces the problem to

        minimise ½xᵀP(θ)x + q(θ)ᵀx + d(θ)   subject to   A(θ)x + b(θ) ∈ K,

    whose data are affine in the parameters θ. K is a product of zero, non-negative, second-order,
    semidefinite and exponential cones. The function evaluates those data and calls `minimize`, all
    in JAX, so it can be compiled, batched and differentiated to any order.

    Args:
        problem: A problem that follows the rules of disciplined parametrised programming (DPP).
        parameters: All of its parameters, in the order in which the function takes their values.
        variables: Those whose values are wanted. The `dual_variables` of its constraints count too.
        **options: Those of `minimize`. The function takes them as well, as in `state=`.

    Returns:
        A function that returns a `Solution`, whose `x` is the tuple of the variables' values and
        whose `value` is the problem's. With no solution, those are NaN and ±∞.

    Example:
        >>> import cvxpy as cp
        >>> x, y = cp.Variable(3, nonneg=True), cp.Parameter(3)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.sum(x) == 1])
        >>> sparsemax = fom.cvxpy.layer(problem, [y], [x])
        >>> print(sparsemax(jnp.array([1.0, 0.5, -1.0])).x[0].round(4))
        [0.75 0.25 0.  ]
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
    if not problem.variables():
        raise ValueError("problem has no variables")
    parameters = _listed(parameters, "parameters", cp.Parameter)
    variables = _listed(variables, "variables", cp.Variable)
    _require_all(problem, parameters)
    Settings("layer", options)
    model = _Model(problem, parameters, variables)
    in_type = functools.cache(lambda dtype: in_precision(model, dtype))

    def solve_layer(*values: Any, **overrides: Any) -> Solution:
        if len(values) != len(parameters):
            names = ", ".join(p.name() for p in parameters)
            raise TypeError(
                f"the layer takes one value for each of its {len(parameters)} parameters "
                f"({names}), got {len(values)}"
            )
        settings = Settings("layer", options | overrides)
        pairs = list(map(_parameters.checked, parameters, values, range(len(values))))
        arrays, valid = [array for array, _ in pairs], checks.all_of(flag for _, flag in pairs)
        dtype = jnp.finfo(jnp.result_type(1.0, *arrays)).dtype
        solution = _run(in_type(dtype), arrays, settings, valid)
        if checks.is_concrete(solution.status, settings.tol):
            _warn_unconverged(solution, settings)
        return solution

    return solve_layer


class _Model(Node):
    """The program, with the way there from the parameters and the way back to the variables."""

    _static: ClassVar = ("sign", "forms")

    def __init__(self, problem: cp.Problem, parameters: list[Any], variables: list[Any]) -> None:
        reduction = Reduction(problem)
        self.primal, self.dual = reduction.picks(variables)
        self.program = Program(reduction.source, *reduction.sources(parameters))
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self.forms = tuple((_parameters.is_mirrored(p), p.is_complex()) for p in parameters)


@jax.jit
def _run(model: _Model, arrays: list[Array], settings: Settings, valid: Any) -> Solution:
    dtype = model.program.offset.constant.dtype
    values = [
        _parameters.flattened(array, mirrored=mirrored, is_complex=is_complex).astype(dtype)
        for array, (mirrored, is_complex) in zip(arrays, model.forms, strict=True)
    ]
    found = solve(model.program, values, settings, valid)
    picked = {place: pick(found.x) for place, pick in model.primal.items()}
    picked |= {place: pick(found.dual) for place, pick in model.dual.items()}
    return dataclasses.replace(
        found,
        x=tuple(picked[place] for place in sorted(picked)),
        value=model.sign * found.value,
        dual=None,
        history=found.history and found.history._replace(value=model.sign * found.history.value),
    )


def _listed(leaves: Any, name: str, kind: type) -> list[Any]:
    if isinstance(leaves, cp.Expression) or not isinstance(leaves, Iterable):
        raise TypeError(
            f"{name} must be a list of cvxpy.{kind.__name__}, got {type(leaves).__name__}"
        )
    leaves = list(leaves)
    for place, leaf in enumerate(leaves):
        if not isinstance(leaf, kind):
            raise TypeError(
                f"{name}[{place}] must be a cvxpy.{kind.__name__}, got {type(leaf).__name__}"
            )
    return leaves


def _require_all(problem: cp.Problem, parameters: list[cp.Parameter]) -> None:
    own, listed = {p.id: p for p in problem.parameters()}, set()
    for place, p in enumerate(parameters):
        if p.id in listed or p.id not in own:
            fault = "is listed twice" if p.id in listed else "is not a parameter of the problem"
            raise ValueError(f"parameters[{place}] ({p.name()}) {fault}")
        listed.add(p.id)
    if missing := [p.name() for key, p in own.items() if key not in listed]:
        raise ValueError(
            f"parameters leaves out {', '.join(missing)}: list every parameter of the problem, or "
            "put a constant in its place"
        )


def _warn_unconverged(solution: Solution, settings: Settings) -> None:
    """`minimize` cannot, since it runs compiled."""
    status = Status(int(solution.status))
    if status is not Status.CONVERGED and not (status is Status.MAX_ITER and settings.tol == 0):
        message = (
            f"the layer ended with {status.name} after {int(solution.iterations)} iterations "
            f"(residual {float(solution.residual):.2g}). "
        )
        advice = _ADVICE.get(status, "Check that the values are finite and of moderate size.")
        warnings.warn(message + advice, ConvergenceWarning, stacklevel=depth_of_caller())
