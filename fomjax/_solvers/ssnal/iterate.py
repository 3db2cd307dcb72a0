"""The state of `ssnal`'s loop: where a solve starts, and what it takes over from an earlier one."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import finite_or_zero, first_usable
from fomjax._base.tree import Vector, over, times
from fomjax._components import resuming
from fomjax._components.scaling import DiagonalScaling
from fomjax._components.stopping import primal_dual
from fomjax._components.stopping.primal_dual import Norms
from fomjax._engine.method import RUNNING
from fomjax._solvers.ssnal.equilibration import equilibrate
from fomjax._solvers.ssnal.model import Model, Scaled, pair
from fomjax._solvers.ssnal.penalties import Penalties


class Subproblem(NamedTuple):
    """What defines φ, and how its minimisation goes.

    Attributes:
        norms: Those of (x̄, ȳ).
        gradient_norm: ‖∇φ‖ after the last of its `steps`.
    """

    x_bar: Any
    y_bar: Any
    penalties: Penalties
    norms: Norms
    gradient_norm: Array
    steps: Array

    @classmethod
    def about(cls, x: Any, y: Any, penalties: Penalties, norms: Norms) -> Subproblem:
        return cls(x, y, penalties, norms, jnp.full_like(penalties.rho, jnp.inf), jnp.int32(0))


class Start(NamedTuple):
    """Read from the problem once: x₀, the balance and f's curvature there, and the scaling."""

    x: Vector
    balance: Array
    curvature: Array
    scaling: DiagonalScaling


class Iterate(NamedTuple):
    """The recurrence's x, z and y, scaled, and the rest of the loop's state.

    They are `Vector`s, or flat arrays in `dense_ssnal`.

    Attributes:
        damping: That of the Newton system.
        has_ray: Whether a ray of descent was found, so that only feasibility is still in question.
        status: `RUNNING`, unless there is no solution. With `INFEASIBLE`, y holds the certificate.
    """

    x: Any
    z: Any
    y: Any
    subproblem: Subproblem
    damping: Array
    kept: primal_dual.State
    start: Start
    has_ray: Array
    status: Array


class SsnalState(NamedTuple):
    """The loop's state, which holds only while the data give the same fingerprint."""

    last: Iterate
    fingerprint: Array


def cold_start(model: Model, x0: Vector) -> Iterate:
    scaling, curvature = equilibrate(model, x0)
    x, fixed = over(x0, scaling.x), Scaled(lax.stop_gradient(model), scaling).terms
    gradient_norm = tree.norm(fixed.gradient(lax.stop_gradient(x)))
    z = Scaled(model, scaling).forward(x)
    return first(x, z, fixed.estimate_scales(x), gradient_norm, curvature, scaling)


def first(
    x: Any, z: Any, kept: primal_dual.State, gradient_norm: Array, curvature: Array, scaling: Any
) -> Iterate:
    """The iterate at a scaled x and z = Kx, given the sizes that the problem shows there."""
    newton_step = finite_or_zero(gradient_norm / curvature)
    scales = kept.scales.at_least(
        primal=primal_dual.SHARE * newton_step * (kept.scales.primal == 0)
    )
    balance = first_usable(scales.dual / scales.primal, curvature, kept.rho)
    penalties = Penalties.start(jnp.fmax(balance, finite_or_zero(curvature)))
    y, unknown = tree.zeros_like(z), jnp.full_like(balance, jnp.inf)
    return Iterate(
        x,
        z,
        y,
        Subproblem.about(x, y, penalties, Norms(tree.fast_norm(z), unknown, unknown, unknown)),
        damping=jnp.zeros_like(balance),
        kept=kept._replace(scales=scales),
        start=Start(x, penalties.balance, finite_or_zero(curvature), scaling),
        has_ray=jnp.bool_(False),
        status=jnp.int32(RUNNING),
    )


def resumed(model: Model, cold: Iterate, warm_state: SsnalState) -> Iterate:
    """The earlier state on the same data, and else its x and y where they suit the problem."""
    last, scales = warm_state.last, cold.kept.scales
    new, old = cold.start.scaling, last.start.scaling
    x = over(times(last.z.tree.h, old.x), new.x)
    y = times(over(last.y, pair(old.z, old.x)), pair(new.z, new.x))

    is_sound = (last.status == RUNNING) & tree.all_finite((last.x, last.y, last.z))
    keeps_x = is_sound & ~last.has_ray & resuming.is_in_scale(tree.norm(x), scales.primal)
    keeps_x &= tree.all_finite(Scaled(model, new).terms.gradient(x))
    keeps_y = keeps_x & resuming.is_in_scale(tree.norm(y), scales.dual)
    x, y = tree.where(keeps_x, x, cold.x), tree.where(keeps_y, y, cold.y)
    norms = cold.subproblem.norms._replace(x=tree.fast_norm(Scaled(model, new).forward(x)))
    warm = cold._replace(
        x=x, y=y, subproblem=Subproblem.about(x, y, cold.subproblem.penalties, norms)
    )

    same = resuming.unchanged(fingerprint(model, last), warm_state.fingerprint, loosely=True)
    return tree.where(is_sound & same, last, warm)


def fingerprint(model: Model, state: Iterate) -> Array:
    """Numbers that change with any of the data that hold this iterate where it is."""
    model, state = lax.stop_gradient((model, state))
    scaled, rho = Scaled(model, state.start.scaling), state.subproblem.penalties.balance
    Kx = scaled.forward(state.x)
    z = scaled.prox(Kx + state.y / rho, 1 / rho)
    value = scaled.terms.objective(state.z.tree.h, state.z.tree.g)
    return jnp.stack([value, tree.norm(z), tree.norm(Kx)])
