"""ADLPMM, the linearised ADMM (Beck, 2017, chapter 15). With L ≥ ‖A‖² and τ = 1/(ρL),

    x⁺ = prox_{τf}(x − A*(Ax − z + y/ρ)/L),   z⁺ = prox_{g/ρ}(Ax⁺ + y/ρ),   y⁺ = y + ρ(Ax⁺ − z⁺).

It depends on the past only through p = x + τA*y⁻ and q = Ax + y⁻/ρ, where y⁻ came before y. The map
from one (p, q) to the next is firmly non-expansive, so `restart` can run it in Halpern's iteration.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, tree
from fomjax._base.scalars import first_usable, round_up
from fomjax._base.tree import Scalar, Vector, over, times
from fomjax._components import resuming
from fomjax._components.halpern import RestartState
from fomjax._components.operator_norm import estimate_norm
from fomjax._components.scaling import DiagonalScaling, splitting_in
from fomjax._components.stopping import gap, primal_dual
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, Report, Result, Splitting
from fomjax._solvers.adlpmm import step_sizes
from fomjax._solvers.adlpmm.equilibration import Equilibrated
from fomjax._solvers.adlpmm.residual import measured
from fomjax._solvers.adlpmm.step_sizes import StepSizes

STALE = 128
"""A resumed x or y of so many times its scale may have all that way to go, and ρ is set to suit."""


class RestartAnchor(NamedTuple):
    """What stays fixed from one restart to the next: the steps, and the anchor in both forms."""

    steps: StepSizes
    p: Vector
    q: Vector
    x: Vector
    y: Vector


class Iterate(NamedTuple):
    """The paper's x, z and y, scaled, and the rest of the loop's state.

    Attributes:
        Ax, ATy: None in a solution's state.
        coupling: The greatest |⟨Δy, AΔx⟩|/(‖Δx‖‖Δy‖) since the restart. √L must exceed it.
        norm: ‖A‖, scaled.
    """

    x: Vector
    z: Vector
    y: Vector
    p: Vector
    Ax: Any
    ATy: Any
    anchor: RestartAnchor
    restarts: RestartState
    kept: primal_dual.State
    norms: primal_dual.Norms
    residual: primal_dual.Residual
    coupling: Array
    norm: Array
    scaling: DiagonalScaling

    @property
    def balanced_steps(self) -> tuple[Array, Array]:
        """τ and ρ at which neither x nor y is lost in the rounding of the other."""
        rho = self.residual.nearest_rho(self.anchor.steps.rho)
        return 1 / (rho * self.norm * self.norm), rho


class AdlpmmState(NamedTuple):
    """The answer, and the loop's state, which holds only while the data do."""

    x: Vector
    y: Vector
    fingerprint: Array
    last: Iterate


