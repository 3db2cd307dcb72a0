"""Co-mirror descent (Beck, Ben-Tal, Guttman-Beck and Tetruashvili, 2010):

    x⁺ = argmin_u ⟨t·d, u⟩ + B(u, x),   t = √(Θ/k)/‖d‖,

where d is a subgradient of f if x is feasible, and else of the most violated constraint. B is the
Bregman distance of the domain's mirror map, in which the domain has the size Θ.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import divide, ratio
from fomjax._base.tree import Vector
from fomjax._components import resuming
from fomjax._components.best_point import Best, off_the_kink
from fomjax._components.stopping import certificates, gap
from fomjax._components.stopping.origin import has_vanished
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import RUNNING, Method, Report, Result, Snapshot
from fomjax._engine.solution import Status
from fomjax._oracles.constraints import Constraints
from fomjax._oracles.mirror_maps import Mirror
from fomjax._solvers.comd import dual_averaging
from fomjax._solvers.comd.dual_averaging import Averaging
from fomjax._tracing.capture import Oracle


class Evaluation(NamedTuple):
    """The oracles at a point.

    Attributes:
        violation: The largest constraint, with its sign.
        excess: How far the worst constraint is above what is allowed, or 0.
        direction: d.
    """

    value: Array
    subgradient: Vector
    violation: Array
    excess: Array
    direction: Vector


class ComdState(NamedTuple):
    """x with its mirror image, and the projected start. Only one rule uses `averaging`."""

    x: Vector
    image: Vector
    origin: Vector
    best: Best
    steps: Array
    averaging: Averaging


class Iterate(NamedTuple):
    warm: ComdState
    at_x: Evaluation
    allowance: Array
    first_value: Array
    tangents: gap.Tangents
    tangent_count: Array


class Comd(Method):
    name: ClassVar = "comd"
    may_reject: ClassVar = False
    ends_at_max_iter: ClassVar = True
    _static: ClassVar = ("accelerate", "projects_start")

    def __init__(
        self,
        f: Oracle,
        mirror: Mirror,
        constraints: Constraints | None,
        accelerate: bool,
        projects_start: bool = True,
    ) -> None:
        self.f, self.mirror, self.constraints = f, mirror, constraints
        self.accelerate, self.projects_start = accelerate, projects_start

    def mirror_step(self, state: ComdState, d: Vector) -> tuple[ComdState, Array]:
        """The next point, and t."""
        k, size = state.steps + 1, self.mirror.dual_norm(d)
        t = divide(self.mirror.radius(d) / jnp.sqrt(k.astype(size.dtype)), size)
        x, image = self.mirror.to_primal(state.image - t * self.mirror.dual_direction(d))
        return state._replace(x=x, image=image, steps=k), t

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        at_kink = ~tree.all_finite(state.at_x.direction)
        d = tree.where(at_kink, off_the_kink(state.warm.x), state.at_x.direction)
        if self.accelerate:
            constrained = self.constraints is not None
            warm, t = dual_averaging.step(self.mirror, state.warm, state.at_x, d, constrained)
        else:
            warm, t = self.mirror_step(state.warm, d)
        at_x = self._evaluate(warm.x, state.allowance)
        best, taken = warm.best.offer(warm.x, at_x.value, at_x.excess)

        weight = jnp.where(at_kink, 0, jnp.where(t > 0, t, 1))
        tangents = _with_tangent(*lax.stop_gradient((state, d, weight)))
        new = state._replace(tangents=tangents, tangent_count=state.tangent_count + 1)
        new = new._replace(warm=warm._replace(best=best), at_x=at_x)
        is_flat = taken & (at_x.excess == 0) & (tree.largest(at_x.subgradient) == 0)
        residual = jnp.where(is_flat, 0, Comd._residual(*lax.stop_gradient((self, new))))
        broken = jnp.isnan(at_x.value + at_x.excess + t)
        broken |= at_kink & ~tree.all_finite(at_x.direction)
        status = jnp.where(broken, int(Status.NON_FINITE), RUNNING)
        return new, Report(at_x.value, residual, 0.0, t, status=status)

    def _evaluate(self, x: Vector, allowance: Array) -> Evaluation:
        value, slope = self.f(x)
        if self.constraints is None:
            return Evaluation(value, slope, jnp.zeros_like(value), jnp.zeros_like(value), slope)
        values = self.constraints.values(x)
        excess = jnp.maximum(jnp.max(values - allowance), 0)
        row = self.constraints.row(x, jnp.argmax(values - allowance))
        return Evaluation(value, slope, jnp.max(values), excess, tree.where(excess > 0, row, slope))

    def _gap(self, state: Iterate) -> Array:
        least = self.mirror.least_linear(state.tangents.slope, state.warm.origin)
        return state.tangents.gap(state.warm.best.value, least)

    def _residual(self, state: Iterate) -> Array:
        """The gap, relative to the size of the best value or to its fall."""
        best = state.warm.best
        fall = jnp.where(jnp.isfinite(state.first_value), state.first_value - best.value, 0)
        residual = ratio(self._gap(state), jnp.maximum(jnp.abs(best.value), fall))
        return jnp.where((best.excess == 0) & ~jnp.isnan(residual), residual, jnp.inf)

    def _iterate(self, warm: ComdState) -> Iterate:
        zero, origin = jnp.zeros_like(warm.best.value), lax.stop_gradient(warm.origin)
        allowance = zero if self.constraints is None else self.constraints.allowance(origin)
        at_x = self._evaluate(warm.x, allowance)
        warm = warm._replace(best=warm.best.offer(warm.x, at_x.value, at_x.excess)[0])
        tangents = gap.Tangents(zero, zero, tree.zeros_like(warm.x))
        return Iterate(warm, at_x, allowance, at_x.value, tangents, zero)

    def _cold_start(self, x: Vector, origin: Vector) -> Iterate:
        image = self.mirror.to_dual(x)
        image = dual_averaging.anchor(self.mirror, image) if self.accelerate else image
        averaging = Averaging.start(x, image)
        return self._iterate(ComdState(x, image, origin, Best.none(x), jnp.int32(0), averaging))

    def init(self, x0: Vector, warm_state: ComdState | None) -> Iterate:
        origin = self.mirror.project(x0) if self.projects_start else x0
        cold, old = self._cold_start(origin, origin), warm_state
        if old is None:
            return cold
        points = old.best.x, old.x, old.averaging.mean
        best_x, x, mean = map(self.mirror.project, resuming.if_finite(points, (origin,) * 3))
        from_best, averaging = self._cold_start(best_x, origin), old.averaging._replace(mean=mean)
        best = from_best.warm.best
        resumed = self._iterate(old._replace(x=x, origin=origin, best=best, averaging=averaging))
        # The steps and weights of other data, or of the other rule, would mislead.
        same = best.agrees_with(old.best) & ((averaging.dowg.max_distance > 0) == self.accelerate)
        fresh = tree.where(cold.warm.best.offer(*best)[1], from_best, cold)
        return tree.where(same & tree.all_finite(points), resumed, fresh)

    def result(self, state: Iterate) -> Result:
        best = state.warm.best
        # Rounding errors build up in an average, and may carry it just outside.
        x = tree.where(self.mirror.domain.value(best.x) == 0, best.x, self.mirror.project(best.x))
        at_x = self._evaluate(x, state.allowance)
        status = jnp.where(best.excess > 0, int(Status.INFEASIBLE), RUNNING)
        status = jnp.where(jnp.isnan(state.at_x.excess), int(Status.NON_FINITE), status)
        return Result(x, at_x.value, state.warm, None, jnp.maximum(at_x.violation, 0), status)

    def snapshot(self, state: Iterate) -> Snapshot:
        """Its figure is the "violation": the largest constraint, with its sign."""
        at_x = state.at_x
        return Snapshot(state.warm.x, at_x.value, None, at_x.excess, {"violation": at_x.violation})

    def certificate(self, state: Iterate) -> Certificate:
        x = state.warm.best.x
        value, slope = self.f(x)
        return certificates.certificate(
            value,
            jnp.where(tree.largest(slope) == 0, 0, self._gap(state)),
            x,
            lambda x: [self.f(x)[0]],
            [(x, slope)],
            vanished=has_vanished(tree.norm(x), tree.norm(state.warm.origin)),
            value_scale=jnp.abs(state.first_value),
            violation=0.0
            if self.constraints is None
            else certificates.excess(self.constraints.values, x),
        )


def _with_tangent(state: Iterate, d: Vector, t: Array) -> gap.Tangents:
    """The average, with the tangent at x of f or of the constraint, weighted by its step."""
    at_x, feasible = state.at_x, state.at_x.excess == 0
    level = jnp.where(feasible, at_x.value, at_x.excess)
    level += tree.inner(d, state.warm.origin - state.warm.x)
    tangent = gap.Tangents(t * feasible, jnp.where(t > 0, t * level, 0), t * d)
    return state.tangents.add(tangent, state.tangent_count)
