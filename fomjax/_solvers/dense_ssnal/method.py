"""The recurrence of `ssnal.method` for ½xᵀPx + qᵀx + φ(Kx), where J is diagonal.

The matrices give the Hessian and the sizes of terms. The gradient comes from f itself, as forming P
may have lost digits.
"""

from __future__ import annotations

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import kernel, tree
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Vector
from fomjax._components.scaling import term_in
from fomjax._components.stopping.no_solution import NEGLIGIBLE
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, Report, Result
from fomjax._engine.solution import Status
from fomjax._solvers.active_set.point import Point, certified, worst_row
from fomjax._solvers.active_set.program import Program
from fomjax._solvers.dense_ssnal import no_solution
from fomjax._solvers.dense_ssnal.scaled import Scaled
from fomjax._solvers.ssnal import iterate, line_search, multipliers, newton, residual
from fomjax._solvers.ssnal.iterate import Iterate
from fomjax._solvers.ssnal.method import Ssnal


class State(NamedTuple):
    """The loop's state.

    Attributes:
        of_f: ∇f at the iterate's x.
        unrounded: ∇f at the point that the last step would have reached in exact arithmetic.
        answer: x as it comes out of the prox of h.
    """

    last: Iterate
    data: Scaled
    of_f: Array
    unrounded: Array
    answer: Array


