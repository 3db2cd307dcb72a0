"""The proximal Newton method (Lee, Sun and Saunders, 2014), for an entrywise g:

    u = argmin ⟨∇f(x), u − x⟩ + ½⟨u − x, (∇²f(x) + μD)(u − x)⟩ + g(u),   y = x + α(u − x),

with α from Armijo's rule, and Levenberg and Marquardt's damping μD for a singular Hessian.

A step of `fista` from y ends each iteration. So the zeros, the residual, the certificate and the
state are those of `fista`, which goes on alone wherever `schedule` finds that cheaper.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from fomjax._base import control, kernel, lapack, tree
from fomjax._base.scalars import finite_or_zero
from fomjax._base.tree import Scalar, Vector
from fomjax._components.resuming import LONG_SUMS
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, PrecomputedVariant, Report, Result, Splitting
from fomjax._engine.options import Options
from fomjax._oracles.smooth import Point
from fomjax._solvers.fista.method import Fista
from fomjax._solvers.prox_gradient import factors
from fomjax._solvers.prox_newton import subproblem
from fomjax._solvers.prox_newton.derivatives import flat, shaped
from fomjax._solvers.prox_newton.schedule import NEVER, Schedule, required_rate
from fomjax._tracing.capture import Oracle

ARMIJO, SHRINK, MAX_TRIALS = 1e-4, 0.25, 24
"""The share of the predicted fall that a step must gain, and the search for its length α."""
FIRST_DAMPING, RELIEF = 1e-8, 8
"""μ at the start, and its fall after a whole step. After any other it is divided by α. Tuned on raw
logistic, Poisson and Huber regressions."""
LEAST_DAMPING = 16
"""In units of ε, which the rounding errors of the Hessian are in."""
LARGE_BATCH = 128
"""So many quadratics with one Hessian are left to `fista`, where one product serves many of them.
Hundreds of its steps then cost less than a Newton step. A path of penalties is usually shorter."""


class State(NamedTuple):
    """`start` is the first iterate, if f may prove not to be convex."""

    iterate: Any
    schedule: Schedule
    damping: Scalar
    start: Any = None


class ProxNewton(Method):
    """`fista` with Newton steps. Their states are the same.

    Attributes:
        is_convex: Whether f is known to be. If not, a Hessian with a negative eigenvalue sends the
            solve back to its start, to go on as `fista` alone.
    """

    name: ClassVar = "prox_newton"
    runs_in_turn: ClassVar = True
    _static: ClassVar = ("is_convex",)

    def __init__(self, fista: Fista, hessian: Oracle, prox: Oracle, is_convex: bool) -> None:
        self.fista, self.hessian, self.prox = fista, hessian, prox
        self.is_convex = is_convex

    def init(self, x0: Vector, warm_state: Any) -> State:
        iterate = self.fista.init(x0, warm_state)
        damping = max(FIRST_DAMPING, LEAST_DAMPING * tree.epsilon(x0))
        return State(iterate, Schedule(), damping, None if self.is_convex else iterate)

    def step(self, state: State) -> tuple[State, Report]:
        start = state.start
        newton = lambda state: tree.cast_like(self._newton_step(state, start), state)
        state = control.lazy_cond(state.schedule.is_due, newton, state._replace(start=None))
        iterate, report = self.fista.step(state.iterate)
        rate = required_rate(tree.size(iterate.point.x), self.fista.f.is_quadratic)
        return State(
            iterate, state.schedule.after_fista(report, rate), state.damping, start
        ), report

    def _newton_step(self, state: State, start: Any) -> State:
        f, g, iterate, point = self.fista.f, self.fista.g, state.iterate, state.iterate.point
        x, gradient, hessian = flat(point.x), flat(f.gradient(point)[0]), self.hessian(point.x)
        eps, scale = tree.epsilon(x), self._damping_scale(iterate, gradient, hessian)
        u = subproblem.solve(hessian, state.damping * scale, gradient, x, self.prox)
        u = g.into_domain(shaped(u, point.x))
        y, alpha, fall = self._line_search(point, u, shaped(gradient, u))

        scales = iterate.residual.scales._replace(value=iterate.residual.scales.value + fall)
        moved = iterate._replace(
            point=y, previous=y, residual=iterate.residual._replace(scales=scales)
        )
        damping = state.damping / jnp.where(alpha == 1, RELIEF, jnp.maximum(alpha, eps))
        new = State(
            tree.where(alpha > 0, self.fista.restarted(moved), iterate),
            state.schedule.after_newton(fall > 0),
            jnp.clip(damping, LEAST_DAMPING * eps, 1),
        )
        if self.is_convex:
            return new
        factor = lapack.cholesky(hessian + jnp.diag(eps**0.5 * scale))
        is_indefinite = tree.all_finite((hessian, scale)) & ~tree.all_finite(factor)
        return tree.where(is_indefinite, new._replace(iterate=start, schedule=NEVER), new)

    def _damping_scale(self, iterate: Any, gradient: Array, hessian: Array) -> Array:
        """D, which follows the units of x and of f, and is positive where the Hessian vanishes.

        There, as in Huber's loss far from the fit, a step of 1/D would gain all of the objective.
        """
        polyak = finite_or_zero(gradient / iterate.residual.scales.value * gradient)
        metric = factors(iterate)
        step = iterate.search.step * (1 if metric is None else flat(metric))
        return jnp.abs(kernel.diagonal(hessian)) + polyak + tree.epsilon(step) ** 0.5 / step

    def _line_search(self, point: Point, u: Vector, gradient: Vector) -> tuple[Point, Array, Array]:
        """y, α or 0 if there is none, and the fall of the objective beyond its rounding error."""
        f, g, x = self.fista.f, self.fista.g, point.x
        f_value, g_value = f.value(point), g.value(x)
        magnitude = jnp.abs(f_value) + jnp.abs(g_value) + tree.absolute_inner(gradient, x)
        value, rounding = f_value + g_value, tree.epsilon(x) ** LONG_SUMS * magnitude
        predicted = tree.inner(gradient, x - u) + g_value - g.value(u)

        def trial(search: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
            alpha = search[1] * SHRINK
            y = f.at(tree.where(alpha == 1, u, x + alpha * (u - x)))
            return y, alpha, jnp.asarray(value - self.fista.objective(y), alpha.dtype)

        def passes(search: tuple[Point, Array, Array]) -> Array:
            _, alpha, fall = search
            return jnp.isfinite(fall) & (fall >= ARMIJO * alpha * predicted - rounding)

        may_descend = predicted >= -rounding
        goes_on = lambda search: may_descend & ~passes(search) & (search[1] > SHRINK**MAX_TRIALS)
        one = jnp.ones((), tree.real_dtype(x))
        found = control.while_loop(goes_on, trial, (point, one / SHRINK, one * jnp.nan))
        y, alpha, fall = found
        gain = jnp.where(passes(found), jnp.maximum(fall - rounding, 0), 0)
        return y, jnp.where(passes(found), alpha, 0), gain

    def precomputed_variant(self) -> PrecomputedVariant | None:
        gram = self.fista.precomputed_variant()
        return gram and gram._replace(break_even=max(gram.break_even, LARGE_BATCH))

    def single_instance_variant(self, tol: Array, options: Options) -> Method:
        return self

    def result(self, state: State) -> Result:
        return self.fista.result(state.iterate)

    def certificate(self, state: State) -> Certificate:
        return self.fista.certificate(state.iterate)

    def adopt(self, warm_state: Any, x: Vector, dual: None) -> Any:
        return self.fista.adopt(warm_state, x, dual)

    def splitting(self, warm_state: Any) -> Splitting:
        return self.fista.splitting(warm_state)

    def lagrangian(self, fixed: Self, x: Vector, dual: None, warm_state: Any) -> Scalar:
        return self.fista.lagrangian(fixed.fista, x, dual, warm_state)