class Adlpmm(Method):
    name: ClassVar = "adlpmm"
    may_reject: ClassVar = False
    _static: ClassVar = ("restart", "unrolled")

    def __init__(self, model: Equilibrated, rho: Scalar | None, restart: bool) -> None:
        self.model, self.rho = model, rho
        self.restart, self.unrolled = checks.as_flag(restart, "restart"), False

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        terms, tau = self.model.terms(state.scaling), state.anchor.steps.tau
        f, g, A = terms.h, terms.g, terms.A
        v = state.p - 2 * tau * state.ATy  # x − A*(Ax − z + y/ρ)/L
        x = f.prox(v, tau)
        Ax = A.forward(x)

        anchor, kept = self._restart_if_due(state, x, Ax)
        rho = anchor.steps.rho
        p, q = x + anchor.steps.tau * state.ATy, Ax + state.y / rho
        if self.restart:
            p = state.restarts.average(anchor.p, 2 * p - state.p)
            q = state.restarts.average(anchor.q, q + Ax - state.z)

        z = g.prox(q, 1 / rho)
        y = rho * (q - z)  # y + ρ(Ax − z)

        new = state._replace(x=x, z=z, y=y, p=p, Ax=Ax, ATy=A.adjoint(y), anchor=anchor, kept=kept)
        new = measured(state, new, (v - x) / tau, adapts=self.rho is None)
        rounding = new.residual.typical_rounding
        if self.rho is None:  # rounding that a restart can cure by moving ρ is no cause to stall
            _, balanced = new.balanced_steps
            rounding *= jnp.minimum(balanced / rho, rho / balanced)
        return new, Report(terms.objective(x, z, Ax), new.residual.value, rounding, tau)

    def _restart_if_due(self, state: Iterate, x: Vector, Ax: Vector) -> Any:
        """The anchor, and what the residual keeps."""
        terms, y, restarts = self.model.terms(state.scaling), state.y, state.restarts

        def restart(old: tuple[RestartAnchor, primal_dual.State]) -> Any:
            (anchor, kept), steps = old, state.anchor.steps
            if self.rho is None:
                first_error = (restarts.total == restarts.age) * restarts.first_error
                kept = kept._replace(widest=jnp.maximum(kept.widest, first_error))
                is_curved = not self.model.g.is_entrywise
                moves = tree.norm(x - anchor.x), tree.norm(y - anchor.y)
                new = step_sizes.adapted(*lax.stop_gradient((state, kept, *moves)), is_curved)
                steps = tree.where(restarts.total > 0, new, steps)
            value = lax.stop_gradient(terms.h.value(x) + terms.g.value(state.z))
            p, q = x + steps.tau * state.ATy, Ax + y / steps.rho
            return RestartAnchor(steps, p, q, x, y), kept.record(value)

        old = state.anchor, state.kept
        if self.unrolled:
            return tree.where(restarts.due, restart(old), old)
        return control.lazy_cond(restarts.due, restart, old)

    def init(self, x0: Vector, warm_state: AdlpmmState | None) -> Iterate:
        scaling, y = self.model.choose(x0), self.model.A.forward.zeros()
        A, x = self.model.terms(scaling).A, over(x0, scaling.x)
        fixed = lax.stop_gradient(self.model.terms(scaling))
        norm = fixed.A.norm
        norm = estimate_norm(fixed.A.forward, fixed.A.adjoint, x) if norm is None else norm
        norm, kept = lax.optimization_barrier((norm, fixed.estimate_scales(x, norm)))

        def start_at(x: Vector, y: Vector, Ax: Vector, ATy: Vector, rho: Array) -> Iterate:
            steps, zero = StepSizes.start(rho if self.rho is None else self.rho, norm), 0 * norm
            p, restarts = x + steps.tau * ATy, RestartState.start(norm.dtype)
            norms = primal_dual.Norms(kept.scales.primal, kept.scales.dual, zero, zero)
            residual = primal_dual.Residual(zero, zero, steps.rho, steps.rho)
            anchor = RestartAnchor(steps, p, Ax, x, y)
            return Iterate(
                x, Ax, y, p, Ax, ATy, anchor, restarts, kept, norms, residual, zero, norm, scaling
            )

        Ax, ATy = A.forward(x), tree.zeros_like(x)
        if warm_state is None:
            return start_at(x, y, Ax, ATy, kept.rho)

        earlier = over(warm_state.x, scaling.x), times(warm_state.y, scaling.z)
        old_x, old_y = resuming.if_finite(earlier, (x, y))
        last = warm_state.last._replace(Ax=A.forward(old_x), ATy=A.adjoint(old_y))
        x_norm, y_norm = lax.stop_gradient((norm * tree.norm(old_x), tree.norm(old_y)))
        keeps_x = resuming.is_in_scale(x_norm, kept.scales.primal)
        keeps_y = keeps_x & resuming.is_in_scale(y_norm, kept.scales.dual)
        x, Ax, x_norm = tree.where(keeps_x, (old_x, last.Ax, x_norm), (x, Ax, 0 * norm))
        y, ATy, y_norm = tree.where(keeps_y, (old_y, last.ATy, y_norm), (y, ATy, 0 * norm))
        excess = lambda size, scale: round_up(
            jnp.maximum(first_usable(size / scale / STALE, 1), 1), 1
        )
        rho = kept.rho * excess(y_norm, kept.scales.dual) / excess(x_norm, kept.scales.primal)
        fresh = start_at(x, y, Ax, ATy, rho)

        same = resuming.unchanged((scaling, norm), (last.scaling, last.norm))
        same &= resuming.unchanged(self._fingerprint(last), warm_state.fingerprint, loosely=True)
        if self.rho is not None:
            steps = last.anchor.steps
            same &= resuming.unchanged((self.rho, norm), (steps.rho, steps.eta))
        return tree.where(same, last, fresh)

    def _fingerprint(self, state: Iterate) -> Array:
        """Numbers that change with any of the data that hold this iterate where it is."""
        model, state = lax.stop_gradient((self.model, state))
        terms, rho, tau = model.terms(state.scaling), state.anchor.steps.rho, state.anchor.steps.tau
        x = terms.h.prox(state.x - tau * state.ATy, tau)
        z = terms.g.prox(state.z + state.y / rho, 1 / rho)
        value = terms.h.value(state.x) + terms.g.value(state.z)
        return jnp.stack([value, *map(tree.norm, (x, z, state.Ax))])

    def result(self, state: Iterate) -> Result:
        terms, scaling = self.model.terms(state.scaling), state.scaling
        x, y = times(state.x, scaling.x), over(state.y, scaling.z)
        warm = AdlpmmState(x, y, self._fingerprint(state), state._replace(Ax=None, ATy=None))
        distance = gap.infeasibility(terms.g, state.Ax, state.y, state.anchor.steps.rho, scaling.z)
        return Result(x, terms.objective(state.x, state.z, state.Ax), warm, y, distance)

    def certificate(self, state: Iterate) -> Certificate:
        scaled = {"row_scales": state.scaling.z, "is_scaled": self.model.scales_each_column}
        terms: Any = self.model.terms(state.scaling)
        return terms.certificate(state.x, state.y, state.z, state.kept, norm=state.norm, **scaled)

    def split(self, x: Vector, dual: Vector, warm_state: AdlpmmState) -> Vector:
        scaling, (_, rho) = (
            warm_state.last.scaling,
            lax.stop_gradient(warm_state.last.balanced_steps),
        )
        z = self.model.terms(scaling).split(over(x, scaling.x), times(dual, scaling.z), rho)
        return times(z, scaling.z)

    def for_unrolling(self) -> Self:
        return self._replace(unrolled=True)

    def splitting(self, warm_state: AdlpmmState) -> Splitting:
        last = warm_state.last
        scaled = self.model.terms(last.scaling).splitting(*last.balanced_steps)
        return splitting_in(scaled, last.scaling)

    def lagrangian(self, fixed: Self, x: Vector, dual: Vector, warm_state: AdlpmmState) -> Scalar:
        scaling, steps = warm_state.last.scaling, warm_state.last.balanced_steps
        moving, still = self.model.terms(scaling), fixed.model.terms(scaling)
        return moving.lagrangian(still, over(x, scaling.x), times(dual, scaling.z), *steps)
