"""How near a step of nested FISTA is to optimal, and how long the next can afford to be.

A step from y gives z and, for each of φ and g, a dual that is a subgradient at a split point. The
residual is the largest of three relative errors:

- Stationarity, ‖z − y‖/τ, over the least of the three scales that `forward_backward` explains.
- The distance of f(z) and of Az from their split points.
- The duality gap that this distance leaves.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax import _tree as tree
from fomjax._solvers import dual_step as ds
from fomjax._solvers.dual_step import positive_or, ratio
from fomjax._solvers.subproblem import Block
from fomjax._solvers.terms import Proximable
from fomjax._tree import Vector


class Scales(NamedTuple):
    """The largest sizes met so far. They stand in for those that vanish at the solution.

    Attributes:
        value: Of the objective.
        slope: Of the terms of its gradient.
        size: Of x.
        duals: Of each dual.
    """

    value: Array
    slope: Array
    size: Array
    duals: Array


def survey(
    blocks: Sequence[Block], x: Vector, earlier: Scales | None
) -> tuple[tuple[Vector, Vector], Scales, Array]:
    """Rough duals at the start, the scales there, and an estimate of the step."""

    def subgradient(b: Block) -> tuple[Vector, Array]:
        value, size = positive_or(jnp.abs(b.h.value(b.offset)), 0), ds.length(b.offset)
        alpha = positive_or(size / value * size / 16, 1)
        return jnp.where(value > 0, 1 / alpha, 0) * (b.offset - b.h.prox(b.offset, alpha)), value

    (first, second), values = zip(*map(subgradient, blocks), strict=True)
    lengths = jnp.stack([ds.length(first), ds.length(second)])
    value, size = values[0] + values[1], ds.length(x)
    slope = blocks[0].gain * lengths[0] + blocks[1].gain * lengths[1]
    estimate = positive_or(value / slope / slope, positive_or(size / slope, 1))
    scales = Scales(value, slope, size, lengths)
    return (first, second), scales if earlier is None else earlier, estimate


class Findings(NamedTuple):
    """Measurements at z. Those with one entry for each of φ and g are arrays of two.

    Attributes:
        move: ‖z − y‖.
        size: ‖z‖.
        turn: ‖(J(z) − J(y))*w‖, at φ's dual w.
        value: The size of the objective.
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
        value, gap = ds.split_gap(h.value, image, v, y)
        lengths = map(ds.length, (y, image, image - v))
        return jnp.stack([jnp.abs(value), ds.overlap(y, image), gap, gain, *lengths])

    table = jnp.stack(list(map(one, functions, gains, images, splits, duals)), axis=1)
    return Findings(*map(ds.length, (d, z, turn)), *table[:3].sum(1), *table[3:])


def measure(scales: Scales, found: Findings, tau: Array) -> tuple[Scales, Array, Array, Array]:
    """The new scales, the residual, its rounding level, and the objective's rounding level."""
    eps, pull = tree.epsilon(tau), tau * found.slope
    stiffness = positive_or(found.turn / found.move * found.size, 0)
    scales = Scales(
        jnp.maximum(scales.value, found.value),
        jnp.maximum(scales.slope, found.slope + stiffness),
        jnp.maximum(scales.size, found.size),
        jnp.maximum(scales.duals, found.duals),
    )
    size, value = found.size + eps**0.5 * scales.size, found.value + eps**0.5 * scales.value

    # All in units of x, which is to say multiplied by τ.
    by_point, by_gradient = 4 * (size + pull), tau * scales.slope + pull
    by_value = jnp.maximum(4 * jnp.sqrt(tau) * jnp.sqrt(value), eps**0.25 * by_point)
    scale = jnp.minimum(positive_or(by_gradient, by_point), jnp.minimum(by_point, by_value))
    noise = ratio(eps / 2 * (found.size + pull), scale)
    stationarity = ratio(jnp.maximum(found.move, tau * found.turn), scale) + noise

    # The dual of g is left out of this scale, since it grows without bound if g is infeasible.
    reach = size + eps**0.125 * tau * found.gains[0] * found.duals[0]
    mismatch = jnp.max(ratio(found.mismatches, found.images + found.gains * reach))

    in_value = found.value + found.terms + jnp.sum(found.gains * scales.duals) * found.size
    rounding = 4 * eps * (in_value + found.slope * pull)
    # A long step adds rounding errors of its own, which must not excuse a large gap.
    negligible = found.gap <= jnp.minimum(rounding, 16 * eps * in_value)
    gap = jnp.where(negligible, 0, ratio(found.gap, ds.GAP_ROOM * value))
    residual = jnp.maximum(stationarity, jnp.maximum(mismatch, gap))
    return scales, residual, jnp.maximum(noise, eps), rounding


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
