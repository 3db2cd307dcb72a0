"""The prox of λ times 1-D total variation, as the slopes of a taut string (Davies and Kovac 2001).

The string is the shortest path between the ends of the graph of x's cumulative sum that stays
within λ of it. It bends up where it touches the ceiling of that tube, and down on the floor.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.tree import Scalar
from fomjax._operators.common.pieces import vary_alike
from fomjax._operators.ordered.chains import (
    UNROLL,
    Chain,
    Edge,
    Index,
    bends,
    for_each,
    pool,
    read,
    write,
)
from fomjax._operators.ordered.rows import (
    auto_sharded,
    is_summable,
    linearised,
    on_rows,
    segment_means,
)
from fomjax._operators.ordered.sums import Wide

MAX_READS = 16
"""How often the scan may read each entry, on average, before the funnel would have been faster."""
SHORT = 128
"""Up to this length even the scan's worst case is about as fast as the funnel."""
SCAN_UNROLL = 4
"""Entries read in a trip, tuned on B14. More are wasted on short segments."""


class _Tube(NamedTuple):
    """The points within `radius` above or below the cumulative sum of x − `offset`."""

    x: Array
    offset: Array
    radius: Array

    def rise(self, i: Array) -> Wide:
        return Wide.of(read(self.x, i) - self.offset)


def _in_order(value: Array, neighbour: Array, above: Array) -> Array:
    """`value`, kept from crossing its neighbour by rounding: derivatives read the jump's sign."""
    return jnp.where((value > neighbour) == above, value, neighbour)


class _Tangent(NamedTuple):
    """The line from the string's last known vertex that touches the floor, or the ceiling."""

    slope: Wide
    end: Array


class _Cone(NamedTuple):
    """The lines from that vertex that stay in the tube as far as `end`."""

    floor: _Tangent
    ceiling: _Tangent
    rise: Wide
    end: Array


class _Scan(NamedTuple):
    start: Array
    height: Array  # of the vertex at `start` above the middle of the tube
    slope: Array  # before that vertex
    reads_left: Array
    slopes: Array  # each at the start of its segment, and NaN elsewhere


