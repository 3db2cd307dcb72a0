"""The proximal method of multipliers (Rockafellar, 1976) with semismooth Newton steps (Li, Sun and
Toh, 2018), for f(x) + G(Kx). It minimises φ(x) = f(x) + G_{1/ρ}(Kx + ȳ/ρ) + (σ/2)‖x − x̄‖², where
G_{1/ρ} is the Moreau envelope. With v = Kx + ȳ/ρ, and J the derivative of the prox there,

    z = prox_{G/ρ}(v),   y = ρ(v − z),
    ∇φ = ∇f(x) + K*y + σ(x − x̄),   ∇²φ = ∇²f(x) + K*ρ(I − J)K + σI,
    x⁺ = x − t(∇²φ)⁻¹∇φ.

Once ∇φ is small beside the way from (x̄, ȳ) to (x, y), that is the next (x̄, ȳ). Each trial takes one
Newton step and perhaps that update, so no instance of a batch waits for another's inner loop.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.scalars import ROUNDING, SUM_ROUNDING, finite_or_zero, first_usable, round_up
from fomjax._base.tree import Scalar, Vector, over, times
from fomjax._components import resuming
from fomjax._components.scaling import DiagonalScaling, splitting_in
from fomjax._components.stopping import certificates, gap, no_solution, primal_dual
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import RUNNING, Method, Report, Result, Splitting
from fomjax._engine.solution import Status
from fomjax._solvers.ssnal.equilibration import equilibrate
from fomjax._solvers.ssnal.line_search import step_length
from fomjax._solvers.ssnal.model import Model, Scaled, pair
from fomjax._solvers.ssnal.newton import System
from fomjax._solvers.ssnal.penalties import Penalties

INEXACTNESS = 0.3
"""The relative error of a proximal point step. Below 1 it converges (Solodov and Svaiter, 1999)."""
LEAST_DAMPING, DAMPING_GROWTH, MOST_DAMPING = 8, 16, 0.1
"""In units of ε, its rise after a failed factorisation, and where f is taken not to be convex."""


class Iterate(NamedTuple):
    """The recurrence's variables, scaled, and the rest of the loop's state.

    Attributes:
        gradient_norm: ‖∇φ‖ at x, or infinity if φ has changed since.
        last_residual: The residual at the last update.
        curvature: The mean of the diagonal of ∇²f at the start.
        status: `RUNNING`, unless the problem has been shown to have no solution.
    """

    x: Vector
    z: Vector
    y: Vector
    x_bar: Vector
    y_bar: Vector
    penalties: Penalties
    damping: Array
    gradient_norm: Array
    last_residual: Array
    kept: primal_dual.State
    curvature: Array
    scaling: DiagonalScaling
    status: Array


class SsnalState(NamedTuple):
    """The loop's state, and numbers that tell whether the data are still the same."""

    last: Iterate
    fingerprint: Array


