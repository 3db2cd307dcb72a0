"""What the methods for f(x) + g(Ax) share: the problem's scales, and the optimality residual.

Given s ∈ ∂f(x) and y ∈ ∂g(z), the point is optimal if Ax − z = 0 and s + A*y = 0. Lengths here are
in the units of Ax and slopes in those of y, so ‖x‖ counts as ‖A‖‖x‖ and ‖s‖ as ‖s‖/‖A‖. A penalty
ρ turns one into the other. The residual is the largest of three ratios:

- ‖Ax − z‖ over the size of x. Where the solution is 0, a length of the problem stands in for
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

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import divide, finite_or_zero, first_usable, round_up
from fomjax._base.tree import Prox, Scalar, Vector, normalise
from fomjax._components.scaling import log_sizes

# The gap's bound is loose, and it only guards the other two ratios, so it is given some room.
GUARD = 32
# The sizes at the start may be those of a far start, or of a heavy penalty.
SHARE = 1 / 8


class Sizes(NamedTuple):
    """‖x‖, ‖y‖, ‖Ax − z‖ and ‖s + A*y‖, as lengths and slopes."""

    x: Array
    y: Array
    primal: Array
    dual: Array


class Scales(NamedTuple):
    """The sizes that make the residual relative.

    Attributes:
        length: What stands in for the size of x where that is 0. It is 0 if unknown.
        slope: The same for y.
        first: |F(x₀)|, leaving out a term that is infinite.
        value: The latest |F| on record.
        peak: The greatest |F| on record.
        edge: A share of the length at which the proxes' own data lie, or 0.
        rho: The penalty that suits the start.
        widest: The greatest length that the data or the first step show.
    """

    length: Array
    slope: Array
    first: Array
    value: Array
    peak: Array
    edge: Array
    rho: Array
    widest: Array

    @classmethod
    def at_start(cls, length: Array, edge: Array, slope: Array, *terms: Array) -> Scales:
        """From two lengths and a slope, which are 0 if unknown, and the objective's terms."""
        value = jnp.abs(jnp.asarray(sum(map(finite_or_zero, terms)), length.dtype))
        rho = round_up(first_usable(slope / first_usable(length, 1), 1), 1)
        edge, widest = SHARE * jnp.minimum(edge, length), jnp.maximum(edge, length)
        return cls(SHARE * length, SHARE * slope, value, value, value, edge, rho, widest)

    def record(self, value: Array) -> Scales:
        size = finite_or_zero(jnp.abs(value))
        return self._replace(value=size, peak=jnp.maximum(self.peak, size))


class Measure(NamedTuple):
    """How near an iterate is to optimal.

    Attributes:
        residual: The largest ratio.
        noise: The part of it that is rounding.
        low: The ρ below which rounding errors in the primal ratio grow.
        high: The ρ above which those in the dual ratio do.
    """

    residual: Array
    noise: Array
    low: Array
    high: Array

    def limit(self, rho: Array, room: Scalar = 1.0) -> Array:
        """The nearest ρ at which rounding errors are within this factor of their least."""
        return first_usable(jnp.maximum(jnp.minimum(rho, self.high * room), self.low / room), rho)


def measure(scales: Scales, sizes: Sizes, rho: Array, drive: Array | None = None) -> Measure:
    """The residual of a step with the penalty ρ.

    `drive` is the size, as a slope, of the terms that the step in x added up. By default that step
    is the one that goes with ρ.
    """
    eps = tree.epsilon(rho)
    length, slope = sizes.x + sizes.primal, sizes.y + sizes.dual
    least = eps * scales.length
    all_lengths = length + slope / rho + least
    all_slopes = slope + rho * least + (rho * length if drive is None else drive)
    by_length = jnp.clip(all_lengths, scales.edge, length + first_usable(scales.length, jnp.inf))
    by_slope = jnp.minimum(all_slopes, slope + first_usable(scales.slope, jnp.inf))
    # Near an optimal value of 0 the gap must not ask for more than rounding allows.
    by_value = jnp.maximum(scales.first, scales.value)
    by_value = jnp.clip(eps**0.25 * by_length * by_slope, by_value, scales.peak)

    def largest(primal: Array, dual: Array) -> Array:
        over = lambda error, scale: divide(error, scale, 0 * error)
        gap = over(primal * sizes.y + dual * sizes.x, GUARD * by_value)
        return jnp.maximum(jnp.maximum(over(primal, by_length), over(dual, by_slope)), gap)

    noise = largest(eps / 2 * all_lengths, eps / 2 * jnp.maximum(all_slopes, rho * length))
    # A prox rounds at the scale of its data, even where x is 0.
    low, high = slope / by_length, by_slope / jnp.maximum(length, scales.edge / SHARE)
    return Measure(largest(sizes.primal, sizes.dual) + noise, noise, low, high)


