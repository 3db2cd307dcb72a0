"""Batches: a pool of lanes in which a finished instance gives way to the next.

Plain `vmap` of a `while_loop` runs every instance until the slowest ends, and streams all their
data through the cache at each step. A pool keeps only a few instances in flight.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import control
from fomjax._engine import loop, progress, rounds
from fomjax._engine.batching.batch import Batch
from fomjax._engine.cpu.packing import Packer
from fomjax._engine.loop import Carry
from fomjax._engine.solution import Solution, Status


def run(batch: Batch, leaves: list[Any], width: int, *, on_cpu: bool) -> Solution:
    """Solve all instances, `width` at a time."""
    problem = batch.layout.unpack(leaves)
    show = problem.options.progress
    bar = progress.Bar(problem.method.name, batch.count, " problems") if show else None

    def iterate(carries: Carry) -> Carry:
        if width < batch.count:
            return _in_pool(batch, leaves, carries, bar, width, on_cpu)
        return _in_lockstep(batch, leaves, carries, bar, on_cpu)

    carries = batch.map(loop.traced_begin, leaves)
    if batch.count:
        certify_all = lambda carries: batch.map(loop.traced_certify, leaves, carries)
        carries = loop.in_passes(problem.method, iterate, certify_all, carries)
        if bar is not None:
            bar.show(jnp.sum(~carries.running), True)  # which must wait for the loop
    return batch.map(loop.traced_end, leaves, carries)


def _in_lockstep(batch: Batch, leaves: list[Any], carries: Carry, bar: Any, on_cpu: bool) -> Carry:
    def body(carries: Carry) -> Carry:
        carries = batch.map(rounds.masked_trial if on_cpu else rounds.advance, leaves, carries)
        if bar is not None:
            bar.show(jnp.sum(~carries.running), False)
        return carries

    packer = Packer(carries, len(batch.sizes))
    return packer.while_loop(lambda carries: jnp.any(carries.running), body, carries)


def _in_pool(
    batch: Batch, leaves: list[Any], carries: Carry, bar: Any, width: int, on_cpu: bool
) -> Carry:
    """Each round loads the lanes from a table of all carries, iterates, and stores them back.

    The instances that are still running wait in a queue, which is padded with `count`.
    """
    count, depth = batch.count, len(batch.sizes)
    table = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[depth:]), carries)
    packer = Packer(table, 1)
    places = jnp.where(table.running, jnp.cumsum(table.running, dtype=jnp.int32) - 1, count)
    queue = (
        jnp.full_like(places, count).at[places].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
    )
    waiting = lambda places: queue.at[places].get(mode="fill", fill_value=count)

    def advance(lanes: Batch, data: list[Any], active: Carry) -> Any:
        if not on_cpu:
            return packer.pack(lanes.map(rounds.advance_in_pool, data, active))
        trial = lambda c: packer.pack(lanes.map(rounds.masked_trial, data, packer.unpack(c)))
        return control.while_loop(
            lambda inner: inner[0] < rounds.TRIALS,
            lambda inner: (inner[0] + 1, trial(inner[1])),
            (jnp.int32(0), packer.pack(active)),
        )[1]

    def one_round(pool: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        table, instances, started = pool
        loaded = jnp.minimum(instances, count - 1)  # once none waits, a lane runs past the end
        lanes, data = batch.select(leaves, loaded)
        active = packer.unpack(
            jax.tree.map(lambda leaf: leaf.at[loaded].get(mode="promise_in_bounds"), table)
        )
        status = jnp.where(instances < count, active.status, jnp.int32(Status.MAX_ITER))
        packed = advance(lanes, data, active._replace(status=status))
        table = jax.tree.map(
            lambda old, new: old.at[instances].set(new, mode="drop"), table, packed
        )
        free = ~packer.unpack(packed).running
        following = waiting(started + jnp.cumsum(free, dtype=jnp.int32) - 1)
        instances = jnp.where(free, following, instances)
        started = jnp.minimum(started + jnp.sum(free, dtype=jnp.int32), count)
        if bar is not None:
            bar.show(jnp.sum(~packer.unpack(table).running), False)
        return table, instances, started

    start = packer.pack(table), queue[:width], jnp.int32(width)
    packed, _, _ = control.while_loop(lambda pool: jnp.any(pool[1] < count), one_round, start)
    return jax.tree.map(lambda new, old: new.reshape(old.shape), packer.unpack(packed), carries)
