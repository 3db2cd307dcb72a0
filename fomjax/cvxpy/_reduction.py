"""Running CVXPY once for a layer: what is refused, and where its leaves went in the cone program.

CVXPY packs, splits and renames parameters and variables that have attributes. Each of those maps
only picks and weighs entries, so it can be read off by sending numbered entries through it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import constraints as cones
from cvxpy.atoms.elementwise.power import Power
from cvxpy.problems.problem_form import ProblemForm
from cvxpy.reductions.solvers.solver import expand_cones
from jax import Array, lax

from fomjax.cvxpy._solver import Answer, Solver

_WITH_DUALS = (
    *(cones.Equality, cones.Inequality, cones.Zero, cones.NonNeg, cones.NonPos),
    *(cones.SOC, cones.PSD, cones.ExpCone),
)


class Pick(NamedTuple):
    """The array weights·v[places], with an imaginary part of the same kind or None."""

    places: Any
    weights: Any
    imaginary: Any = None

    @classmethod
    def of(cls, of_ones: Any, of_numbers: Any) -> Pick:
        """From what the map makes of ones, and of 0, 1, 2, …"""
        weights, scaled = np.array(np.real(of_ones), float), np.real(of_numbers)
        places = np.array(np.rint(scaled / np.where(weights == 0, 1, weights)), int)
        is_complex = np.iscomplexobj(of_ones)
        return cls(places, weights, cls.of(of_ones.imag, of_numbers.imag) if is_complex else None)

    def __call__(self, v: Array) -> Array:
        real = self.weights * v[self.places]
        return real if self.imaginary is None else lax.complex(real, self.imaginary(v))


class Reduction:
    """A problem as CVXPY's `ParamConeProg`, which is `source`, and the way back."""

    def __init__(self, problem: cp.Problem) -> None:
        _require_supported(problem)
        self._problem = problem
        first = problem.variables()[0]
        zero = 0 * cp.sum(cp.real(first) if first.is_complex() else first)
        objective = type(problem.objective)(_kept_symbolic(problem.objective.expr, zero))
        copy = cp.Problem(objective, problem.constraints)  # with a cache of its own
        with _without_values(problem.parameters()):
            try:
                data, self._chain, self._inverse = copy.get_problem_data(Solver(), enforce_dpp=True)
                self.source = data[cp.settings.PARAM_PROB]
                _require_numbers(self.source)
            except (AttributeError, TypeError, ValueError, cp.error.DPPError) as error:
                raise ValueError(_NEEDS_VALUES) from error

    def sources(self, parameters: Sequence[cp.Parameter]) -> tuple[np.ndarray, list[int]]:
        """Where each entry of CVXPY's parameter vector is in θ, and the size of each part of θ.

        A part holds a parameter in C order, and then its imaginary part if it has one.
        """
        sizes = [p.size * (1 + p.is_complex()) for p in parameters]
        numbered: dict[int, Any] = {}
        for p, start in zip(parameters, np.cumsum([0, *sizes]), strict=False):
            numbers = start + np.arange(p.size, dtype=float).reshape(p.shape)
            numbered[p.id] = numbers + 1j * (numbers + p.size) if p.is_complex() else numbers
        for reduction in self._chain.reductions:
            numbered = reduction.param_forward(numbered)
        sources = np.zeros(self.source.total_param_size, int)
        for p in self.source.parameters:
            start = self.source.param_id_to_col[p.id]
            sources[start : start + p.size] = np.ravel(numbered[p.id], order="F")
        return sources, sizes

    def picks(self, variables: Sequence[cp.Variable]) -> tuple[dict[int, Pick], dict[int, Pick]]:
        """By its place in the list, each variable as picked from x, and each dual one from y."""
        own = {v.id for v in self._problem.variables()}
        primal = {place: v for place, v in enumerate(variables) if v.id in own}
        dual = {place: v for place, v in enumerate(variables) if v.id not in own}
        duals = lambda y: self._duals(y, dual)
        return (
            _picks(self._variables, self.source.x.size, primal),
            _picks(duals, self.source.constr_size, dual) if dual else {},
        )

    def _variables(self, x: np.ndarray) -> dict[int, Any]:
        values = self.source.split_solution(x)
        for reduction in reversed(self._chain.reductions):
            values = reduction.var_forward(values)
        return values

    def _duals(self, y: np.ndarray, wanted: dict[int, cp.Variable]) -> dict[int, Any]:
        answer = Answer(cp.OPTIMAL, 0.0, np.zeros(self.source.x.size), y, {})
        found = self._chain.invert(answer, self._inverse).dual_vars
        values: dict[int, Any] = {}
        for constraint in self._problem.constraints:
            if isinstance(constraint, _WITH_DUALS) and constraint.id in found:
                twin = constraint.copy()  # which takes the values in place of the user's
                twin.save_dual_value(found[constraint.id])
                pairs = zip(constraint.dual_variables, twin.dual_variables, strict=True)
                values |= {v.id: np.reshape(other.value, v.shape) for v, other in pairs}
        for place, v in wanted.items():
            if v.id not in values:
                raise ValueError(
                    f"variables[{place}] ({v.name()}) is neither a variable of the problem nor a "
                    "dual variable that CVXPY gives for one of its constraints"
                )
        return values