def _scan(tube: _Tube) -> tuple[Array, Array]:
    """Condat's (2013) method, and whether it finished within a linear number of steps.

    From each vertex it narrows a cone until that is empty. What it read beyond the next vertex it
    reads again, which is quadratic on a slow ramp.
    """
    x, lam, n = tube.x, tube.radius, len(tube.x)

    def is_open(cone: _Cone) -> Array:
        return (cone.end < n) & cone.floor.slope.at_most(cone.ceiling.slope)

    def segment(scan: _Scan) -> _Scan:
        def tangents(rise: Wide, end: Array) -> _Cone:
            width = Wide.of(jnp.where(end < n, lam, 0))
            slopes = (rise.plus(w).over(end - scan.start) for w in (width.negated(), width))
            floor, ceiling = (_Tangent(slope, end) for slope in slopes)
            return _Cone(floor, ceiling, rise, end)

        def narrow(cone: _Cone) -> _Cone:
            new = tangents(cone.rise.plus(tube.rise(cone.end)), cone.end + 1)
            is_higher = is_open(cone) & cone.floor.slope.at_most(new.floor.slope)
            is_lower = is_open(cone) & new.ceiling.slope.at_most(cone.ceiling.slope)
            floor = tree.where(is_higher, new.floor, cone.floor)
            ceiling = tree.where(is_lower, new.ceiling, cone.ceiling)
            return new._replace(floor=floor, ceiling=ceiling)

        def trip(cone: _Cone) -> _Cone:
            for _ in range(SCAN_UNROLL):
                cone = narrow(cone)
            return cone

        first = tangents(tube.rise(scan.start).plus(Wide.of(-scan.height)), scan.start + 1)
        cone = control.while_loop(is_open, trip, narrow(first))
        on_ceiling = cone.ceiling.end < cone.floor.end
        tangent = tree.where(on_ceiling, cone.ceiling, cone.floor)
        slope = _in_order(tangent.slope.rounded(), scan.slope, scan.height >= 0)
        earned, spent = ((v - scan.start).astype(x.dtype) for v in (tangent.end, cone.end))
        reads_left = scan.reads_left + (MAX_READS * earned - spent)
        slopes = write(scan.slopes, scan.start, slope)
        height = jnp.where(on_ceiling, lam, -lam)
        return _Scan(tangent.end, height, slope, reads_left, slopes)

    # Reads are earned by progress, so a ramp is given up after two passes and not MAX_READS.
    zero = jnp.zeros((), x.dtype)
    start = _Scan(Index(0), zero, zero - jnp.inf, zero + 2 * n, jnp.full_like(x, jnp.nan))
    keep_going = lambda scan: (scan.start < n) & (n <= SHORT or scan.reads_left >= 0)
    scan = control.while_loop(keep_going, segment, start)

    def fill(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, slopes = carry
        slope = jnp.where(jnp.isnan(new := read(scan.slopes, i)), slope, new)
        return slope, write(slopes, i, slope)

    return for_each(n, fill, (zero, jnp.zeros_like(x)), UNROLL)[1], scan.start == n


def _extend(
    own: Chain, other: Chain, edge: Edge, other_end: Array, *, convex: bool
) -> tuple[Chain, Chain]:
    """Add an edge of length 1 to one side of the funnel, and move the apex along the other."""
    end = edge.start + 1
    own, edge = pool(own, edge, end, convex=convex)

    def rest(head: Array, edge: Edge) -> Edge:
        start = jnp.where(head + 1 < other.top, read(other.edges.start, head + 1), other_end)
        return Edge(edge.rise.plus(read(other.edges.rise, head).negated()), start)

    def crosses(carry: tuple[Array, Edge]) -> Array:
        head, after = carry[0], rest(*carry)
        can_move = (own.top == own.head) & (head < other.top) & (after.start < end)
        return can_move & bends(read(other.edges, head), after, end, up=not convex)

    head, edge = control.while_loop(crosses, lambda c: (c[0] + 1, rest(*c)), (other.head, edge))
    return own.push(edge), other._replace(head=head)


@jax.jit
def _funnel(tube: _Tube) -> Array:
    """The funnel method of Lee and Preparata (1984), in O(n) steps on any input.

    It keeps the shortest paths from the last known vertex, the apex, to the ceiling and the floor.
    """
    x, lam, n = tube.x, tube.radius, len(tube.x)

    def step(i: Array, chains: tuple[Chain, Chain]) -> tuple[Chain, Chain]:
        ceiling, floor = chains
        widening = Wide.of(jnp.where(i == 0, lam, 0) - jnp.where(i == n - 1, lam, 0))
        edge = lambda offset: Edge(tube.rise(i).plus(offset), i)
        ceiling, floor = _extend(ceiling, floor, edge(widening), i, convex=True)
        floor, ceiling = _extend(floor, ceiling, edge(widening.negated()), i + 1, convex=False)
        return ceiling, floor

    ceiling, floor = for_each(n, step, (Chain.empty(x), Chain.empty(x)))

    # The string is made of all the ceiling's edges and the floor's final ones.
    def fill(done: Array, carry: Any) -> Any:
        ceilings, floors, end, following, slopes = carry
        upper, lower = read(ceiling.edges, ceilings - 1), read(floor.edges, floors - 1)
        on_floor = (floors > 0) & ((ceilings == 0) | (lower.start > upper.start))
        i, edge = n - 1 - done, tree.where(on_floor, lower, upper)
        slope = _in_order(edge.rise.over(end - edge.start).rounded(), following, on_floor)
        is_start = edge.start == i
        ceilings -= (is_start & ~on_floor).astype(ceilings.dtype)
        floors -= (is_start & on_floor).astype(floors.dtype)
        end, following = tree.where(is_start, (i, slope), (end, following))
        return ceilings, floors, end, following, write(slopes, i, slope)

    start = (ceiling.top, floor.head, Index(n), jnp.array(jnp.inf, x.dtype), jnp.zeros_like(x))
    return for_each(n, fill, start)[-1]


def _scan_or_funnel(tube: _Tube) -> Array:
    slopes, finished = _scan(tube)
    if len(tube.x) <= SHORT:
        return slopes
    return lax.cond(finished, lambda: slopes, lambda: _funnel(tube))


_slopes = on_rows(
    lambda x, offset, radius: _scan_or_funnel(_Tube(x, offset[0], radius[0])),
    lambda x, offset, radius: _funnel(_Tube(x, offset[0], radius[0])),
)


def _solve(x: Array, lam: Array) -> Array:
    least, most = jnp.min(x, axis=-1, keepdims=True), jnp.max(x, axis=-1, keepdims=True)
    offset = jnp.clip(0, least, most)
    # In a wider tube the string is straight too, but λ would round away the digits of x.
    radius = jnp.minimum(lam, x.shape[-1] * (most - least))
    result = jnp.where(lam == 0, x, offset + _slopes(x, offset, radius))
    return jnp.where(is_summable(x) & (lam >= 0), result, jnp.nan)


_prox = jax.custom_jvp(_solve)


@_prox.defjvp
def _prox_jvp(primals: Any, tangents: Any) -> Any:
    x, lam = lax.stop_gradient(primals)
    result = _solve(x, lam)
    jumps = jnp.sign(jnp.diff(result))
    others = [(0, 0)] * (x.ndim - 1)
    means = segment_means(jnp.pad(jumps != 0, [*others, (1, 0)], constant_values=True))
    drift = means(jnp.diff(jnp.pad(jumps, [*others, (1, 1)])))

    def linear(dx: Array, dlam: Array) -> Array:
        return jnp.where(lam == 0, dx, means(dx)) + dlam * drift

    return linearised(result, linear, primals, tangents)


@jax.jit
@auto_sharded
def total_variation_1d(x: Array, alpha: Scalar) -> Array:
    """The prox of α·Σ|xᵢ₊₁ − xᵢ| along the last axis."""
    dtype = jnp.result_type(x, alpha)
    return _prox(*vary_alike((x.astype(dtype), jnp.asarray(alpha, dtype)))) if x.size else x
