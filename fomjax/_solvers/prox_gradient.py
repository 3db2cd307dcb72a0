"""The proximal gradient method."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar, Vector, ones_like, over
from fomjax._components import resuming
from fomjax._components.line_search import Backtracking, Search, StepRule, step_rule
from fomjax._components.preconditioner import Metric, Preconditioner, preconditioner_for
from fomjax._components.scaling import natural_units, prox_in
from fomjax._components.stopping import certificates
from fomjax._components.stopping import forward_backward as fb
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, PrecomputedVariant, Report, Result, Splitting
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution, Status
from fomjax._engine.solve import solve
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.smooth import Point, Smooth, smooth_term, through_hessian


class ProxGradientState(NamedTuple):
    x: Vector
    search: Search
    scales: fb.Scales
    metric: Metric
    value: Array


class _Iterate(NamedTuple):
    point: Point
    search: Search
    scales: fb.Scales
    metric: Metric | None


def factors(state: Any) -> Vector | None:
    """The factor on the step for each entry, or None for ones."""
    return None if state.metric is None else state.metric.factors


class ProxGradient(Method):
    name: ClassVar = "prox_gradient"

    def __init__(self, f: Smooth, g: Any, rule: StepRule) -> None:
        self.f, self.g, self.rule = f, g, rule
        self.preconditioner: Preconditioner | None = None

    def preconditioned(self, wanted: bool, like: Vector) -> Self:
        """This method in Jacobi's metric, unless the user's step says what the metric is."""
        if not (checks.as_flag(wanted, "precondition") and self.rule.is_free):
            return self
        return self._replace(preconditioner=preconditioner_for(self.f, self.g, like))

    def objective(self, point: Point) -> Scalar:
        return self.f.value(point) + self.g.value(point.x)

    def init(self, x0: Vector, warm_state: Any) -> Any:
        if warm_state is None:
            return self.begin_at(x0)
        objective = lambda x: self.objective(self.f.at(x))
        x, is_warm, same = resuming.choose_point(
            objective, self.g, x0, warm_state.x, warm_state.value
        )
        return self.take_over(self.begin_at(x), warm_state, is_warm, same)

    def take_over(self, fresh: Any, warm_state: Any, is_warm: Array, same: Array) -> Any:
        """A fresh state, with what it can use of an earlier one. See `resuming.choose_point`."""
        same &= (warm_state.metric.due > 0) == (self.preconditioner is not None)
        metric = fresh.metric and tree.where(same, warm_state.metric, fresh.metric)
        scales = tree.where(same, warm_state.scales, fresh.scales)
        search = resuming.choose_search(self.rule, fresh.search, warm_state.search, is_warm, same)
        state = fresh._replace(search=search, scales=scales, metric=metric)
        return self.with_momentum(state, warm_state, is_warm)

    def begin_at(self, x: Vector) -> Any:
        """The state of a cold start."""
        point, metric = self.f.at(x), None
        if self.preconditioner is not None:
            metric = self.preconditioner.start(self.f, self.g, point)
        scales, estimate = fb.survey(self.f, point, self.g.value(x), metric and metric.factors)
        return _Iterate(point, self.rule.start(estimate, None), scales, metric)

    def with_momentum(self, state: Any, warm_state: Any, is_warm: Scalar) -> Any:
        return state

    def step(self, state: Any) -> tuple[Any, Report]:
        x, search, scales, _ = state
        t = search.step
        z, trial, _, defined = fb.attempt(self.f, self.g, x.x, x, t, scales, factors(state))
        accepted, status, search = self.rule.judge(search, trial, self.f.supplied)
        measured, residual, noise = fb.measure(self.f, scales, trial, t, factors(state))

        x, scales = tree.where(accepted, (z, measured), (x, scales))
        status = jnp.where(defined, status, int(Status.NON_FINITE))
        report = Report(self.objective(z), residual, noise, t, accepted, status)
        return self.rescale(state._replace(point=x, search=search, scales=scales), report)

    def rescale(self, state: Any, report: Report) -> tuple[Any, Report]:
        """The end of a step in a metric: count it, and take the metric again if that is due."""
        if self.preconditioner is None:
            return state, report
        report = report._replace(step=report.step * state.metric.typical)
        if self.f.is_quadratic:
            return state, report
        metric = state.metric._replace(steps=state.metric.steps + report.accepted)
        metric, growth = self.preconditioner.update(self.f, self.g, state.point, metric)
        scales = state.scales._replace(reach=state.scales.reach / growth**0.5)
        search = state.search._replace(settled=jnp.bool_(False))
        anew = self.without_momentum(state._replace(scales=scales, search=search))
        return tree.where(growth > 0, anew, state)._replace(metric=metric), report

    def without_momentum(self, state: Any) -> Any:
        return state

    def remembered_metric(self, state: Any) -> Metric:
        """A state has a metric whatever the options. One that is never due stands for none."""
        return state.metric or Metric(ones_like(state.point.x), jnp.int32(0), jnp.int32(0))

    def result(self, state: Any) -> Result:
        x, value = state.point.x, self.objective(state.point)
        metric = self.remembered_metric(state)
        return Result(x, value, ProxGradientState(x, state.search, state.scales, metric, value))

    def certificate(self, state: Any) -> Certificate:
        f, point, scales = self.f, state.point, state.scales
        value, gradient = self.objective(point), f.gradient(point)[0]
        if state.metric is None or not self.g.is_entrywise:
            turn = lambda seed: f.gradient(f.at(certificates.nearby(point.x, seed)))[0] - gradient
            units: Vector | None = natural_units(turn, point.x)
        else:  # near an edge, the curvature is so large that its metric hides an entry
            units = ones_like(point.x) if f.has_edges else None
        gap = certificates.smooth_gap(f, self.g, point, value, units, factors(state))
        cancelled = certificates.overlap(gradient, point.x)
        terms = lambda x: (self.f.value(self.f.at(x)), self.g.value(x))
        start = jnp.where(certificates.has_vanished(scales.size, scales.reach), scales.value, 0)
        sizes = certificates.term_sizes(terms, point.x, start, cancelled, self.g)
        return Certificate(value, gap, sizes)

    def precomputed_variant(self) -> PrecomputedVariant | None:
        if (found := through_hessian(self.f)) is None:
            return None
        return PrecomputedVariant(self._replace(f=found[0]), found[0].hessian, found[1])

    def _metric(self, warm_state: Any) -> Vector | None:
        return None if self.preconditioner is None else warm_state.metric.factors

    def _prox_step(self, x: Vector, warm_state: Any, gradient: Vector) -> Vector:
        return prox_in(self.g, x, gradient, warm_state.search.step, self._metric(warm_state))

    def splitting(self, warm_state: Any) -> Splitting:
        t, metric = warm_state.search.step, self._metric(warm_state)
        return Splitting(
            lambda x, _: (self.f.gradient(self.f.at(x))[0], None),
            lambda v, _: (self._prox_step(v, warm_state, tree.zeros_like(v)), None),
            (t if metric is None else t * metric, None),
        )

    def lagrangian(self, fixed: Self, x: Vector, dual: None, warm_state: Any) -> Scalar:
        gradient = fixed.f.gradient(fixed.f.at(x))[0]
        p = self._prox_step(x, warm_state, gradient)
        distance = tree.inner(
            p - x, over(p - x, self._metric(warm_state)) / (2 * warm_state.search.step)
        )
        return self.f.value(self.f.at(x)) + self.g.value(p) + tree.inner(gradient, p) + distance


@spell_checked
def prox_gradient(
    f: Any,
    g: Any,
    x0: PyTree,
    *,
    step: Scalar | Backtracking | None = None,
    precondition: bool = True,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(x) by the proximal gradient method, x ← prox_{tg}(x − t∇f(x)).

    The objective never rises, and its error falls as O(1/k). If f is not convex, the limit is a
    stationary point. `fista` solves the same model, usually much faster.

    Args:
        f: A smooth function: a `Function`, a bare callable, or None for zero.
        g: A closed convex `Function` with a prox, a set, or None.
        x0: The start: an array or a pytree of arrays.
        step: A fixed step, at most 1/L, or a `Backtracking`, which is the default.
        precondition, max_iter, tol, history, progress, callback, state, diff, lanes: As in `fista`.

    Example:
        >>> f = lambda x: 0.5 * jnp.sum((x - jnp.array([3.0, -2.0])) ** 2)
        >>> print(fom.prox_gradient(f, sets.nonnegative(), jnp.zeros(2)).x.round(6))
        [3. 0.]
    """

    def build(x: Vector) -> ProxGradient:
        smooth = smooth_term(f, "f", x, extrapolates=False)
        method = ProxGradient(smooth, Scalable(g, "g", x), step_rule(step, tree.real_dtype(x)))
        return method.preconditioned(precondition, x)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
