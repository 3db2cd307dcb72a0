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
from fomjax._operators.ordered.chains import Chain, Edge, bends, for_each, pool, read, write
from fomjax._operators.ordered.rows import is_summable, linearised, on_rows, segment_means
from fomjax._operators.ordered.sums import Wide

MAX_READS = 16
"""How often the scan may read each entry, on average, before the funnel would have been faster."""
SHORT = 128
"""Up to this length even the scan's worst case is about as fast as the funnel."""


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
    on_ceiling: Array
    slope: Array  # before that vertex
    reads: Array
    slopes: Array  # each at the start of its segment, and NaN elsewhere


def _scan(x: Array, lam: Array) -> tuple[Array, Array]:
    """Condat's (2013) method, and whether it finished within a linear number of steps.

    From each vertex it narrows a cone until that is empty. What it read beyond the next vertex it
    reads again, which is quadratic on a slow ramp.
    """
    n = len(x)

    def segment(scan: _Scan) -> _Scan:
        def tangents(rise: Wide, end: Array) -> _Cone:
            width = Wide.of(jnp.where(end < n, lam, 0))
            slopes = (rise.plus(w).over(end - scan.start) for w in (width.negated(), width))
            floor, ceiling = (_Tangent(slope, end) for slope in slopes)
            return _Cone(floor, ceiling, rise, end)

        def narrow(cone: _Cone) -> _Cone:
            new = tangents(cone.rise.plus(Wide.of(read(x, cone.end))), cone.end + 1)
            floor = tree.where(cone.floor.slope.at_most(new.floor.slope), new.floor, cone.floor)
            is_lower = new.ceiling.slope.at_most(cone.ceiling.slope)
            return new._replace(
                floor=floor, ceiling=tree.where(is_lower, new.ceiling, cone.ceiling)
            )

        is_open = lambda cone: (cone.end < n) & cone.floor.slope.at_most(cone.ceiling.slope)
        first = tangents(Wide.of(read(x, scan.start)).plus(Wide.of(-scan.height)), scan.start + 1)
        cone = control.while_loop(is_open, narrow, first)
        on_ceiling = cone.ceiling.end < cone.floor.end
        tangent = tree.where(on_ceiling, cone.ceiling, cone.floor)
        slope = _in_order(tangent.slope.rounded(), scan.slope, scan.on_ceiling)
        reads = scan.reads + (cone.end - scan.start).astype(scan.reads.dtype)
        slopes = write(scan.slopes, scan.start, slope)
        height = jnp.where(on_ceiling, lam, -lam)
        return _Scan(tangent.end, height, on_ceiling, slope, reads, slopes)

    def keep_going(scan: _Scan) -> Array:
        # Judged by its progress, a ramp is given up after two passes and not after MAX_READS.
        allowed = MAX_READS * scan.start.astype(scan.reads.dtype) + 2.0 * n
        return (scan.start < n) & (n <= SHORT or scan.reads <= allowed)

    zero = jnp.zeros((), x.dtype)
    blank = jnp.full_like(x, jnp.nan)
    start = _Scan(jnp.int32(0), zero, jnp.array(True), zero - jnp.inf, zero, blank)
    scan = control.while_loop(keep_going, segment, start)

    def fill(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, slopes = carry
        slope = jnp.where(jnp.isnan(read(slopes, i)), slope, read(slopes, i))
        return slope, write(slopes, i, slope)

    return for_each(n, fill, (zero, scan.slopes))[1], scan.start == n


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
def _funnel(x: Array, lam: Array) -> Array:
    """The funnel method of Lee and Preparata (1984), in O(n) steps on any input.

    It keeps the shortest paths from the last known vertex, the apex, to the ceiling and the floor.
    """
    n = len(x)

    def step(i: Array, chains: tuple[Chain, Chain]) -> tuple[Chain, Chain]:
        ceiling, floor = chains
        widening = Wide.of(jnp.where(i == 0, lam, 0) - jnp.where(i == n - 1, lam, 0))
        edge = lambda offset: Edge(Wide.of(read(x, i)).plus(offset), i)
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

    start = (ceiling.top, floor.head, jnp.int32(n), jnp.array(jnp.inf, x.dtype), x)
    return for_each(n, fill, start)[-1]


def _scan_or_funnel(x: Array, lam: Array) -> Array:
    slopes, finished = _scan(x, lam)
    return (
        slopes if len(x) <= SHORT else lax.cond(finished, lambda: slopes, lambda: _funnel(x, lam))
    )


_slopes = on_rows(lambda x, lam: _scan_or_funnel(x, lam[0]), lambda x, lam: _funnel(x, lam[0]))


def _solve(x: Array, lam: Array) -> Array:
    least, most = jnp.min(x, axis=-1, keepdims=True), jnp.max(x, axis=-1, keepdims=True)
    offset = jnp.clip(0, least, most)
    # In a wider tube the string is straight too, but λ would round away the digits of x.
    width = jnp.minimum(lam, x.shape[-1] * (most - least))
    result = jnp.where(lam == 0, x, offset + _slopes(x - offset, width))
    return jnp.where(is_summable(x) & (lam >= 0), result, jnp.nan)


_prox = jax.custom_jvp(_solve)


@_prox.defjvp
def _prox_jvp(primals: Any, tangents: Any) -> Any:
    x, lam = lax.stop_gradient(primals)
    result = _solve(x, lam)
    jumps = jnp.sign(jnp.diff(result))
    others = [(0, 0)] * (x.ndim - 1)
    is_start = jnp.pad(jumps != 0, [*others, (1, 0)], constant_values=True)
    drift = segment_means(jnp.diff(jnp.pad(jumps, [*others, (1, 1)])), is_start)

    def linear(dx: Array, dlam: Array) -> Array:
        return jnp.where(lam == 0, dx, segment_means(dx, is_start)) + dlam * drift

    return linearised(result, linear, primals, tangents)


@jax.jit
def total_variation_1d(x: Array, alpha: Scalar) -> Array:
    """The prox of α·Σ|xᵢ₊₁ − xᵢ| along the last axis."""
    dtype = jnp.result_type(x, alpha)
    return _prox(*vary_alike((x.astype(dtype), jnp.asarray(alpha, dtype)))) if x.size else x