class Ssnal(Method):
    name: ClassVar = "ssnal"
    may_reject: ClassVar = False

    def __init__(self, model: Model) -> None:
        self.model = model

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        model, x = Scaled(self.model, state.scaling), state.x
        rho, sigma, eps = state.penalties.rho, state.penalties.sigma, tree.epsilon(x)

        v = model.forward(x) + over(state.y_bar, rho)
        z, J = model.linearised_prox(v, rho)
        y = times(v - z, rho)
        of_f, hessian = model.linearised_gradient(x)
        gradient = of_f + model.adjoint(y) + sigma * (x - state.x_bar)

        W = lambda u: times(u - J(u), rho)
        d = System(model, x, hessian, W, sigma, state.damping).solve(-gradient)
        is_definite = tree.all_finite(d)
        d = tree.where(is_definite, d, tree.zeros_like(d))
        Kd = model.forward(d)
        line = _Line(x, d, v, Kd, y, W(Kd), of_f, rho)
        t = _search(*lax.stop_gradient((self.model, state, line, gradient)))
        x, (z, y) = x + t * d, line.split_at(model, t)

        damping = jnp.where(is_definite, state.damping / 2, state.damping * DAMPING_GROWTH)
        new = state._replace(x=x, z=z, y=y, damping=jnp.maximum(damping, LEAST_DAMPING * eps))
        new, report = self._judged(new, tree.norm(gradient), t)
        status = jnp.where(damping > MOST_DAMPING, int(Status.LINE_SEARCH_FAILED), new.status)
        residual = jnp.where(tree.all_finite(gradient), report.residual, jnp.nan)
        return new, report._replace(status=status, residual=residual)

    def _judged(self, moving: Iterate, before: Array, t: Array) -> tuple[Iterate, Report]:
        """Measure the new point, and update the multipliers if it is near enough to φ's least."""
        fixed, state, before = lax.stop_gradient((self.model, moving, before))
        model, x, y, penalties = Scaled(fixed, state.scaling), state.x, state.y, state.penalties
        sigma, eps = penalties.sigma, tree.epsilon(x)
        Kx, of_f = model.forward(x), model.terms.gradient(x)
        primal, dual = Kx - state.z, of_f + model.adjoint(y)
        value = model.terms.objective(state.z.tree.h, state.z.tree.g)

        x_norm = tree.norm(Kx)
        y_norm = tree.norm((y, of_f))
        norms = primal_dual.Norms(x_norm, y_norm, tree.norm(primal), tree.norm(dual))
        kept = state.kept.record(value)
        residual = primal_dual.residual(kept, norms, penalties.balance)

        dx, dy = x - state.x_bar, y - state.y_bar
        way = tree.norm(
            (sigma * dx, times(dy, jax.tree.map(lambda r: jnp.sqrt(sigma / r), penalties.rho)))
        )
        after = tree.norm(dual + sigma * dx)
        terms = y_norm + state.curvature * x_norm
        is_solved = after <= INEXACTNESS * way + ROUNDING * eps * terms
        is_stuck = (
            (after > state.gradient_norm / 2)
            & (t * before * 0 == 0)
            & (after <= SUM_ROUNDING * eps * (terms + tree.norm(times(penalties.rho, Kx))))
        )
        updates = is_solved | is_stuck | (t == 0)

        violation = model.pool(jax.tree.map(jnp.abs, primal))
        updated = moving._replace(
            x_bar=moving.x,
            y_bar=moving.y,
            penalties=penalties.updated(violation, x_norm, terms),
            gradient_norm=jnp.full_like(after, jnp.inf),
            last_residual=residual.value,
            kept=kept,
        )
        new = tree.where(updates, updated, moving._replace(gradient_norm=after))

        def diagnose(_: Any) -> tuple[Array, Vector]:
            x, z = state.z.tree.h, state.z.tree.g
            infeasible, proof = no_solution.infeasibility(model.terms, x, z, dy.tree.g)
            image = model.terms.A.forward(x)
            missed = certificates.row_violation(
                model.terms.A.forward, x, image, model.terms.g.into_domain(image)
            )
            unbounded = no_solution.is_descent_ray(model.terms, x, z, dx) & (missed <= 64 * eps)
            status = jnp.where(unbounded, int(Status.UNBOUNDED), RUNNING)
            return jnp.where(infeasible, int(Status.INFEASIBLE), status).astype(jnp.int32), proof

        is_slow = updates & (residual.value > state.last_residual / 16)
        status, proof = control.lazy_cond(is_slow, diagnose, (state.status, y.tree.g))
        y = tree.where(status == int(Status.INFEASIBLE), pair(proof, y.tree.h), new.y)
        report = Report(value, residual.value, residual.typical_rounding, t)
        return new._replace(y=y, status=status), report

    def init(self, x0: Vector, warm_state: SsnalState | None) -> Iterate:
        scaling, curvature = equilibrate(self.model, x0)
        model, x = Scaled(self.model, scaling), over(x0, scaling.x)
        fixed = Scaled(lax.stop_gradient(self.model), scaling).terms
        kept = fixed.estimate_scales(x)
        reach = finite_or_zero(tree.norm(fixed.gradient(lax.stop_gradient(x))) / curvature)
        kept = kept._replace(
            scales=kept.scales._replace(
                primal=first_usable(kept.scales.primal, primal_dual.SHARE * reach, 0)
            )
        )
        balance = first_usable(kept.scales.dual / kept.scales.primal, curvature, kept.rho)
        balance = round_up(jnp.maximum(balance, curvature), 1)

        def start_at(x: Vector, y: Vector) -> Iterate:
            z, unknown = model.forward(x), jnp.full_like(balance, jnp.inf)
            damping = jnp.full_like(balance, LEAST_DAMPING * tree.epsilon(x))
            rest = damping, unknown, unknown, kept, curvature, scaling, jnp.int32(RUNNING)
            return Iterate(x, z, y, x, y, Penalties.start(balance, z), *rest)

        cold = start_at(x, tree.zeros_like(model.forward(x)))
        if warm_state is None:
            return cold
        last = warm_state.last
        units, old_units = (pair(s.z, s.x) for s in (scaling, last.scaling))
        old_x = over(times(last.z.tree.h, last.scaling.x), scaling.x)
        old_y = times(over(last.y, old_units), units)
        is_sound = (last.status == RUNNING) & tree.all_finite((last.x, last.y, last.z))
        keeps_x = is_sound & resuming.is_in_scale(tree.norm(old_x), kept.scales.primal)
        keeps_x &= tree.all_finite(model.terms.gradient(old_x))
        keeps_y = keeps_x & resuming.is_in_scale(tree.norm(old_y), kept.scales.dual)
        warm = start_at(tree.where(keeps_x, old_x, x), tree.where(keeps_y, old_y, cold.y))
        same = resuming.unchanged(self._fingerprint(last), warm_state.fingerprint, loosely=True)
        return tree.where(is_sound & same, last, warm)

    def _fingerprint(self, state: Iterate) -> Array:
        """Numbers that change with any of the data that hold this iterate where it is."""
        model, state = lax.stop_gradient((self.model, state))
        scaled, balance = Scaled(model, state.scaling), state.penalties.balance
        z = scaled.prox(state.z + state.y / balance, tree.ones_like(state.z) * balance)
        value = scaled.terms.objective(state.z.tree.h, state.z.tree.g)
        return jnp.stack([value, tree.norm(z), tree.norm(scaled.forward(state.x))])

    def result(self, state: Iterate) -> Result:
        terms, scaling = Scaled(self.model, state.scaling).terms, state.scaling
        x, y = state.z.tree.h, state.y.tree.g
        Ax, dual = terms.A.forward(x), over(y, scaling.z)
        peak = jnp.where(state.status == int(Status.INFEASIBLE), tree.largest(dual), 1)
        distance = gap.infeasibility(terms.g, Ax, y, state.penalties.balance, scaling.z)
        warm = SsnalState(state, self._fingerprint(state))
        value = terms.objective(x, state.z.tree.g, Ax)
        return Result(times(x, scaling.x), value, warm, dual / peak, distance)

    def certificate(self, state: Iterate) -> Certificate:
        terms, z = Scaled(self.model, state.scaling).terms, state.z.tree
        scaled: Any = {"row_scales": state.scaling.z, "is_scaled": self.model.h.is_entrywise}
        return terms.certificate(z.h, state.y.tree.g, z.g, state.kept, **scaled)

    def split(self, x: Vector, dual: Vector, warm_state: SsnalState) -> Vector:
        scaling, rho = lax.stop_gradient(
            (warm_state.last.scaling, warm_state.last.penalties.balance)
        )
        terms = Scaled(self.model, scaling).terms
        return times(terms.split(over(x, scaling.x), times(dual, scaling.z), rho), scaling.z)

    def splitting(self, warm_state: SsnalState) -> Splitting:
        scaling, rho = warm_state.last.scaling, warm_state.last.penalties.balance
        return splitting_in(Scaled(self.model, scaling).terms.splitting(1 / rho, rho), scaling)

    def lagrangian(self, fixed: Self, x: Vector, dual: Vector, warm_state: SsnalState) -> Scalar:
        scaling, rho = warm_state.last.scaling, warm_state.last.penalties.balance
        moving, still = (Scaled(method.model, scaling).terms for method in (self, fixed))
        return moving.lagrangian(still, over(x, scaling.x), times(dual, scaling.z), 1 / rho, rho)


