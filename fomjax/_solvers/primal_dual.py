"""What the methods for f(x) + g(Ax) share: the problem's scales, and the optimality residual.

Given s ∈ ∂f(x) and y ∈ ∂g(z), the point is optimal if Ax − z = 0 and s + A*y = 0. Lengths here are
in the units of Ax and slopes in those of y, so ‖x‖ counts as ‖A‖‖x‖ and ‖s‖ as ‖s‖/‖A‖. A penalty
ρ turns one into the other. The residual is the largest of three ratios:

- ‖Ax − z‖ over the size of x. Where the solution is 0, the greatest size so far stands in for
  that, but for no more than ‖y‖/ρ, so the step must still be small beside the point.
- ‖s + A*y‖ over the size of y, in the same way.
- ‖Ax − z‖‖y‖ + ‖s + A*y‖‖x‖, which bounds the duality gap, over the size of the objective. It
  catches iterates that look settled only because they are large.

Each numerator includes its rounding level, so a step that rounds to nothing earns nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._solvers.line_search import round_down
from fomjax._solvers.operator_norm import noise_like, normalise
from fomjax._tree import PyTree, Scalar, Vector

Prox = Callable[[Vector, Scalar], Vector]

# The gap's bound is loose, and it only guards the other two ratios, so it is given some room.
GUARD = 32


class Sizes(NamedTuple):
    """‖x‖, ‖y‖, ‖Ax − z‖ and ‖s + A*y‖, as lengths and slopes."""

    x: Array
    y: Array
    primal: Array
    dual: Array


class Scales(NamedTuple):
    """The sizes that make the residual relative.

    Attributes:
        length: The greatest length so far.
        slope: The greatest slope so far.
        first: |F(x₀)|, leaving out a term that is infinite.
        value: The latest |F| on record.
        peak: The greatest |F| on record.
    """

    length: Array
    slope: Array
    first: Array
    value: Array
    peak: Array

    def record(self, value: Array) -> Scales:
        size = finite_or_zero(jnp.abs(value))
        return self._replace(value=size, peak=jnp.maximum(self.peak, size))


class Measure(NamedTuple):
    """How near an iterate is to optimal.

    Attributes:
        primal: The first ratio.
        dual: The second ratio.
        residual: The largest ratio.
        noise: The part of it that is rounding.
        balance: The ρ at which rounding weighs least.
    """

    primal: Array
    dual: Array
    residual: Array
    noise: Array
    balance: Array


def finite_or_zero(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def first_usable(*candidates: Scalar) -> Array:
    """The first that is positive and finite, or else the last."""
    choice = candidates[-1]
    for candidate in candidates[-2::-1]:
        choice = jnp.where((candidate > 0) & (candidate < jnp.inf), candidate, choice)
    return choice


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0 * a, a / b)


def measure(scales: Scales, sizes: Sizes, rho: Array) -> tuple[Scales, Measure]:
    """The scales after a step with the penalty ρ, and its residual."""
    eps = tree.epsilon(rho)
    length, slope = sizes.x + sizes.primal, sizes.y + sizes.dual
    scales = scales._replace(
        length=jnp.maximum(scales.length, length), slope=jnp.maximum(scales.slope, slope)
    )
    both = length + slope / rho
    by_length = jnp.clip(both, eps * scales.length, scales.length)
    by_slope = jnp.clip(rho * both, eps * scales.slope, scales.slope)
    # Near an optimal value of 0 the gap must not ask for more than rounding allows.
    by_value = jnp.maximum(jnp.maximum(scales.first, scales.value), eps**0.5 * scales.peak)
    by_value = jnp.clip(eps**0.25 * by_length * by_slope, by_value, scales.peak)

    def ratios(primal: Array, dual: Array) -> tuple[Array, Array, Array]:
        gap = _ratio(primal * sizes.y + dual * sizes.x, GUARD * by_value)
        primal, dual = _ratio(primal, by_length), _ratio(dual, by_slope)
        return primal, dual, jnp.maximum(jnp.maximum(primal, dual), gap)

    noise = ratios(eps / 2 * both, eps / 2 * rho * both)[2]
    primal, dual, residual = ratios(sizes.primal, sizes.dual)
    balance = first_usable(first_usable(slope, by_slope) / first_usable(length, by_length), rho)
    return scales, Measure(primal, dual, residual + noise, noise, balance)


def within_rounding(rho: Array, measure: Measure) -> Array:
    """The nearest ρ of a grid, among those whose rounding errors are well below the residual."""
    room = jnp.maximum(1, measure.residual / (32 * tree.epsilon(rho)))
    return round_down(2**0.5 * jnp.clip(rho, measure.balance / room, measure.balance * room))


def _extreme_steps(like: Vector) -> np.ndarray:
    """Two prox steps that only project onto the domain, and two that reach a minimiser."""
    huge = 2.0 ** (60 if tree.epsilon(like) > 1e-10 else 200)
    return np.array([1 / huge, 4 / huge, huge / 4, huge], tree.real_dtype(like))


def reach(prox: Prox, v: Vector) -> Array:
    """The distance from v to a function's minimisers, or to its domain if it has none."""
    moves = lax.map(lambda alpha: tree.norm(prox(v, alpha) - v), _extreme_steps(v))
    # A move that still grows with the step is a slope's, and says nothing of a distance.
    return jnp.max(jnp.where(moves[1::2] < 1.5 * moves[::2], moves[::2], 0))


def steepness(prox: Prox, v: Vector, length: Array) -> Array:
    """A function's slope at about this distance from v, or 0 if it is flat on its domain.

    It bisects, on a log scale, for the step at which the prox moves a probe by a set distance.
    """
    probe = v + length * normalise(noise_like(v))[0]
    span = float(np.log2(_extreme_steps(v)[-1]))

    def halve(carry: tuple[Vector, Array, Array, Array]) -> tuple[tuple, None]:
        start, low, high, first = carry
        middle = jnp.where(first, -span, (low + high) / 2)
        moved = prox(probe, jnp.exp2(middle))
        short = tree.norm(moved - start) < length / 4
        low, high = jnp.where(short | first, middle, low), jnp.where(short | first, high, middle)
        return (tree.where(first, moved, start), low, high, first & False), None

    edge = jnp.full_like(length, span)
    carry = (probe, -edge, edge, jnp.bool_(True))
    _, _, high, _ = control.scan(halve, carry, 1 + round(np.log2(2 * span)))[0]
    return jnp.where(high < span, length / 4 * jnp.exp2(-high), 0)


def split_value(g_value: Callable[[Vector], Array], Ax: Vector, z: Vector) -> Array:
    """g(Ax), or g(z) where Ax is outside the domain."""
    inside = jnp.isfinite(g_value(lax.stop_gradient(Ax)))
    return g_value(tree.where(inside, Ax, z))


def violation(prox: Prox, Ax: Vector, scales: Scales, rho: Array) -> Vector:
    """The way from Ax to the domain of g, by a prox with a negligible step."""
    eps = tree.epsilon(Ax)
    way = prox(Ax, eps**2 / rho) - Ax
    rounding = 2 * eps * (tree.norm(Ax) + eps**0.5 * scales.length)
    return lax.stop_gradient(way * (tree.norm(way) > rounding))


def unchanged(new: PyTree, old: PyTree) -> Array:
    """Whether a later solve finds these as an earlier one left them, but for rounding."""
    moved = lambda a, b: jnp.abs(a - b) > 16 * tree.epsilon(b) * jnp.abs(b)
    return (tree.total(jax.tree.map(moved, new, old)) == 0) & tree.all_finite((new, old))