class DenseSsnal(Method):
    name: ClassVar = Ssnal.name
    may_reject: ClassVar = False

    def __init__(self, program: Program) -> None:
        self.program = program

    def step(self, state: State) -> tuple[State, Report]:
        old, data = state.last, state.data
        P, K, x, sub = data.P, data.K, old.x, old.subproblem
        rho, sigma = sub.penalties.rho, sub.penalties.sigma

        v = K @ x + sub.y_bar / rho
        y, W = data.multiplier(v, rho)
        gradient = state.of_f + y @ K + sigma * (x - sub.x_bar)

        hessian = P + (K * W[:, None]).T @ K + sigma * jnp.eye(len(x), dtype=x.dtype)
        solve = functools.partial(newton.solve_dense, hessian)
        d, damping = newton.direction(solve, gradient, old.damping)
        Kd, Pd, size = K @ d, P @ d, first_usable(tree.largest(d), 1)  # keeps products in range

        def y_at(t: Array) -> Array:
            there, linear = v + t * Kd, y + t * W * Kd
            bound = jnp.clip(there, data.limits.lower, data.limits.upper)  # far off, y is exact
            found = line_search.multiplier(rho, bound, data.multiplier(there, rho)[0], linear)
            return jnp.clip(found, *data.multiplier_range())

        first, curvature = tree.inner_products((gradient, d / size), (sigma * d + Pd, d / size))
        t = line_search.root(lambda t: first + t * curvature + (y_at(t) - y) @ (Kd / size), first)
        x, y = x + t * d, y_at(t)

        new = old._replace(x=x, z=K @ x - (y - sub.y_bar) / rho, y=y, damping=damping)
        of_f, unrounded = self._smooth(data, x)[1] - data.moved, state.of_f + t * Pd
        state = State(new, data, of_f, unrounded, self._through_prox(data, new))
        diagnose = functools.partial(self._diagnose, state)
        new, report = multipliers.updated(new, t, self._measure(state), diagnose, is_factored=True)
        return state._replace(last=new), newton.checked(report, gradient, damping)

    def _smooth(self, data: Scaled, x: Array) -> tuple[Array, Array]:
        value, gradient = self.program.smooth(x * data.columns)
        return value, gradient * data.columns

    def _value(self, data: Scaled, x: Array) -> Array:
        return self._smooth(data, x)[0] + data.limits.penalty(data.K @ x)

    def _through_prox(self, data: Scaled, last: Iterate) -> Array:
        """x with exact zeros and bounds. The step is long enough to outweigh its rounding."""
        program, slope = self.program, data.by_term(last.y - data.cost)[1] @ data.K
        long = tree.epsilon(slope) ** 0.25 * tree.largest(last.x) / tree.largest(slope)
        t = jnp.maximum(first_usable(long, 0), 1 / last.subproblem.penalties.rho)
        h = term_in(program.model.h, program.point(data.columns))
        return program.flat(h.prox(program.point(last.x + t * slope), t))

    def _measure(self, state: State) -> residual.Measured:
        last, data = state.last, state.data
        sub, (of_g, of_h), pull = last.subproblem, data.by_term(last.y), last.y @ data.K
        dual = residual.without_rounding(state.of_f + pull, jnp.abs(of_h) @ jnp.abs(data.K))
        miss = (last.y - sub.y_bar) / sub.penalties.rho
        f_terms = tree.fast_norm(kernel.diagonal(data.P) * last.x)
        norms = residual.norms_of(last, (last.z + miss, last.x), miss, of_g, dual, f_terms)
        return residual.Measured(norms, dual, tree.fast_norm(pull), self._value(data, state.answer))

    def _diagnose(self, state: State, last: Iterate, dx: Array) -> multipliers.Diagnosis:
        data, x = state.data, state.answer
        violation = worst_row(data.limits, data.rows, data.K @ x, jnp.abs(data.K) @ jnp.abs(x))
        return multipliers.Diagnosis(
            *no_solution.infeasibility(data, x, last.y),
            is_ray=no_solution.is_descent_ray(self.program, data, dx),
            is_feasible=violation <= tree.epsilon(x) ** NEGLIGIBLE,
        )

    def init(self, x0: Vector, warm_state: None) -> State:
        data = Scaled.of(self.program)
        x = self.program.flat(x0) / data.columns
        z, of_f = data.K @ x, data.q - data.moved + data.P @ x
        kept, curvature = (
            data.estimate_scales(x, z, of_f),
            jnp.mean(jnp.abs(kernel.diagonal(data.P))),
        )
        first = iterate.first(x, z, kept, tree.fast_norm(of_f), curvature, scaling=None)
        return State(first, data, of_f, of_f, x)

    def _is_origin(self, state: State, value: Array, nearness: float) -> Array:
        last, data, zero = state.last, state.data, jnp.zeros_like(state.last.z)
        at_zero = data.at_zero + data.limits.penalty(zero)
        at_zero = jnp.where(jnp.any(data.limits.violation(zero) > 0), jnp.inf, at_zero)
        miss = data.K @ state.answer - last.z
        return residual.prefers_origin(last, at_zero, value, miss, nearness)

    def certificate(self, state: State) -> Certificate:
        """As `Ssnal.certificate`, on the assumption that the solution is within ‖x‖ of x.

        Rounding x leaves a slope along the stiff directions that is large and worth nothing. So
        that slope counts only on the way to the unrounded point, and from there that point's own.
        """
        last, data, x = state.last, state.data, state.answer
        value, gradient = self._smooth(data, x)
        point = Point.at(data, data.q, x, last.y - data.cost)
        of_g, of_h = (jnp.abs(y) @ jnp.abs(data.K) for y in data.by_term(point.y))
        imbalance = lambda of_f: residual.without_rounding(of_f + last.y @ data.K, of_h)
        dual, length = imbalance(gradient - data.moved), tree.fast_norm(x)
        way = tree.fast_norm(x - last.x) + tree.epsilon(x) * length
        fall = tree.fast_norm(dual) * way + tree.fast_norm(imbalance(state.unrounded)) * length
        found = certified(self.program, data.limits, data.rows, point, (value, gradient), fall)

        of_P = jnp.abs(data.P) @ jnp.abs(x)
        slope = jnp.abs(gradient) + data.limits.slopes @ jnp.abs(data.K)
        of_columns = residual.worst_column(last, dual, of_g + of_P, of_h, slope, of_P)
        # At 0 neither has a scale, and the residual alone shows that the point is optimal.
        has_vanished = residual.has_vanished(tree.fast_norm((last.z, last.x)), last)
        is_zero = has_vanished | self._is_origin(state, found.value, residual.SETTLED)
        violation = jnp.maximum(
            jnp.where(is_zero, 0, found.violation), jnp.where(has_vanished, 0, of_columns)
        )
        found = found._replace(gap=jnp.where(is_zero, 0, found.gap), violation=violation)
        return found.unless_run_away()

    def result(self, state: State) -> Result:
        program, data, value = self.program, state.data, self._value(state.data, state.answer)
        is_origin = self._is_origin(state, value, residual.NEAR)
        x = program.point(jnp.where(is_origin, 0, state.answer * data.columns))
        value = jnp.where(is_origin, data.at_zero + data.limits.penalty(0 * data.rows), value)
        is_proof = state.last.status == int(Status.INFEASIBLE)
        y = state.last.y - jnp.where(is_proof, 0, data.cost)
        dual = program.multipliers(y / data.rows)[0]
        return Result(x, value, None, dual, program.distance(x))
