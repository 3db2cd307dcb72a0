"""Smoothed FISTA (Beck and Teboulle, 2012): FISTA on f(x) + M(Ax) + h(x), where

    M(z) = min_u g(u) + ‖u − z‖²/(2μ),   ∇M(z) = (z − prox_{μg}(z))/μ.

Unless μ is given, `multipliers` chooses it and moves the centre of M.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.tree import Scalar, Vector, ones_like, over, times
from fomjax._components import resuming
from fomjax._components.line_search import Fixed
from fomjax._components.scaling import term_in
from fomjax._components.stopping import certificates, gap, primal_dual
from fomjax._components.stopping.origin import has_vanished
from fomjax._components.three_terms import ThreeTerms
from fomjax._engine.accuracy import Certificate
from fomjax._engine.autodiff import implicit
from fomjax._engine.method import Method, Report, Result, Splitting
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import Point
from fomjax._solvers.fista.method import Fista, FistaState
from fomjax._solvers.sfista import multipliers
from fomjax._solvers.sfista.multipliers import OuterIteration
from fomjax._solvers.sfista.smoothed import Smoothed

SMOOTHING_SHARE = 4
"""With a fixed step, g gets one part in this of the curvature that the step allows."""


class Iterate(NamedTuple):
    inner: Any
    outer: OuterIteration


class SfistaState(NamedTuple):
    x: Vector
    y: Vector
    value: Array
    inner: FistaState
    outer: OuterIteration


class Sfista(Method):
    name: ClassVar = "sfista"
    _static: ClassVar = ("rescales",)

    def __init__(self, fista: Fista, g: Proximable, A: Linear, mu: Scalar | None) -> None:
        """`fista` is the method for f + h."""
        self.fista, self.g, self.A, self.mu = fista, g, A, mu
        # The user's numbers refer to the user's units.
        free = fista.rule.is_free and mu is None and A.norm is None
        self.rescales = free and fista.g.has_blocks

    def _inner(self, outer: OuterIteration) -> Any:
        """FISTA on the smoothed problem."""
        scale = outer.scale if self.rescales else None
        mu, centre = (outer.mu, outer.centre) if self.mu is None else (self.mu, None)
        smoothed = Smoothed(self.fista.f, self.g, self.A, mu, centre, scale)
        return self.fista._replace(f=smoothed, g=term_in(self.fista.g, scale))

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        inner, report = self._inner(state.outer).step(state.inner)
        report = report._replace(value=self.objective(Iterate(inner, state.outer)))
        if self.mu is not None:
            return Iterate(inner, state.outer), report

        fixed, old, new, seen = lax.stop_gradient((self, state, inner, report))
        start, _ = fixed.fista.extrapolate(old.inner)[0]
        objective = lambda: fixed.objective(old._replace(inner=new))
        outer, residual, ends = multipliers.advance(old.outer, start, new, seen, objective)
        outer = tree.where(report.accepted, outer, state.outer)
        outer = outer._replace(centre=tree.where(ends, inner.point.image.dual, state.outer.centre))
        if isinstance(self.fista.rule, Fixed):
            outer = outer._replace(mu=state.outer.mu)
        inner = inner._replace(momentum=inner.momentum.reset(ends))
        if inner.value is not None:  # a value of the last smoothed problem binds no longer
            inner = inner._replace(value=jnp.where(ends, jnp.inf, inner.value))
        value = jnp.where(report.residual == jnp.inf, jnp.inf, residual.value)
        report = report._replace(residual=value, rounding_error=residual.typical_rounding)
        return Iterate(inner, outer), report

    @property
    def _terms(self) -> ThreeTerms:
        return ThreeTerms(self.fista.f, self.g, self.A, self.fista.g)

    def _values(self, x: Vector) -> tuple[Array, Array, Array]:
        """The three terms of the true objective."""
        f, h = self.fista.f, self.fista.g
        return f.value(f.at(x)), self.g.value(self.A.forward(x)), h.value(x)

    def objective(self, state: Iterate) -> Array:
        inner, point = self._inner(state.outer), state.inner.point
        return inner.f.unsmoothed_value(point) + inner.g.value(point.x)

    def _first_outer(self, x: Vector) -> OuterIteration:
        zero, count, mu = jnp.zeros((), tree.real_dtype(x)), jnp.int32(0), self.mu
        if mu is not None:
            scale, norm, kept = ones_like(x), zero, primal_dual.start(zero, zero, zero)
        else:
            scale, norm, kept = multipliers.estimate_scales(self._terms, x, self.rescales)
            mu = 1 / kept.rho
            if isinstance(self.fista.rule, Fixed):
                mu = SMOOTHING_SHARE * self.fista.rule.step * norm * norm
        centre, error = self.A.forward.zeros(), zero + jnp.inf
        outer = OuterIteration(mu, centre, scale, norm, kept, error, count, count)
        return lax.optimization_barrier(outer)  # compiled apart from the loop, it compiles faster

    def init(self, x0: Vector, warm_state: SfistaState | None) -> Iterate:
        if warm_state is None:
            outer = self._first_outer(x0)
            return Iterate(self._inner(outer).cold_start(over(x0, outer.scale)), outer)

        objective, old = lambda x: sum(self._values(x)), warm_state
        x, is_warm, same = resuming.choose_point(objective, self.fista.g, x0, old.x, old.value)
        outer = self._first_outer(x)
        keeps_y = is_warm & resuming.is_in_scale(tree.norm(old.y), outer.kept.scales.dual)
        outer = outer._replace(centre=tree.where(keeps_y, old.y, outer.centre))
        if self.mu is None:
            same &= old.outer.norm > 0
            same &= self.rescales | resuming.unchanged(outer.scale, old.outer.scale)
            outer = tree.where(same, old.outer, outer)
        else:
            same &= old.outer.mu == outer.mu
        inner = self._inner(outer)
        x_prev = over(times(old.inner.x_prev, old.outer.scale), outer.scale)
        fresh = inner.cold_start(over(x, outer.scale))
        return Iterate(inner.resume(fresh, old.inner._replace(x_prev=x_prev), is_warm, same), outer)

    def result(self, state: Iterate) -> Result:
        (inner, outer), image = state, state.inner.point.image
        x, value = times(inner.point.x, outer.scale), self.objective(state)
        warm = SfistaState(x, image.dual, value, self._inner(outer).result(inner).warm_state, outer)
        distance = gap.infeasibility(self.g, image.Ax, image.dual, 1 / outer.mu)
        return Result(x, value, warm, image.dual, distance)

    def split(self, x: Vector, dual: Vector, warm_state: SfistaState) -> Vector:
        if self.mu is not None:
            return self.g.prox(self.A.forward(x), self.mu)
        return self._terms.split(x, dual, 1 / lax.stop_gradient(warm_state.outer.mu))

    def certificate(self, state: Iterate) -> Certificate:
        of_inner = self._inner(state.outer).certificate(state.inner)
        if self.mu is not None:
            return of_inner
        point, last, value = state.inner.point, state.inner.residual, self.objective(state)
        x, Ax, y = times(point.x, state.outer.scale), point.image.Ax, point.image.dual
        slope = self.fista.f.gradient(Point(x, point.image.of_f))[0] + self.A.adjoint(y)
        return certificates.certificate(
            value,
            of_inner.gap + certificates.split_gap(self.g, Ax, y, value)[0],
            x,
            self._values,
            [(x, slope), (Ax, y)],
            domain=self.fista.g,
            vanished=has_vanished(last.x_norm, last.scales.primal),
            value_scale=state.outer.kept.scales.value,
        )

    def splitting(self, warm_state: SfistaState) -> Splitting:
        outer = warm_state.outer
        h, scale = self._inner(outer).g, outer.scale
        t, rho = warm_state.inner.search.step, 1 / outer.mu
        if self.mu is None:
            t, rho = multipliers.balanced_steps(self._terms, warm_state.x, warm_state.y, outer)

        def forward(x: Vector, y: Vector) -> tuple[Vector, Vector]:
            slope, Ax = self._terms.gradient(x) + self.A.adjoint(y), self.A.forward(x)
            return slope, -Ax if self.mu is None else self.mu * y - Ax

        def backward(v: Vector, w: Vector) -> tuple[Vector, Vector]:
            return times(h.prox(over(v, scale), t), scale), self.g.conjugate_prox(w, rho)

        return Splitting(forward, backward, (t * times(scale, scale), rho))

    def lagrangian(self, fixed: Self, x: Vector, dual: Vector, warm_state: SfistaState) -> Scalar:
        outer, t = warm_state.outer, warm_state.inner.search.step
        if self.mu is None:  # centred at the dual, the smoothed problem has the true solution
            t = jnp.minimum(t, outer.mu / outer.norm / outer.norm)
            outer = outer._replace(centre=dual)
        f, h, still = self._inner(outer).f, self._inner(outer).g, fixed._inner(outer).f
        x = over(x, outer.scale)
        v = x - t * still.gradient(still.at(x))[0]
        if self.mu is None:
            return f.value(f.at(x)) + h.envelope(v, t)

        # x does not minimise the true objective, so its own change counts: a Newton step gives it.
        moved = implicit.follow(self, fixed, x, dual, warm_state)
        of_h = h.envelope(v, t) + tree.inner((v - x) / t, moved)
        return f.unsmoothed_value(f.at(moved)) + of_h
