"""The proximal method of multipliers (Rockafellar, 1976), by semismooth Newton steps.

As in Li, Sun and Toh (2018), for f(x) + G(Kx) it minimises

    φ(x) = f(x) + G_{1/ρ}(Kx + ȳ/ρ) + (σ/2)‖x − x̄‖²,

where G_{1/ρ} is the Moreau envelope. With v = Kx + ȳ/ρ, and J the derivative of the prox there,

    z = prox_{G/ρ}(v),   y = ρ(v − z),
    ∇φ = ∇f(x) + K*y + σ(x − x̄),   ∇²φ = ∇²f(x) + K*ρ(I − J)K + σI,
    x⁺ = x − t(∇²φ)⁻¹∇φ.

Once ∇φ is small beside the way from (x̄, ȳ) to (x, y), that is the next (x̄, ȳ). Each trial takes one
Newton step and perhaps that update, so no instance of a batch waits for another's inner loop.
"""

from __future__ import annotations

import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax

from fomjax._base import tree
from fomjax._base.tree import Scalar, Vector, over, times
from fomjax._components.scaling import splitting_in
from fomjax._components.stopping import certificates, gap, no_solution
from fomjax._components.stopping.origin import to_origin
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, Report, Result, Splitting
from fomjax._engine.solution import Status
from fomjax._solvers.ssnal import iterate, multipliers, newton, residual
from fomjax._solvers.ssnal.iterate import Iterate, SsnalState
from fomjax._solvers.ssnal.line_search import Line, step_length
from fomjax._solvers.ssnal.model import Model, Scaled, pair


class Ssnal(Method):
    name: ClassVar = "ssnal"
    may_reject: ClassVar = False
    default_max_iter: ClassVar = 2_000

    def __init__(self, model: Model) -> None:
        self.model = model

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        model, x, sub = Scaled(self.model, state.start.scaling), state.x, state.subproblem
        rho, sigma = sub.penalties.rho, sub.penalties.sigma

        v = model.forward(x) + sub.y_bar / rho
        z, J = model.linearised_prox(v, 1 / rho)
        y = rho * (v - z)
        of_f, H = model.linearised_gradient(x)
        gradient = of_f + model.adjoint(y) + sigma * (x - sub.x_bar)

        W = lambda u: rho * (u - J(u))
        system = newton.System(model, x, H, W, sigma)
        d, damping = newton.direction(system.solve, gradient, state.damping)
        Kd = model.forward(d)
        line = Line(x, d, v, Kd, y, W(Kd), rho)
        t = step_length(*lax.stop_gradient((model, line, gradient, of_f, H(d), sigma)))
        z, y = line.split(model, t)

        new = state._replace(x=x + t * d, z=z, y=y, damping=damping)
        measured = residual.measure(model, new, tree.fast_norm(H(certificates.random_signs(x))))
        diagnose, is_factored = functools.partial(_diagnose, model), system.is_factored
        new, report = multipliers.updated(new, t, measured, diagnose, is_factored=is_factored)
        return new, newton.checked(report, gradient, damping)

    def init(self, x0: Vector, warm_state: SsnalState | None) -> Iterate:
        cold = iterate.cold_start(self.model, x0)
        return cold if warm_state is None else iterate.resumed(self.model, cold, warm_state)

    def result(self, state: Iterate) -> Result:
        scaling, (z, x), y = state.start.scaling, state.z.tree, state.y.tree.g
        model = Scaled(self.model, scaling)
        terms, x = model.terms, to_origin(residual.is_origin(model, state), x)
        Ax, dual = terms.A.forward(x), over(y, scaling.z)
        dual = tree.where(state.status == int(Status.INFEASIBLE), _with_peak_one(dual), dual)
        distance = gap.infeasibility(terms.g, Ax, y, state.subproblem.penalties.balance, scaling.z)
        warm = SsnalState(state, iterate.fingerprint(self.model, state))
        return Result(times(x, scaling.x), terms.objective(x, z, Ax), warm, dual, distance)

    def certificate(self, state: Iterate) -> Certificate:
        scaling, (z, x) = state.start.scaling, state.z.tree
        scaled: Any = {"row_scales": scaling.z, "is_scaled": self.model.h.is_entrywise}
        model, scales = Scaled(self.model, scaling), state.kept.scales
        kept = state.kept._replace(scales=scales._replace(primal=0 * scales.primal))  # excuses none
        found = model.terms.certificate(x, state.y.tree.g, z, kept, **scaled)
        # At 0 neither has a scale, and the residual alone shows that the point is optimal.
        has_vanished = residual.has_vanished(tree.fast_norm((state.z, state.x)), state)
        is_zero = has_vanished | residual.is_origin(model, state, residual.SETTLED)
        of_rows = jnp.where(is_zero, 0, found.violation)
        of_columns = jnp.where(has_vanished, 0, residual.column_violation(model, state))
        violation = tree.largest((of_rows, of_columns, residual.false_multiplier(model, state)))
        found = found._replace(gap=jnp.where(is_zero, 0, found.gap), violation=violation)
        return found.unless_run_away()

    def split(self, x: Vector, dual: Vector, warm_state: SsnalState) -> Vector:
        scaling, rho = lax.stop_gradient(_balanced(warm_state))
        terms = Scaled(self.model, scaling).terms
        return times(terms.split(over(x, scaling.x), times(dual, scaling.z), rho), scaling.z)

    def splitting(self, warm_state: SsnalState) -> Splitting:
        scaling, rho = _balanced(warm_state)
        return splitting_in(Scaled(self.model, scaling).terms.splitting(1 / rho, rho), scaling)

    def lagrangian(self, fixed: Self, x: Vector, dual: Vector, warm_state: SsnalState) -> Scalar:
        scaling, rho = _balanced(warm_state)
        moving, still = (Scaled(method.model, scaling).terms for method in (self, fixed))
        return moving.lagrangian(still, over(x, scaling.x), times(dual, scaling.z), 1 / rho, rho)


def _diagnose(model: Scaled, state: Iterate, dx: Vector) -> multipliers.Diagnosis:
    terms, (z, x), y = lax.stop_gradient(model).terms, state.z.tree, state.y.tree
    is_infeasible, proof = no_solution.infeasibility(terms, x, z, y.g)
    is_ray = no_solution.is_descent_ray(terms, state.start.x, dx)
    is_feasible = no_solution.is_feasible(terms, x)
    return multipliers.Diagnosis(is_infeasible, pair(proof, y.h), is_ray, is_feasible)


def _with_peak_one(y: Vector) -> Vector:
    """Exactly, though XLA may turn a division into a product."""
    y = lax.stop_gradient(y)
    peak = tree.largest(y)
    return jax.tree.map(lambda v: jnp.where(jnp.abs(v) == peak, jnp.sign(v), v / peak), y)


def _balanced(warm_state: SsnalState) -> Any:
    """The scaling, and the ρ at which neither x nor y is lost in the rounding of the other."""
    return warm_state.last.start.scaling, warm_state.last.subproblem.penalties.balance