def _picks(
    read: Callable[[np.ndarray], dict[int, Any]], size: int, variables: dict[int, cp.Variable]
) -> dict[int, Pick]:
    probes = read(np.ones(size)), read(np.arange(size, dtype=float))

    def dense(values: dict[int, Any], v: cp.Variable) -> np.ndarray:
        value = values.get(v.id, np.zeros(v.shape))  # CVXPY drops one that only empty terms hold
        return np.reshape(value.toarray() if sp.issparse(value) else value, v.shape)

    return {k: Pick.of(*(dense(values, v) for values in probes)) for k, v in variables.items()}


def _require_supported(problem: cp.Problem) -> None:
    for v in problem.variables():
        for kind in ("boolean", "integer"):
            if v.attributes[kind]:
                raise ValueError(
                    f"the variable {v.name()} is {kind}, but a layer takes no integer or boolean "
                    "variables: relax it to a continuous one with bounds"
                )
    if any(isinstance(c, cp.FiniteSet) for c in problem.constraints):
        raise ValueError("a FiniteSet constraint needs integer variables, and a layer takes none")
    parts = {"the objective": problem.objective}
    parts |= {f"constraint {k}": c for k, c in enumerate(problem.constraints)}
    if not problem.is_dcp():
        name = next(name for name, part in parts.items() if not part.is_dcp())
        raise ValueError(
            f"the problem is not DPP, nor even DCP: CVXPY cannot see that {name} is convex. It is "
            f"{parts[name]!s:.200}"
        )
    if not problem.is_dpp(quad_form_dpp="qp"):
        parts |= {f"the bounds of {v.name()}": v for v in problem.variables()}
        name = next(name for name, part in reversed(parts.items()) if not part.is_dcp(dpp=True))
        raise ValueError(
            f"the problem is not DPP, because of {name}: {parts[name]!s:.200}. Make each product "
            "or function of parameters a parameter of its own, and work out its value in JAX"
        )
    supported = frozenset(Solver.SUPPORTED_CONSTRAINTS)
    needed = ProblemForm(problem).cones(quad_obj=True)
    if others := expand_cones(set(needed), supported)[0] - supported:
        named = " and ".join(
            sorted(cone.__name__ for cone in (others & needed) or needed - supported)
        )
        raise ValueError(
            f"the problem needs the power cone {named}, but a layer has only the zero, "
            "non-negative, second-order, semidefinite and exponential cones. CVXPY's atoms use "
            "second-order cones in its place with approx=True"
        )


def _kept_symbolic(expression: Any, zero: cp.Expression) -> Any:
    """The objective, with a variable's zero added under each power of parameters alone.

    In a quadratic objective, CVXPY would otherwise evaluate such a square on the spot.
    """
    if not (isinstance(expression, cp.atoms.atom.Atom) and expression.parameters()):
        return expression
    args = [_kept_symbolic(arg, zero) for arg in expression.args]
    if isinstance(expression, Power) and args[0].is_constant():
        args[0] = args[0] + zero
    is_same = all(new is old for new, old in zip(args, expression.args, strict=True))
    return expression if is_same else expression.copy(args)


_NEEDS_VALUES = (
    "the problem is not DPP in effect, or has NaN in its constants: CVXPY cannot reduce it without "
    "the values of its parameters. That is so for one in an exponent, under perspective, or in the "
    "matrix of a quad_form that is not a summand of the objective"
)


@contextlib.contextmanager
def _without_values(parameters: Sequence[cp.Parameter]) -> Iterator[None]:
    """Some reductions would build a parameter's present value into the program. So they fail."""
    values = [p._value for p in parameters]
    try:
        for p in parameters:
            p._value = None
        yield
    finally:
        for p, value in zip(parameters, values, strict=True):
            p._value = value


def _require_numbers(source: Any) -> None:
    for tensor in (source.P, source.q, source.A):
        if tensor is not None and np.isnan(sp.coo_array(tensor).data).any():
            raise ValueError("the cone program holds NaN")
