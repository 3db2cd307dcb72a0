"""FISTA (Beck and Teboulle, 2009), with a step s:

    t⁺ = (1 + √(1 + 4t²))/2,   y = x + ((t − 1)/t⁺)(x − x⁻),   x⁺ = prox_{sg}(y − s∇f(y)).

`restart` drops the momentum when it points uphill (O'Donoghue and Candès, 2015).
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, tree
from fomjax._base.tree import Scalar, Vector
from fomjax._components.forward_backward import forward_backward
from fomjax._components.line_search import Search, StepRule
from fomjax._components.momentum import Momentum, extrapolate, unless_undefined
from fomjax._components.preconditioner import Metric
from fomjax._components.stopping import gradient_mapping
from fomjax._engine.method import Method, Report, Result
from fomjax._engine.options import Options
from fomjax._oracles.smooth import Point, Smooth
from fomjax._solvers.fista import greedy, monotone
from fomjax._solvers.fista.sparse_set import with_sparse_set
from fomjax._solvers.fista.working_set import with_working_set
from fomjax._solvers.prox_gradient import ProxGradient, factors


class FistaState(NamedTuple):
    x: Vector
    search: Search
    residual: gradient_mapping.State
    metric: Metric
    value: Array
    x_prev: Vector
    momentum: Momentum
    grad_norm_at_reset: Array


class Iterate(NamedTuple):
    """The loop's state. Only `greedy` uses the last but one, and only `monotone` the value."""

    point: Point
    search: Search
    residual: gradient_mapping.State
    metric: Metric | None
    previous: Point
    momentum: Momentum
    grad_norm_at_reset: Array
    value: Array | None


class Fista(ProxGradient):
    name: ClassVar = "fista"
    _static: ClassVar = ("restart", "monotone", "greedy")

    def __init__(self, f: Smooth, g: Any, rule: StepRule, restart: bool, monotone: bool) -> None:
        super().__init__(f, g, rule)
        self.restart = checks.as_flag(restart, "restart")
        self.monotone, self.greedy = checks.as_flag(monotone, "monotone"), False

    def extrapolate(self, state: Iterate) -> tuple[Point, Array, Array]:
        """The point y to step from, t⁺, and whether there is any momentum."""
        t, beta = state.momentum.coefficients(state.search.step)
        beta = greedy.coefficient(state.momentum) if self.greedy else beta
        return extrapolate(state.point, state.previous, beta), t, jnp.abs(beta) > 0  # not if NaN

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        f, x, s, metric = self.f, state.point, state.search.step, factors(state)
        y, t, has_momentum = self.extrapolate(state)
        z, trial, uphill, defined = forward_backward(f, self.g, x.x, y, s, state.residual, metric)
        result = self.rule.accept(state.search, trial, f.supplied)
        accepted, status, search = unless_undefined(result, state.search, defined, has_momentum)
        kept, residual, rounding = gradient_mapping.residual(f, state.residual, trial, s, metric)
        new = state._replace(point=z, previous=x, momentum=Momentum.after_move(t, s))
        new = new._replace(search=search, residual=kept)
        report = Report(self.objective(z), residual, rounding, s, accepted, status)

        if self.greedy and f.may_flatten:
            new = greedy.restart_if_flattened(new)
        if self.monotone:
            may_rise = has_momentum | ~self.rule.descends
            new, report, passed = monotone.keep_better(new, report, trial, may_rise)
            uphill |= passed
        if self.restart:
            new = new._replace(momentum=new.momentum.reset(uphill))
        retry = state._replace(search=search, momentum=state.momentum.reset(~defined))
        return self.update_metric(tree.where(accepted, new, retry), report)

    def cold_start(self, x: Vector) -> Iterate:
        point, search, kept, metric = super().cold_start(x)
        # The start has not been through the prox, so its value is not to be trusted.
        value = jnp.full_like(search.step, jnp.inf) if self.monotone else None
        momentum = Momentum.none(search.step)
        return Iterate(point, search, kept, metric, point, momentum, kept.grad_norm, value)

    def resume(self, fresh: Iterate, old: FistaState, is_warm: Scalar, same: Scalar) -> Iterate:
        value = jnp.where(is_warm, self.objective(fresh.point), jnp.inf)
        state = super().resume(fresh, old, is_warm, same)
        return state._replace(
            previous=self.f.at(tree.where(is_warm, old.x_prev, fresh.point.x)),
            momentum=tree.where(is_warm, old.momentum, fresh.momentum),
            grad_norm_at_reset=tree.where(same, old.grad_norm_at_reset, fresh.grad_norm_at_reset),
            value=value if self.monotone else None,
        )

    def restarted(self, state: Iterate) -> Iterate:
        return state._replace(momentum=state.momentum.reset(True))

    def result(self, state: Iterate) -> Result:
        result = super().result(state)
        warm_state = FistaState(
            **result.warm_state._asdict(),
            x_prev=state.previous.x,
            momentum=state.momentum,
            grad_norm_at_reset=state.grad_norm_at_reset,
        )
        return result._replace(warm_state=warm_state)

    def adopt(self, warm_state: FistaState, x: Vector, dual: None) -> FistaState:
        value, momentum = self.objective(self.f.at(x)), warm_state.momentum.reset(True)
        return warm_state._replace(x=x, x_prev=x, value=jnp.asarray(value), momentum=momentum)

    def single_instance_variant(self, tol: Array, options: Options) -> Method | None:
        is_default = self.greedy or (self.rule.is_free and not self.g.is_convex)
        return (with_sparse_set(self, tol) or with_working_set(self, tol)) if is_default else None
