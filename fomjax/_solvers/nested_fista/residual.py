"""How near a step of nested FISTA is to optimal, and how long the next can afford to be.

A step from y gives z and, for each of φ and g, a dual that is a subgradient at a split point. The
residual is the largest of three relative errors:

- Stationarity, ‖z − y‖/τ, over the least of the three scales of `gradient_mapping`.
- The distance of f(z) and of Az from their split points.
- The duality gap that this distance leaves, with the objective's rounding level.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import ROUNDING, SUM_ROUNDING, finite_or_zero, first_usable, ratio
from fomjax._base.tree import Vector
from fomjax._components.line_search import Trial
from fomjax._components.stopping import gap, gradient_mapping
from fomjax._components.stopping.origin import Start
from fomjax._components.stopping.scales import Scales, distance_to_argmin
from fomjax._solvers.nested_fista.subproblem import Block

PROBE = 16
"""The first duals come from a prox that gains about one part in this of the term's value."""
FLOOR, IMAGE_FLOOR = 0.5, 0.125
"""The powers of ε of the largest size met, and of φ's gradient step, that stand in for 0."""
ACCURATE, INACCURATE = 0.03, 0.3
"""The inner errors below which the step may grow, and above which it must shrink."""
GROWTH, FAST_GROWTH, SHRINKAGE = 2, 16, 0.7
"""Its factors. It grows fast while little of the gradient step cancels."""
BLURRED = 1e3
"""A move within so many rounding errors of the gradient step shows a step that is too long."""


class State(NamedTuple):
    """The largest sizes met so far, and those of the two duals.

    The gradient's is that of the terms of ∇(φ∘f). That of g is left out, since the step from an
    infeasible point makes it as large as the step is short.
    """

    scales: Scales
    dual_norms: Array


def estimate_scales(
    blocks: Sequence[Block], x: Vector
) -> tuple[tuple[Vector, Vector], State, Array]:
    """Rough duals at the start, the scales there, and an estimate of the step."""

    def subgradient(b: Block) -> tuple[Vector, Array, Array]:
        value = finite_or_zero(abs(b.h.value(b.offset)))
        distance, edge = distance_to_argmin(b.h.prox, b.offset)
        size = first_usable(distance, tree.fast_norm(b.offset))
        alpha = first_usable(size / value * size / PROBE, 1)
        span = finite_or_zero(first_usable(distance, edge) / b.row_norm)
        return (b.offset - b.h.prox(b.offset, alpha)) / alpha, value, span

    (w, phi_value, phi_span), (y, g_value, g_span) = map(subgradient, blocks)
    y = tree.where(g_value > 0, y, tree.zeros_like(y))  # a set has no slope
    w_norm, y_norm, x_norm = map(tree.fast_norm, (w, y, x))
    value, of_phi = phi_value + g_value, blocks[0].row_norm * w_norm
    slope = of_phi + blocks[1].row_norm * y_norm
    step = first_usable(value / slope / slope, first_usable(x_norm, phi_span, g_span) / slope, 1)
    return (w, y), State(Scales(x_norm, of_phi, value), jnp.stack([w_norm, y_norm])), step


class Terms(NamedTuple):
    """Measurements of φ and of g at z, as arrays of two.

    Attributes:
        value, minorant, gap: See `gap.Split`.
        cancelling: Σ|wᵢ||fᵢ(z)| and the like, which sets the objective's rounding level.
        mismatch: The distance of f(z) and of Az from their split points.
    """

    value: Array
    minorant: Array
    gap: Array
    cancelling: Array
    row_norm: Array
    dual_norm: Array
    image_norm: Array
    mismatch: Array

    @classmethod
    def at(cls, blocks: Sequence[Any], *images_splits_and_duals: Sequence[Vector]) -> Terms:
        def one(b: Block, image: Vector, v: Vector, y: Vector) -> Terms:
            norms = map(tree.fast_norm, (y, image, image - v))
            cancelling = tree.absolute_inner(y, image)
            return cls(*gap.split(b.h, image, v, y), cancelling, b.row_norm, *norms)

        of_phi, of_g = map(one, blocks, *images_splits_and_duals)
        return jax.tree.map(lambda *pair: jnp.stack(pair), of_phi, of_g)

    @property
    def grad_norm(self) -> Array:
        return jnp.sum(self.row_norm * self.dual_norm)