def admissible(rho: Array, measure: Measure, scales: Scales) -> Array:
    """A ρ of a grid, near this one, whose rounding errors are well below the residual."""
    eps = tree.epsilon(rho)
    rho = measure.limit(rho, jnp.clip(measure.residual, 32 * eps, 1) / (32 * eps))
    # An infeasible or unbounded problem would drive it to overflow.
    return round_up(0.9 * jnp.clip(rho, eps**2 * scales.rho, scales.rho / eps), 4)


def resolving(rho: Array, measure: Measure, sizes: Sizes, scales: Scales) -> Array:
    """ρ or, if the residual is down to rounding errors that ρ makes large beside F, a smaller one.

    y carries an error of ερ‖x‖. A huge cost on an entry that is 0 sets a ρ at which that swamps all
    the other costs, though the iterates look settled.
    """
    eps, length = tree.epsilon(rho), jnp.maximum(sizes.x, scales.edge)
    enough = first_usable((sizes.y + scales.value / length) / length, rho)
    is_swamped = (measure.residual <= 8 * measure.noise) & (eps**0.25 * rho > enough)
    return jnp.where(is_swamped & (scales.value > 0), enough, rho)


def _span(like: Vector) -> int:
    """Prox steps from 2^−span to 2^span cover every scale that leaves room to compute."""
    return 96 if tree.epsilon(like) > 1e-10 else 256


def reach(prox: Prox, v: Vector) -> tuple[Array, Array]:
    """Two lengths of a function, each 0 if there is none.

    The first is the distance from v to its minimisers, or to its domain if it has none. The
    second is the distance from 0 to the edge of its minimisers, found by coming in from afar.
    """
    span, signs = _span(v), jax.tree.map(jnp.sign, noise_like(v))
    huge, far = 2.0**span, 2.0 ** (0.625 * span)
    steps = [1 / huge, 4 / huge, huge / 4, huge, huge, huge]
    # An entry that is not held by an edge comes back from afar with at least a rounding error.
    limits = [np.inf] * 4 + [far * tree.epsilon(v) / 16] * 2

    def distance(probe: Array) -> Array:
        step, offset, limit = probe
        base = v * (offset == 0)
        move = prox(base + offset * signs, step) - base
        move = jax.tree.map(lambda d: jnp.where(jnp.abs(d) > limit, 0, jnp.abs(d)), move)
        # Some edges may be huge bounds that stand for none, hence a geometric mean.
        _, mean, count = log_sizes(move)
        return jnp.where(offset == 0, tree.norm(move), jnp.exp2(mean) * jnp.sqrt(count))

    probes = np.array([steps, [0, 0, 0, 0, far, -far], limits], tree.real_dtype(v)).T
    # Barriers cut the start-up into several kernels, which compile far faster than one large one.
    moves = lax.optimization_barrier(lax.map(distance, probes))
    # A move that still grows with the step is a slope's, and says nothing of a distance.
    settled = jnp.where(moves[1:4:2] < 1.5 * moves[:4:2], moves[:4:2], 0)
    return jnp.max(settled), finite_or_zero(jnp.max(moves[4:]))


def steepness(prox: Prox, v: Vector, length: Array) -> Array:
    """A function's slope at about this distance from v, or 0 if it is flat on its domain.

    It bisects, on a log scale, for the step at which the prox moves a probe by a set distance.
    """
    probe, span = v + length * normalise(noise_like(v))[0], _span(v)

    def halve(carry: tuple[Vector, Array, Array, Array]) -> tuple[tuple, None]:
        start, low, high, first = carry  # the first pass finds the probe's place in the domain
        middle = jnp.where(first, -span, (low + high) / 2)
        moved = prox(probe, jnp.exp2(middle))
        short = first | (tree.norm(moved - start) < length / 4)
        start = tree.where(first & tree.all_finite(moved), moved, start)
        return (
            start,
            jnp.where(short, middle, low),
            jnp.where(short, high, middle),
            np.False_,
        ), None

    edge = jnp.full_like(length, span)
    carry = (probe, -edge, edge, jnp.bool_(True))
    _, _, high, _ = control.scan(halve, carry, 1 + round(np.log2(2 * span)))[0]
    high = lax.optimization_barrier(high)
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
