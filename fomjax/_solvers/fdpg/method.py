"""The fast dual proximal gradient method (Beck and Teboulle, 2014). With FISTA's extrapolation w,

    u = ∇f*(−A*w),   v = prox_{g/s}(Au + w/s),   y⁺ = w + s(Au − v),   x⁺ = ∇f*(−A*y⁺).

That step is `dual_step`, which `nested_fista` shares.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, tree
from fomjax._base.scalars import nearest_power_of_two
from fomjax._base.tree import Scalar, Vector
from fomjax._components import resuming
from fomjax._components.dual_step import DualIterate, dual_step
from fomjax._components.line_search import Search, StepRule
from fomjax._components.momentum import Momentum
from fomjax._components.stopping import certificates, gap
from fomjax._components.stopping.origin import Start, to_origin
from fomjax._engine.accuracy import Certificate
from fomjax._engine.cpu.materialize import LARGE
from fomjax._engine.method import Method, Report, Result, Snapshot, Splitting
from fomjax._engine.options import Options
from fomjax._engine.solution import Status
from fomjax._oracles.conjugate import Conjugate, Dual, InnerState
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._solvers.fdpg.check_interval import with_check_interval
from fomjax._solvers.fdpg.residual import Check, Lipschitz, check, estimate_lipschitz

FIRST_CHECKS, CHECK_INTERVAL = 4, 8
"""The residual costs more than a step. After the first few it is taken once in so many steps, or
in twice as many on a large problem."""


class FdpgState(NamedTuple):
    x: Vector
    y: Vector
    x_prev: Vector
    y_prev: Vector
    momentum: Momentum
    search: Search
    lipschitz: Lipschitz


class Iterate(NamedTuple):
    dual: DualIterate
    lipschitz: Lipschitz
    start: Start
    check: Check
    steps: Array


class Fdpg(Method):
    name: ClassVar = "fdpg"
    _static: ClassVar = ("restart",)

    def __init__(
        self, f: Conjugate, g: Proximable, A: Linear, y0: Vector, rule: StepRule, restart: bool
    ) -> None:
        self.f, self.g, self.A, self.y0, self.rule = f, g, A, y0, rule
        self.restart = checks.as_flag(restart, "restart")

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        interval = CHECK_INTERVAL if tree.size(self.y0) < LARGE else 2 * CHECK_INTERVAL
        return self.advance(state, (state.steps < FIRST_CHECKS) | (state.steps % interval == 0))

    def advance(self, state: Iterate, is_due: Scalar) -> tuple[Iterate, Report]:
        """One trial, with a fresh residual if one is due."""
        dual, lipschitz, start, last, steps = state
        # A far longer step than 1/L would round g's prox away, and pass for convergence.
        s = dual.search.step
        longest = nearest_power_of_two(lipschitz.step / tree.epsilon(s) ** 0.5)
        if self.rule.descends:
            s = jnp.minimum(s, longest)
            dual = dual._replace(search=dual.search._replace(step=s))
        y_scale = last.y_norm + lax.stop_gradient(s) * last.image_terms
        dual, (point, v, _, (accepted, status, _)) = dual_step(
            self.f, self.A, self.g.prox, self.rule, self.restart, dual, y_scale
        )

        fresh = lambda: check(*lax.stop_gradient((self, point, v(), s, lipschitz, start)))
        new = control.cond(accepted & is_due, fresh, lambda: last)
        residual = jnp.where(s > longest, jnp.inf, jnp.maximum(new.residual, dual.inner.error))
        status = jnp.where(dual.inner.failed, int(Status.LINE_SEARCH_FAILED), status)
        of_g = gap.split(self.g, self.A.forward(point.x), v(), point.y)
        value, new = self.f.value(point.x) + of_g.value, new._replace(residual=residual)
        report = Report(value, residual, new.rounding_error, s, accepted, status)
        return Iterate(dual, lipschitz, start, new, steps + accepted), report

    def at(self, y: Vector, guess: Vector, inner: InnerState) -> tuple[Dual, InnerState]:
        p = -self.A.adjoint(y)
        x, inner = self.f.minimiser(p, guess, inner)
        return Dual(y, p, x), inner

    def init(self, x0: Vector, warm_state: FdpgState | None) -> Iterate:
        point, inner = self.at(self.y0, x0, self.f.begin(x0))
        lipschitz = estimate_lipschitz(*lax.stop_gradient((self, point, inner)))
        search = self.rule.start(lipschitz.step)
        dual = DualIterate(point, point, Momentum.none(search.step), search, inner)
        if warm_state is not None:
            dual = self._resume(dual, warm_state, lipschitz)
        fixed, zero, point = lax.stop_gradient((self, 0 * x0, dual.point))
        start = Start.at(zero, fixed.f.value(zero), fixed.g, 0 * point.y)
        image_terms = lipschitz.of_A * lipschitz.primal_scale(point)
        first = Check(jnp.inf, 0.0, tree.fast_norm(point.y), image_terms, False)
        return Iterate(dual, lipschitz, start, first, jnp.int32(0))

    def _resume(self, cold: DualIterate, old: FdpgState, lipschitz: Lipschitz) -> DualIterate:
        """Carry on from the earlier dual, unless y₀ has the better dual objective."""
        earlier = old.x, old.y, old.x_prev, old.y_prev
        x, y, x_prev, y_prev = resuming.if_finite(earlier, (cold.point.x, cold.point.y) * 2)
        point, inner = self.at(y, x, cold.inner)
        previous, _ = self.at(y_prev, x_prev, inner)

        def dual_envelope(fixed: Fdpg, point: Dual, s: Array) -> Array:
            image = fixed.A.forward(point.x)
            v = fixed.g.prox(image + point.y / s, 1 / s)
            penalty = tree.inner(point.y + s / 2 * (image - v), image - v)
            return fixed.f.value(point.x) + fixed.g.value(v) + penalty

        # So short a step keeps the envelope below the optimum, however rough the estimate was.
        s = lipschitz.step / resuming.FOREIGN
        warm, fresh = (dual_envelope(*lax.stop_gradient((self, p, s))) for p in (point, cold.point))
        is_warm = tree.all_finite((old.y, old.momentum, warm)) & ~(fresh > warm)
        search = resuming.choose_search(self.rule, cold.search, old.search, is_warm, False)
        return tree.where(is_warm, DualIterate(point, previous, old.momentum, search, inner), cold)

    def result(self, state: Iterate) -> Result:
        point, previous, momentum, search, _ = state.dual
        x, y = to_origin(state.check.vanishes, self.f.primal(point)), point.y
        at_x = self.g, self.A.forward(x), y, search.step
        x_prev, value = self.f.primal(previous), self.f.value(x) + gap.reported_value(*at_x)
        warm = FdpgState(x, y, x_prev, previous.y, momentum, search, state.lipschitz)
        return Result(x, value, warm, y, gap.infeasibility(*at_x))

    def adopt(self, warm_state: FdpgState, x: Vector, dual: Vector) -> FdpgState:
        momentum = warm_state.momentum.reset(True)
        return warm_state._replace(x=x, y=dual, x_prev=x, y_prev=dual, momentum=momentum)

    def split(self, x: Vector, dual: Vector, warm_state: FdpgState) -> Vector:
        s = lax.stop_gradient(warm_state.lipschitz.step)
        return self.g.prox(self.A.forward(x) + dual / s, 1 / s)

    def snapshot(self, state: Iterate) -> Snapshot:
        """Its figure is the "violation", as in `Result.infeasibility`."""
        result = self.result(state)
        return super().snapshot(state)._replace(figures={"violation": result.infeasibility})

    def certificate(self, state: Iterate) -> Certificate:
        (y, p, _), result = state.dual.point, self.result(state)
        x, image = result.x, self.A.forward(result.x)
        of_g, z = certificates.split_gap(self.g, image, y, result.value)
        # x minimises the Lagrangian, so f adds only the error of an inner solve.
        of_f = state.dual.inner.error * (tree.absolute_inner(x, p) + tree.absolute_inner(image, y))
        return certificates.certificate(
            result.value,
            jnp.where(state.check.vanishes, 0, of_g + of_f),
            x,
            lambda x: (self.f.value(x), self.g.value(self.A.forward(x))),
            [(x, p), (image, y)],
            violation=certificates.row_violation(self.A.forward, x, image, z),
        )

    def single_instance_variant(self, tol: Array, options: Options) -> Method | None:
        return with_check_interval(self, options)

    def for_unrolling(self) -> Self:
        return self._replace(f=self.f.for_unrolling())

    def splitting(self, warm_state: FdpgState) -> Splitting:
        s = warm_state.lipschitz.step / 2
        t, gradient, prox = self.f.parts(warm_state.lipschitz.of_conjugate)
        return Splitting(
            lambda x, y: (gradient(x) + self.A.adjoint(y), -self.A.forward(x)),
            lambda v, w: (prox(v), self.g.conjugate_prox(w, s)),
            (t, s),
        )

    def lagrangian(self, fixed: Self, x: Vector, dual: Vector, warm_state: FdpgState) -> Scalar:
        s, p = warm_state.lipschitz.step, -fixed.A.adjoint(dual)
        u = self.f.improve(p, x, warm_state.lipschitz.of_conjugate)  # moves with a constraint in f
        smoothed = self.g.envelope(self.A.forward(x) + dual / s, 1 / s)
        return self.f.value(u) - tree.inner(p, u) + smoothed