class Residual(NamedTuple):
    """How near z is to optimal.

    Attributes:
        value_rounding: The rounding error of the objective.
        vanishes: Whether z is only an error about the solution 0.
    """

    state: State
    value: Array
    rounding_error: Array
    value_rounding: Array
    vanishes: Array


def measure(
    state: State, start: Start, terms: Terms, trial: Trial, change: Array, tau: Array
) -> Residual:
    """`change` is ‖(J(z) − J(y))*w‖, at φ's dual w."""
    _, step_norm, x_norm, gradient_step = trial
    eps, small = tree.epsilon(tau), gap.excusable(tau)
    of_phi, _ = terms.row_norm * terms.dual_norm
    magnitude, cancelling, bound = map(jnp.sum, (jnp.abs(terms.value), terms.cancelling, terms.gap))
    grad_norm = of_phi + finite_or_zero(change / step_norm * x_norm)
    scales = state.scales.at_least(x_norm, grad_norm, magnitude)
    state = State(scales, jnp.maximum(state.dual_norms, terms.dual_norm))
    size, gap_scale = x_norm + eps**FLOOR * scales.primal, start.gap_scale(jnp.sum(terms.value))
    value = jnp.minimum(magnitude + eps**FLOOR * scales.value, gap_scale)

    by_point = size + gradient_step
    by_gradient = tau * scales.dual + gradient_step
    scale = gradient_mapping.least_scale(tau, by_gradient, by_point, value, by_point)
    rounding_error = ratio(eps / 2 * (x_norm + gradient_step), scale)
    stationarity = ratio(jnp.maximum(step_norm, tau * change), scale) + rounding_error

    # The dual of g is left out of this scale, since it grows without bound if g is infeasible.
    primal_scale = size + eps**IMAGE_FLOOR * tau * of_phi
    mismatch = jnp.max(ratio(terms.mismatch, terms.image_norm + terms.row_norm * primal_scale))

    in_value = magnitude + cancelling + jnp.sum(terms.row_norm * state.dual_norms) * x_norm
    value_rounding = ROUNDING * eps * (in_value + terms.grad_norm * gradient_step)
    # Far along a flat direction, rounding z alone changes the objective by more than may be lost.
    of_z = eps * (cancelling + terms.grad_norm * x_norm)
    # A long step adds rounding errors of its own, which must not excuse a large gap.
    excused = bound <= jnp.minimum(value_rounding, SUM_ROUNDING * eps * in_value)
    excused &= bound + of_z <= small * gap_scale
    vanishes = (x_norm <= small * gradient_step) & start.is_optimal(jnp.sum(terms.minorant), bound)
    by_gap = jnp.where(excused | vanishes, 0, ratio(bound + of_z, gap.GUARD * value))
    in_gap = jnp.where(of_z > small * gap_scale, ratio(of_z, gap.GUARD * value), eps)
    residual = jnp.maximum(stationarity, jnp.maximum(mismatch, by_gap))
    return Residual(state, residual, jnp.maximum(rounding_error, in_gap), value_rounding, vanishes)


def largest_factor(
    state: State, terms: Terms, trial: Trial, tau: Array, error: Array, worse: Array
) -> Array:
    """The largest factor on the step, given the inner solve's `error`.

    Where f is affine the line search accepts any step. But z − y is τ times a sum that nearly
    cancels, so a long step magnifies both the inner error and rounding.
    """
    eps, (_, step_norm, x_norm, gradient_step) = tree.epsilon(tau), trial
    blurred = (error == 0) & (step_norm < BLURRED * eps * gradient_step) & (gradient_step > x_norm)
    shortest = tau * terms.row_norm[0] * state.dual_norms[0] < eps**FLOOR * state.scales.primal
    resolved = eps**gradient_mapping.RESOLUTION * gradient_step < x_norm + step_norm
    growth = jnp.where(step_norm > gradient_step / FAST_GROWTH, FAST_GROWTH, GROWTH)
    growth = jnp.where((error < ACCURATE) & ~worse & resolved, growth, 1)
    return jnp.where(((error > INACCURATE) | blurred) & ~shortest, SHRINKAGE, growth)
