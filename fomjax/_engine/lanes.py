"""Batches: a pool of lanes in which a finished instance gives way to the next.

Plain `vmap` of a `while_loop` runs every instance until the slowest ends, and streams all their
data through the cache at each step. The batching rule here keeps a few instances in flight.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fomjax import _control as control
from fomjax._engine import loop, progress
from fomjax._engine.capture import Layout
from fomjax._engine.loop import Carry
from fomjax._engine.solution import Solution, Status

import os
TRIPS_PER_ROUND = int(os.environ.get("K", 8))
WIDTH = int(os.environ.get("W", 16))
POOLS = int(os.environ.get("P", 1))


@dataclasses.dataclass(frozen=True)
class Batch:
    """The `vmap`s around a solve, outermost first. However many, they share one pool.

    Attributes:
        layout: Rebuilds one instance's problem from its leaves.
        sizes: The size of each `vmap`.
        mapped: For each `vmap`, whether each leaf has its axis.
    """

    layout: Layout
    sizes: tuple[int, ...] = ()
    mapped: tuple[tuple[bool, ...], ...] = ()

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    def levels(self, leaf: int) -> list[int]:
        """The `vmap`s whose axes lead this leaf."""
        return [level for level, flags in enumerate(self.mapped) if flags[leaf]]

    def map(self, function: Callable[..., Any], leaves: Sequence[Any], *rest: Any) -> Any:
        """`function(problem, *rest)` for all instances at once."""
        mapping = lambda leaves, rest: function(self.layout.unpack(leaves), *rest)
        for size, flags in zip(self.sizes[::-1], self.mapped[::-1], strict=True):
            axes = [0 if flag else None for flag in flags]
            mapping = jax.vmap(mapping, (axes, 0), axis_size=size)
        return mapping(list(leaves), rest)

    def select(self, leaves: Sequence[Any], instances: Array) -> tuple[Batch, list[Any]]:
        """The batch of these instances, which are numbered in row-major order."""
        index = jnp.unravel_index(instances, self.sizes)
        levels = [self.levels(leaf) for leaf in range(len(leaves))]
        chosen = [
            leaf.at[tuple(index[i] for i in own)].get(mode="promise_in_bounds") if own else leaf
            for leaf, own in zip(leaves, levels, strict=True)
        ]
        return Batch(self.layout, (len(instances),), (tuple(map(bool, levels)),)), chosen


def run(layout: Layout, leaves: list[Any]) -> Solution:
    """Solve the problem `layout.unpack(leaves)`, with the pool as the rule for `vmap`."""
    return _batchable(Batch(layout))(leaves)


def _batchable(batch: Batch) -> Callable[[list[Any]], Solution]:
    @custom_vmap
    @control.full_precision()
    def solve(leaves: list[Any]) -> Solution:
        return _run_batch(batch, leaves) if batch.sizes else loop.run(batch.layout.unpack(leaves))

    @solve.def_vmap
    def add_level(size: int, mapped: Sequence[Any], leaves: list[Any]) -> tuple[Solution, Any]:
        wider = Batch(batch.layout, (size, *batch.sizes), (tuple(mapped[0]), *batch.mapped))
        solution = _batchable(wider)(leaves)
        return solution, jax.tree.map(lambda _: True, solution)

    return solve


def _run_batch(batch: Batch, leaves: list[Any]) -> Solution:
    problem = batch.layout.unpack(leaves)
    options, count = problem.options, batch.count
    carries = batch.map(loop.begin, leaves)
    bar = progress.Bar(problem.method.name, count, " problems") if options.progress else None

    def iterate(width: int, carries: Carry) -> Carry:
        if width >= count:
            return _in_lockstep(batch, leaves, carries, bar)
        return _in_pool(batch, leaves, carries, bar, width)

    if count == 0:
        pass
    elif options.lanes is None or not _can_select(batch, leaves, carries):
        carries = iterate(count, carries)
    elif isinstance(options.lanes, int):
        carries = iterate(options.lanes, carries)
    else:
        carries = iterate(WIDTH, carries)
    return batch.map(loop.end, leaves, carries)


def _can_select(batch: Batch, leaves: list[Any], carries: Carry) -> bool:
    """False if `shard_map` would change the type of a leaf that each device indexes for itself."""
    axes = control.varying_axes(carries)
    return all(
        control.varying_axes(leaf) >= axes for i, leaf in enumerate(leaves) if batch.levels(i)
    )


def _in_lockstep(batch: Batch, leaves: list[Any], carries: Carry, bar: Any) -> Carry:
    def body(carries: Carry) -> Carry:
        carries = batch.map(loop.masked_trip, leaves, carries)
        if bar is not None:
            bar.show(jnp.sum(~carries.running), ~jnp.any(carries.running))
        return carries

    return control.while_loop(lambda carries: jnp.any(carries.running), body, carries)


def _in_pool(batch: Batch, leaves: list[Any], carries: Carry, bar: Any, width: int) -> Carry:
    """Each round loads the lanes from a table of all carries, iterates, and stores them back."""
    count, depth = batch.count, len(batch.sizes)

    def one_round(first, count, pool: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
        table, instances, started = pool
        loaded = jnp.minimum(instances, count - 1)  # once none waits, a lane runs past the end
        lanes, data = batch.select(leaves, loaded + first)
        active = jax.tree.map(lambda leaf: leaf.at[loaded].get(mode="promise_in_bounds"), table)
        status = jnp.where(instances < count, active.status, jnp.int32(Status.MAX_ITER))
        active, _ = control.scan(
            lambda active: (lanes.map(loop.masked_trip, data, active), None),
            active._replace(status=status),
            TRIPS_PER_ROUND,
        )
        table = jax.tree.map(lambda old, new: old.at[instances].set(new, mode="drop"), table, active)
        free = ~active.running
        instances = jnp.where(free, started + jnp.cumsum(free, dtype=jnp.int32) - 1, instances)
        started = jnp.minimum(started + jnp.sum(free, dtype=jnp.int32), count)
        if bar is not None:
            busy = jnp.sum(instances < count)
            bar.show(started - busy, busy == 0)
        return table, instances, started

    table = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[depth:]), carries)
    parts = []
    for p in range(POOLS):
        a, b = count * p // POOLS, count * (p + 1) // POOLS
        start = jax.tree.map(lambda l: l[a:b], table), jnp.arange(width, dtype=jnp.int32), jnp.int32(width)
        parts.append(control.while_loop(lambda pool: jnp.any(pool[1] < b - a), functools.partial(one_round, a, b - a), start)[0])
    table = jax.tree.map(lambda *l: jnp.concatenate(l), *parts)
    return jax.tree.map(lambda new, old: new.reshape(old.shape), table, carries)
