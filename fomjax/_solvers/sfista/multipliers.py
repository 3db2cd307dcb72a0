"""The default of `sfista`: the method of multipliers (Hestenes, 1969; Rockafellar, 1976).

Lowering μ alone leaves an error of order μ, and rounding errors of order ε/μ. So each outer
iteration also moves the envelope's centre to the latest dual. The error then goes to 0 while μ does
not. The numbers are tuned on the stress run's planted problems.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import ROUNDING, finite_or_zero, first_usable
from fomjax._base.tree import Vector, normalise, ones_like, over, times
from fomjax._components.operator_norm import estimate_norm
from fomjax._components.scaling import DiagonalScaling, column_scales, map_in
from fomjax._components.stopping import primal_dual
from fomjax._components.stopping.scales import distance_to_argmin, subgradient_scale
from fomjax._components.three_terms import ThreeTerms
from fomjax._engine.method import Report
from fomjax._oracles.proximable import negligible_step

FEWEST_STEPS, LONG_RUN, LONG_SHARE = 3, 50, 4
"""An outer iteration has at least 3 steps. It drags on after 50, and a quarter of all steps."""
FALL, AFFORDABLE, FACTOR = 0.6, 5, 4
"""μ falls by FACTOR unless ‖Ax − z‖ fell by FALL. It rises if that error is a fifth of the rest."""
PROBE = 64
"""The curvature of f is taken over one part in this of the problem's length."""
BALANCE = 4
"""The dual may be this much larger than the slopes that it balances, since those are estimates."""


class OuterIteration(NamedTuple):
    """The smoothed problem that FISTA is working on.

    Attributes:
        centre: The dual about which g is smoothed.
        scale: That of each entry of x.
        norm: ‖A‖, scaled.
        error: ‖Ax − prox(Ax + μ·centre)‖ at the end of the one before.
        age, total: The steps in this one, and in all.
    """

    mu: Array
    centre: Vector
    scale: Vector
    norm: Array
    kept: primal_dual.State
    error: Array
    age: Array
    total: Array


def estimate_scales(
    terms: Any, x: Vector, rescales: bool
) -> tuple[Vector, Array, primal_dual.State]:
    """The scales of x, ‖A‖ in them, and the residual's scales as seen from x."""
    terms, x = lax.stop_gradient((terms, x))
    f, g, A, h, Ax = terms.f, terms.g, terms.A, terms.h, terms.A.forward(x)
    f_value, gradient = f.value(f.at(x)), terms.gradient(x)
    grad_norm, (to_g, edge) = tree.norm(gradient), distance_to_argmin(g.prox, Ax)
    t = finite_or_zero(jnp.abs(f_value) / grad_norm / grad_norm)  # Polyak's step
    ahead = h.prox(x - t * gradient, first_usable(t, negligible_step(x)))
    ahead_norm = finite_or_zero(tree.norm(A.forward(ahead)))
    ahead_norm = jnp.where((t == 0) & (grad_norm > 0), 0, ahead_norm)
    primal = first_usable(jnp.maximum(jnp.maximum(tree.norm(Ax), ahead_norm), to_g), edge)

    probe, nudge = first_usable(primal, 1), noise_like(x)
    radius = first_usable(probe / tree.norm(A.forward(nudge)), 1) * tree.norm(nudge)
    nudge *= radius / PROBE / tree.norm(nudge)
    change = PROBE * (terms.gradient(x + nudge) - gradient)
    curvature = finite_or_zero(tree.norm(change) / radius)
    # The dual is bounded by the slope of g, and has only the slopes of f and h to balance.
    of_g = subgradient_scale(g.prox, Ax, probe)
    of_rest = grad_norm + curvature * (radius + tree.norm(x)) + subgradient_scale(h.prox, x, radius)
    of_rest *= radius / probe
    # But a part of it that A* cannot see has nothing to balance, and must stay within reach.
    least = jnp.where(of_rest > 0, tree.epsilon(x) ** 0.5 * of_g, 0)
    dual = first_usable(jnp.minimum(of_g, jnp.maximum(BALANCE * of_rest, least)), of_g, of_rest)

    scale = None
    if rescales:
        # The curvature of f stays as it is, so short columns must not be stretched past it.
        mu = first_usable(probe / of_g, probe / dual, 1)
        floor = jnp.sqrt(mu) * jnp.sqrt(curvature) / BALANCE
        scale = column_scales(A, h, x, Ax, floor)
    A = map_in(A, DiagonalScaling(x=scale))
    norm = estimate_norm(A.forward, A.adjoint, x) if A.norm is None else A.norm
    kept = primal_dual.start(primal, edge, dual, f_value, g.value(Ax), h.value(x))
    of_change = finite_or_zero(tree.norm(times(change, scale))) * (1 + tree.norm(x) / radius)
    of_f = (tree.norm(times(gradient, scale)) + of_change) / norm
    return scale or ones_like(x), norm, kept._replace(scales=kept.scales.at_least(dual=of_f))


