"""What follows a Newton step: its residual, the update of the multipliers, and the certificates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.scalars import ROUNDING, SUM_ROUNDING, first_usable
from fomjax._components.stopping.primal_dual import Norms
from fomjax._engine.method import RUNNING, Report
from fomjax._engine.solution import Status
from fomjax._solvers.ssnal import residual
from fomjax._solvers.ssnal.iterate import Iterate, Subproblem
from fomjax._solvers.ssnal.penalties import Penalties, is_diverging

INEXACTNESS = 0.5
"""The relative error of a proximal point step. Below 1 it converges (Solodov and Svaiter, 1999)."""
ROUGHNESS = 3.0
"""Conjugate gradients are costly, so with them the dual residual need only come within this factor
of the primal one. On total variation that saves four fifths of the products."""
MAX_STEPS = 100
"""For one subproblem, whose gradient may have rounding errors that nothing here shows."""
STEADY = 0.75
"""A norm that keeps this share of itself has stopped falling."""


class Diagnosis(NamedTuple):
    """Whether `proof`, a multiplier near y, shows infeasibility; whether x's last change is a ray
    of descent; and whether x is feasible."""

    is_infeasible: Array
    proof: Any
    is_ray: Array
    is_feasible: Array


Diagnose = Callable[[Iterate, Any], Diagnosis]
"""From the iterate and the change of x since the last update."""


def updated(
    moving: Iterate, t: Array, measured: residual.Measured, diagnose: Diagnose, *, is_factored: bool
) -> tuple[Iterate, Report]:
    """After a step of length t."""
    state, (norms, dual, pull, value) = lax.stop_gradient(moving), measured
    x, sub = state.x, state.subproblem

    dx, steps = x - sub.x_bar, sub.steps + 1
    gradient_norm = tree.fast_norm(dual + sub.penalties.sigma * dx)
    is_due = _is_solved(state, norms, gradient_norm, is_factored) | (t == 0) | (steps >= MAX_STEPS)

    penalties = sub.penalties.updated(norms, sub.norms, steps)
    following = Subproblem.about(moving.x, moving.y, penalties, norms)
    same = moving.subproblem._replace(gradient_norm=gradient_norm, steps=steps)
    new = moving._replace(subproblem=tree.where(is_due, following, same))
    length = first_usable(state.kept.scales.primal, norms.x)  # if the start showed none
    new = new._replace(kept=state.kept._replace(scales=state.kept.scales._replace(primal=length)))

    y_diverges = pull < tree.epsilon(x) ** 0.5 * norms.y
    x_diverges = norms.dual > STEADY * sub.norms.dual
    is_doubtful = is_due & (y_diverges | x_diverges | state.has_ray)
    new = _diagnosed(new, dx, is_doubtful, diagnose)
    error = jnp.where(new.has_ray, jnp.inf, residual.residual(norms, state))
    return new, Report(value, error, residual.rounding_error(norms, state), t, status=new.status)


def _is_solved(state: Iterate, norms: Norms, gradient_norm: Array, is_factored: bool) -> Array:
    """Whether ‖∇φ‖ is small enough for an update."""
    sub, eps = state.subproblem, tree.epsilon(state.x)
    rho, sigma = sub.penalties.rho, sub.penalties.sigma
    dx, dy = tree.fast_norm(state.x - sub.x_bar), tree.fast_norm(state.y - sub.y_bar)
    allowed = INEXACTNESS * jnp.hypot(sigma * dx, jnp.sqrt(sigma / rho) * dy)
    if not is_factored:
        allowed = jnp.fmax(allowed, ROUGHNESS * norms.y * (norms.primal / norms.x))
    allowed = jnp.where(is_diverging(norms, sub.norms), 0, allowed)  # y may be a certificate
    terms = norms.y + tree.fast_norm(state.y) + rho * norms.x
    is_rounding = gradient_norm <= SUM_ROUNDING * eps * terms
    is_stuck = is_rounding & (gradient_norm > STEADY * sub.gradient_norm)
    return is_stuck | (gradient_norm <= allowed + ROUNDING * eps * norms.y)


def _diagnosed(moving: Iterate, dx: Any, is_doubtful: Array, diagnose: Diagnose) -> Iterate:
    """Check y as a certificate of infeasibility, and dx as a ray of descent.

    Far along a ray every violation looks small. So once there is one, the solve starts again with
    penalties that dwarf the objective, and ends at a feasible point or with a certificate.
    """
    state, no = lax.stop_gradient(moving), jnp.bool_(False)
    infeasible, proof, is_ray, feasible = control.lazy_cond(
        is_doubtful, lambda _: diagnose(state, dx), Diagnosis(no, state.y, no, no)
    )
    status = jnp.where(state.has_ray & feasible, jnp.int32(Status.UNBOUNDED), RUNNING)
    status = jnp.where(infeasible, jnp.int32(Status.INFEASIBLE), status)

    heavy = Penalties.start(state.start.balance / tree.epsilon(dx), as_floor=True)
    again = Subproblem.about(state.start.x, tree.zeros_like(state.y), heavy, state.subproblem.norms)
    restart = moving._replace(x=state.start.x, subproblem=again, has_ray=is_ray)
    new = tree.where(is_ray & ~state.has_ray, restart, moving)
    return new._replace(y=tree.where(infeasible, proof, new.y), status=status)
