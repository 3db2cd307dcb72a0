"""The proximal gradient method, or forward-backward splitting (Lions and Mercier, 1979):

    x⁺ = prox_{tg}(x − t∇f(x)).

By default t is a diagonal matrix, from `preconditioner`.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar, Vector, ones_like, over
from fomjax._components import resuming
from fomjax._components.forward_backward import forward_backward
from fomjax._components.line_search import Backtracking, Search, StepRule, step_rule
from fomjax._components.preconditioner import Metric, Preconditioner, preconditioner_for
from fomjax._components.scaling import natural_scales, prox_in
from fomjax._components.stopping import certificates, gradient_mapping
from fomjax._components.stopping.origin import has_vanished
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, PrecomputedVariant, Report, Result, Splitting
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution, Status
from fomjax._engine.solve import solve
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.smooth import Point, Smooth, smooth_term, through_hessian


class Penalty(Scalable):
    """The g of a method that descends, and so can take one that is not convex."""

    may_be_nonconvex: ClassVar = True


class ProxGradientState(NamedTuple):
    x: Vector
    search: Search
    residual: gradient_mapping.State
    metric: Metric
    value: Array


class _Iterate(NamedTuple):
    point: Point
    search: Search
    residual: gradient_mapping.State
    metric: Metric | None


def factors(state: Any) -> Vector | None:
    """The factor on the step for each entry, or None for ones."""
    return None if state.metric is None else state.metric.factors


class ProxGradient(Method):
    name: ClassVar = "prox_gradient"

    def __init__(self, f: Smooth, g: Any, rule: StepRule) -> None:
        self.f, self.g, self.rule = f, g, rule
        self.preconditioner: Preconditioner | None = None

    def step(self, state: Any) -> tuple[Any, Report]:
        f, x, t, metric = self.f, state.point, state.search.step, factors(state)
        z, trial, _, defined = forward_backward(f, self.g, x.x, x, t, state.residual, metric)
        accepted, status, search = self.rule.accept(state.search, trial, f.supplied)
        kept, residual, rounding = gradient_mapping.residual(f, state.residual, trial, t, metric)

        x, kept = tree.where(accepted, (z, kept), (x, state.residual))
        status = jnp.where(defined, status, int(Status.NON_FINITE))
        report = Report(self.objective(z), residual, rounding, t, accepted, status)
        return self.update_metric(_Iterate(x, search, kept, state.metric), report)

    def objective(self, point: Point) -> Scalar:
        return self.f.value(point) + self.g.value(point.x)

    def init(self, x0: Vector, warm_state: Any) -> Any:
        if warm_state is None:
            return self.cold_start(x0)
        objective, old = lambda x: self.objective(self.f.at(x)), warm_state
        x, is_warm, same = resuming.choose_point(objective, self.g, x0, old.x, old.value)
        return self.resume(self.cold_start(x), old, is_warm, same)

    def cold_start(self, x: Vector) -> Any:
        point, metric = self.f.at(x), None
        if self.preconditioner is not None:
            metric = self.preconditioner.start(self.f, self.g, point)
        g_value = self.g.value(x)
        kept, step = gradient_mapping.start(self.f, point, g_value, metric and metric.factors)
        return _Iterate(point, self.rule.start(step), kept, metric)

    def resume(self, fresh: Any, old: Any, is_warm: Scalar, same: Scalar) -> Any:
        """A fresh state, with what it can use of an earlier one. See `resuming.choose_point`."""
        same &= (old.metric.due > 0) == (self.preconditioner is not None)
        return fresh._replace(
            search=resuming.choose_search(self.rule, fresh.search, old.search, is_warm, same),
            residual=tree.where(same, old.residual, fresh.residual),
            metric=fresh.metric and tree.where(same, old.metric, fresh.metric),
        )

    def result(self, state: Any) -> Result:
        x, value = state.point.x, self.objective(state.point)
        # A state has a metric whatever the options. One that is never due stands for none.
        metric = state.metric or Metric(ones_like(x), jnp.int32(0), jnp.int32(0))
        return Result(x, value, ProxGradientState(x, state.search, state.residual, metric, value))

    def preconditioned(self, wanted: bool, like: Vector) -> Self:
        """This method in Jacobi's metric, unless the user's step says what the metric is."""
        if not (checks.as_flag(wanted, "precondition") and self.rule.is_free):
            return self
        return self._replace(preconditioner=preconditioner_for(self.f, self.g, like))

    def update_metric(self, state: Any, report: Report) -> tuple[Any, Report]:
        """The end of a step in a metric: count it, and take the metric again if that is due."""
        if self.preconditioner is None:
            return state, report
        report = report._replace(step=report.step * state.metric.typical)
        # The fixed points of a prox that is not convex change with the metric.
        if self.f.is_quadratic or not self.g.is_convex:
            return state, report
        metric = state.metric._replace(steps=state.metric.steps + report.accepted)
        metric, growth = self.preconditioner.update(self.f, self.g, state.point, metric)
        scales = state.residual.scales._replace(primal=state.residual.scales.primal / growth**0.5)
        search = state.search._replace(bracketed=jnp.bool_(False))
        anew = state._replace(residual=state.residual._replace(scales=scales), search=search)
        return tree.where(growth > 0, self.restarted(anew), state)._replace(metric=metric), report

    def restarted(self, state: Any) -> Any:
        return state

    def precomputed_variant(self) -> PrecomputedVariant | None:
        if (found := through_hessian(self.f)) is None:
            return None
        gram, break_even = found
        return PrecomputedVariant(self._replace(f=gram), gram.hessian, break_even)

    @property
    def has_certificate(self) -> bool:
        return self.g.is_convex  # otherwise the residual shows all there is: a stationary point

    def certificate(self, state: Any) -> Certificate:
        f, x, scales = self.f, state.point.x, state.residual.scales
        value, gradient = self.objective(state.point), f.gradient(state.point)[0]
        if state.metric is None or not self.g.is_entrywise:
            change = lambda seed: f.gradient(f.at(certificates.nearby(x, seed)))[0] - gradient
            columns: Vector | None = natural_scales(change, x)
        else:  # near an edge, the curvature is so large that its metric hides an entry
            columns = ones_like(x) if f.has_edges else None
        return certificates.certificate(
            value,
            certificates.smooth_gap(f, self.g, state.point, value, columns, factors(state)),
            x,
            lambda x: (f.value(f.at(x)), self.g.value(x)),
            [(gradient, x)],
            domain=self.g,
            vanished=has_vanished(state.residual.x_norm, scales.primal),
            value_scale=scales.value,
        )

    def _steps(self, warm_state: Any) -> tuple[Array, Vector | None]:
        """A step and a metric in which the answer is a fixed point."""
        t = warm_state.search.step
        if not self.g.is_convex:  # which holds only up to the last step that was taken
            t /= self.rule.largest_growth
        return t, None if self.preconditioner is None else warm_state.metric.factors

    def splitting(self, warm_state: Any) -> Splitting:
        t, metric = self._steps(warm_state)
        return Splitting(
            lambda x, _: (self.f.gradient(self.f.at(x))[0], None),
            lambda v, _: (prox_in(self.g, v, tree.zeros_like(v), t, metric), None),
            (t if metric is None else t * metric, None),
        )

    def lagrangian(self, fixed: Self, x: Vector, dual: None, warm_state: Any) -> Scalar:
        (t, metric), gradient = self._steps(warm_state), fixed.f.gradient(fixed.f.at(x))[0]
        p = prox_in(self.g, x, gradient, t, metric)
        distance = tree.inner(p - x, over(p - x, metric) / (2 * t))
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

    The objective never rises, and its error falls as O(1/k). If f or g is not convex, the limit
    is a stationary point. `fista` solves the same model, usually much faster.

    Args:
        f: A smooth function: a `Function`, a bare callable, or None for zero.
        g: A closed `Function` with a prox, a set, or None.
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
        method = ProxGradient(smooth, Penalty(g, "g", x), step_rule(step, tree.real_dtype(x)))
        return method.preconditioned(precondition, x)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