def advance(
    outer: OuterIteration, start: Vector, new: Any, report: Report, objective: Callable[[], Array]
) -> tuple[OuterIteration, primal_dual.Residual, Array]:
    """After FISTA's step from `start`: the next state, the residual, and whether it ended."""
    mu, norm, kept, t, last = outer.mu, outer.norm, outer.kept, report.step, new.residual
    x, y = new.point.x, new.point.image.dual
    primal, dual = mu * tree.norm(y - outer.centre), tree.norm(x - start) / t / norm
    norms = primal_dual.Norms(norm * last.x_norm, tree.norm(y), primal, dual)
    step_terms = (last.x_norm / t + last.grad_norm) / norm
    residual_of = lambda norms: primal_dual.residual(kept, norms, 1 / mu, step_terms)
    residual, of_inner = residual_of(norms), residual_of(norms._replace(primal=0 * mu)).value
    # Beside an x that goes to 0, the smoothing would never look small, and μ would collapse.
    least_x = jnp.where(kept.edge > 0, kept.edge, kept.scales.primal)
    smoothing = residual_of(norms._replace(x=jnp.maximum(norms.x, least_x), dual=0 * mu))

    # It ends when it is solved to within the error of its smoothing, or when it drags on.
    age, total = outer.age + 1, outer.total + 1
    rounding = jnp.where(kept.edge > 0, smoothing.rounding_error, residual.rounding_error)
    solved = of_inner <= jnp.maximum(smoothing.value, ROUNDING * rounding)
    drags = age >= jnp.maximum(LONG_RUN, total // LONG_SHARE)
    ends = report.accepted & (report.residual < jnp.inf) & (solved | drags) & (age >= FEWEST_STEPS)
    lower = (primal > FALL * outer.error) & ~smoothing.is_rounding
    higher = smoothing.value < of_inner / AFFORDABLE
    factor = jnp.where(solved, jnp.where(lower, 1 / FACTOR, 1), jnp.where(higher, FACTOR, 1))
    next_mu = 1 / primal_dual.admissible(1 / (factor * mu), residual, kept)

    recorded = control.lazy_cond(ends, lambda kept: kept.record(objective()), kept)
    outer = outer._replace(kept=recorded, age=age, total=total)
    following = outer._replace(mu=next_mu, error=primal, age=0 * age)
    return tree.where(ends, following, outer), residual, ends


def balanced_steps(
    terms: ThreeTerms, x: Vector, y: Vector, outer: OuterIteration
) -> tuple[Array, Array]:
    """Steps t for the scaled x and ρ for y, with tρ‖A‖² = 1, for the optimality condition.

    μ may have fallen so far that the method's own steps leave x still. These make x and y weigh
    alike, but that ρ stays below 1/μ and t below f's inverse curvature.
    """
    (terms, x, y), scale, norm = lax.stop_gradient((terms, x, y)), outer.scale, outer.norm
    x_norm = tree.norm(over(x, scale))
    length = first_usable(x_norm, 1) * tree.epsilon(x) ** primal_dual.RESOLUTION
    nudge = times(normalise(noise_like(x))[0], scale) * length
    change = terms.gradient(x + nudge) - terms.gradient(x)
    curvature = finite_or_zero(tree.norm(times(change, scale)) / length)
    even = jnp.fmin(tree.norm(y) / x_norm / norm, 1 / outer.mu)
    rho = first_usable(jnp.maximum(even, curvature / norm / norm), 1 / outer.mu)
    return 1 / (rho * norm * norm), rho
