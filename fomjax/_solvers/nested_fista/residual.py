"""How near a step of nested FISTA is to optimal, and how long the next can afford to be.

A step from y gives z and, for each of φ and g, a dual that is a subgradient at a split point. The
residual is the largest of three relative errors:

- Stationarity, ‖z − y‖/τ, over the least of the three scales that `forward_backward` explains.
- The distance of f(z) and of Az from their split points.
- The duality gap that this distance leaves, with the objective's rounding level.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import finite_or_zero, first_usable, ratio
from fomjax._base.tree import Vector
from fomjax._components.dual_step import length
from fomjax._components.stopping import gap
from fomjax._components.stopping import primal_dual as pd
from fomjax._components.stopping.gap import Start
from fomjax._components.stopping.primal_dual import GUARD
from fomjax._oracles.proximable import Proximable
from fomjax._solvers.nested_fista.subproblem import Block


class Scales(NamedTuple):
    """The largest sizes met so far. They stand in for those that vanish at the solution.

    Attributes:
        value: Of the objective.
        slope: Of the terms of the gradient of φ∘f. That of g is left out, since the step from an
            infeasible point makes it as large as the step is short.
        size: Of x.
        duals: Of each dual.
    """

    value: Array
    slope: Array
    size: Array
    duals: Array


def survey(blocks: Sequence[Block], x: Vector) -> tuple[tuple[Vector, Vector], Scales, Array]:
    """Rough duals at the start, the scales there, and an estimate of the step."""

    def subgradient(b: Block) -> tuple[Vector, Array, Array]:
        value = finite_or_zero(abs(b.h.value(b.offset)))
        distance, edge = pd.reach(b.h.prox, b.offset)
        size = first_usable(distance, length(b.offset))
        alpha = first_usable(size / value * size / 16, 1)
        span = finite_or_zero(first_usable(distance, edge) / b.gain)
        return (b.offset - b.h.prox(b.offset, alpha)) / alpha, value, span

    (first, second), values, spans = zip(*map(subgradient, blocks), strict=True)
    second = tree.where(values[1] > 0, second, tree.zeros_like(second))  # a set has no slope
    lengths = jnp.stack([length(first), length(second)])
    value, size, of_phi = values[0] + values[1], length(x), blocks[0].gain * lengths[0]
    slope = of_phi + blocks[1].gain * lengths[1]
    estimate = first_usable(value / slope / slope, first_usable(size, *spans) / slope, 1)
    return (first, second), Scales(value, of_phi, size, lengths), estimate


class Findings(NamedTuple):
    """Measurements at z. Those with one entry for each of φ and g are arrays of two.

    Attributes:
        move: ‖z − y‖.
        size: ‖z‖.
        turn: ‖(J(z) − J(y))*w‖, at φ's dual w.
        objective: F(z).
        lagrangian: What the duals make of it.
        value: The size of its two terms.
        terms: Σ|wᵢ||fᵢ(z)| and the like for g, which sets the objective's rounding level.
        gap: A bound on the duality gap.
        gains: The typical lengths of the rows of J and A.
        duals: The lengths of the duals.
        images: ‖f(z)‖ and ‖Az‖.
        mismatches: Their distances from the split points.
    """

    move: Array
    size: Array
    turn: Array
    objective: Array
    lagrangian: Array
    value: Array
    terms: Array
    gap: Array
    gains: Array
    duals: Array
    images: Array
    mismatches: Array

    @property
    def slope(self) -> Array:
        return jnp.sum(self.gains * self.duals)


def inspect(
    functions: Sequence[Proximable],
    gains: Sequence[Array],
    images: Sequence[Vector],
    splits: Sequence[Vector],
    duals: Sequence[Vector],
    z: Vector,
    d: Vector,
    turn: Vector,
) -> Findings:
    def one(h: Proximable, gain: Array, image: Vector, v: Vector, y: Vector) -> Array:
        value, minorant, bound = gap.split(h, image, v, y)
        sums = value, minorant, jnp.abs(value), gap.overlap(y, image), bound
        return jnp.stack([*sums, gain, *map(length, (y, image, image - v))])

    table = jnp.stack(list(map(one, functions, gains, images, splits, duals)), axis=1)
    return Findings(*map(length, (d, z, turn)), *table[:5].sum(1), *table[5:])


class Measure(NamedTuple):
    """How near z is to optimal.

    Attributes:
        noise: The rounding level of the residual.
        rounding: That of the objective.
        vanishes: Whether z is only an error about the solution 0.
    """

    scales: Scales
    residual: Array
    noise: Array
    rounding: Array
    vanishes: Array


def measure(scales: Scales, start: Start, found: Findings, tau: Array) -> Measure:
    eps, small, pull = tree.epsilon(tau), gap.excusable(tau), tau * found.slope
    of_phi = found.gains[0] * found.duals[0]
    scales = Scales(
        jnp.maximum(scales.value, found.value),
        jnp.maximum(scales.slope, of_phi + finite_or_zero(found.turn / found.move * found.size)),
        jnp.maximum(scales.size, found.size),
        jnp.maximum(scales.duals, found.duals),
    )
    size, stake = found.size + eps**0.5 * scales.size, start.stake(found.objective)
    value = jnp.minimum(found.value + eps**0.5 * scales.value, stake)

    # All in units of x, which is to say multiplied by τ.
    by_point, by_gradient = 4 * (size + pull), tau * scales.slope + pull
    by_value = jnp.maximum(4 * jnp.sqrt(tau) * jnp.sqrt(value), eps**0.25 * by_point)
    scale = jnp.minimum(first_usable(by_gradient, by_point), jnp.minimum(by_point, by_value))
    noise = ratio(eps / 2 * (found.size + pull), scale)
    stationarity = ratio(jnp.maximum(found.move, tau * found.turn), scale) + noise

    # The dual of g is left out of this scale, since it grows without bound if g is infeasible.
    reach = size + eps**0.125 * tau * of_phi
    mismatch = jnp.max(ratio(found.mismatches, found.images + found.gains * reach))

    in_value = found.value + found.terms + jnp.sum(found.gains * scales.duals) * found.size
    rounding = 4 * eps * (in_value + found.slope * pull)
    # Far along a flat direction, rounding z alone changes the objective by more than is at stake.
    blur = eps * (found.terms + found.slope * found.size)
    bound, blurred = found.gap + blur, blur > small * stake
    # A long step adds rounding errors of its own, which must not excuse a large gap.
    excused = (found.gap <= jnp.minimum(rounding, 16 * eps * in_value)) & (bound <= small * stake)
    vanishes = (found.size <= small * pull) & start.is_optimal(found.lagrangian, found.gap)
    by_gap = jnp.where(excused | vanishes, 0, ratio(bound, GUARD * value))
    residual = jnp.maximum(stationarity, jnp.maximum(mismatch, by_gap))
    noise = jnp.maximum(noise, jnp.where(blurred, ratio(blur, GUARD * value), eps))
    return Measure(scales, residual, noise, rounding, vanishes)


def pace(scales: Scales, found: Findings, tau: Array, error: Array, worse: Array) -> Array:
    """The largest factor on the step, given the inner solve's `error`.

    Where f is affine the line search accepts any step. But z − y is τ times a sum that nearly
    cancels, so a long step magnifies both the inner error and rounding.
    """
    eps, pull = tree.epsilon(tau), tau * found.slope
    blurred = (error == 0) & (found.move < 1e3 * eps * pull) & (pull > found.size)
    shortest = tau * found.gains[0] * scales.duals[0] < eps**0.5 * scales.size
    room = (error < 0.03) & ~worse & (eps**0.25 * pull < found.size + found.move)
    growth = jnp.where(room, jnp.where(found.move > pull / 16, 16, 2), 1)
    return jnp.where(((error > 0.3) | blurred) & ~shortest, 0.7, growth)