class _Line(NamedTuple):
    x: Vector
    d: Vector
    v: Vector
    Kd: Vector
    y: Vector
    WKd: Vector
    of_f: Vector
    rho: Vector

    def split_at(self, model: Scaled, t: Array) -> tuple[Vector, Vector]:
        v = self.v + t * self.Kd
        z = model.prox(v, self.rho)

        def choose(v: Array, z: Array, rho: Array, linear: Array) -> Array:
            y = rho * (v - z)
            rounding = ROUNDING * tree.epsilon(v) * rho * jnp.abs(v)
            return jnp.where(jnp.abs(y - linear) <= rounding, linear, y)

        return z, jax.tree.map(choose, v, z, self.rho, self.y + t * self.WKd)


def _search(fixed: Model, state: Iterate, line: _Line, gradient: Vector) -> Array:
    model, d = Scaled(fixed, state.scaling), line.d
    size = first_usable(tree.largest(d), 1)
    unit, K_unit = d / size, line.Kd / size
    first, bend = tree.inner(gradient, unit), state.penalties.sigma * tree.inner(d, unit)
    is_quadratic = fixed.f is None or fixed.f.is_quadratic
    if is_quadratic:
        bend += tree.inner(model.linearised_gradient(line.x)[1](d), unit)

    def slope(t: Array) -> Array:
        total = first + t * bend + tree.inner(line.split_at(model, t)[1] - line.y, K_unit)
        if is_quadratic:
            return total
        value, of_f = model.terms.f.both(line.x + t * d)
        return jnp.where(jnp.isfinite(value), total + tree.inner(of_f - line.of_f, unit), jnp.nan)

    return step_length(slope, first)
