"""Convex and concave chains over the graph of a signal's cumulative sum.

The slope of an edge is the mean of the entries below it. No loop whose length depends on the data
writes to an array here: under `vmap` such a loop would copy the whole array at every step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control
from fomjax._operators.ordered.sums import Wide

T = TypeVar("T")

Index = jnp.uint32
"""Unsigned, so that XLA clamps it on one side only. That saves a fifth of the time."""
UNROLL = 8
"""Steps in a trip of a light loop, tuned on B14. Between trips XLA keeps the state in memory."""


def read(arrays: T, i: Array) -> T:
    """Entry i of each array. An index out of range reads the last."""
    at = lambda v: lax.dynamic_index_in_dim(v, i, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(at, arrays)


def write(arrays: T, i: Array, values: T) -> T:
    at = lambda v, new: lax.dynamic_update_index_in_dim(v, new, i, 0, allow_negative_indices=False)
    return jax.tree.map(at, arrays, values)


def for_each(count: int, body: Callable[[Array, T], T], start: T, unroll: int = 1) -> T:
    """`lax.fori_loop` from 0. An unrolled body must not read an array that it writes."""

    def run(carry: tuple[Array, T], end: int, steps: int) -> tuple[Array, T]:
        def trip(carry: tuple[Array, T]) -> tuple[Array, T]:
            i, state = carry
            for _ in range(steps):
                i, state = i + 1, body(i, state)
            return i, state

        return control.while_loop(lambda carry: carry[0] < end, trip, carry)

    carry, whole = (Index(0), start), count - count % unroll
    carry = run(carry, whole, unroll) if whole else carry
    return (run(carry, count, 1) if whole < count else carry)[1]


class Edge(NamedTuple):
    """An edge, or an array of them. It ends where the next begins."""

    rise: Wide
    start: Array


class Chain(NamedTuple):
    """A stack of edges. Those before `head` are final, and those from `top` on are unused."""

    edges: Edge
    head: Array
    top: Array

    @staticmethod
    def empty(x: Array) -> Chain:
        edges = Edge(Wide.of(jnp.zeros_like(x)), jnp.zeros_like(x, Index))
        return Chain(edges, Index(0), Index(0))

    def push(self, edge: Edge) -> Chain:
        return self._replace(edges=write(self.edges, self.top, edge), top=self.top + 1)


def bends(first: Edge, second: Edge, end: Array, *, up: bool) -> Array:
    """Whether the slope strictly rises (or falls) from `first` to `second`, which ends at `end`."""
    a, b = (first.rise, second.start - first.start), (second.rise, end - second.start)
    (low, low_run), (high, high_run) = (a, b) if up else (b, a)
    if low.low is None:  # products spare the processor a division before each branch
        dtype = low.high.dtype
        return low.high * high_run.astype(dtype) < high.high * low_run.astype(dtype)
    return ~high.over(high_run).at_most(low.over(low_run))


def pool(chain: Chain, edge: Edge, end: Array, *, convex: bool) -> tuple[Chain, Edge]:
    """Take edges off the top and join them to `edge`, until pushing it keeps the chain's shape."""

    def violates(carry: tuple[Array, Edge]) -> Array:
        top, edge = carry
        return (top > chain.head) & bends(read(chain.edges, top - 1), edge, end, up=not convex)

    def join(carry: tuple[Array, Edge]) -> tuple[Array, Edge]:
        top, edge = carry
        last = read(chain.edges, top - 1)
        return top - 1, Edge(last.rise.plus(edge.rise), last.start)

    top, edge = control.while_loop(violates, join, (chain.top, edge))
    return chain._replace(top=top), edge
