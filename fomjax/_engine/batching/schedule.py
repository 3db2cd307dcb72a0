"""How a solve, or a batch of them, is laid on the hardware. Answers agree within `tol`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import control, kernel, tree
from fomjax._engine import loop, rounds
from fomjax._engine.batching import platforms, pool
from fomjax._engine.batching.batch import Batch
from fomjax._engine.cpu import fusion
from fomjax._engine.cpu.padding import with_padded_matrices
from fomjax._engine.method import Method
from fomjax._engine.solution import Solution
from fomjax._tracing.capture import Layout, call_compiled, compiled, pack
from fomjax._tracing.deferred import can_defer

FEWEST_LANES, MOST_LANES = 8, 64
"""On a CPU. The first fills a vector register, and beyond the second a product gains no more."""
CACHE_BYTES, DEVICE_BYTES = 2**20, 2**30
"""The data of the lanes should fit a core's cache, or a modest share of an accelerator's memory."""
DEVICE_LANES = range(64, 16_384 + 1, 64)
"""Whole warps, up to about the threads of a large GPU. Not measured."""
ROUNDS = 8
"""A pool should be refilled so often, or its last instances leave most lanes idle."""
COPIES = 10
"""The iterates and their temporaries come to about so many copies of x."""
BROAD = 64
"""A shared matrix with this many rows and columns calls for a pool, if the batch is as large: one
product then serves all lanes, and outweighs the work on vectors."""


def cpu_width(count: int, instance_bytes: int, shared_bytes: int, length: int) -> int:
    """Lanes that fit the cache or weigh as much as the shared data, and are seldom left idle."""
    width = min(max(CACHE_BYTES, shared_bytes) // instance_bytes, count // ROUNDS, MOST_LANES)
    in_kernel = (tree.LONG - 1) // length
    width = min(width, in_kernel) if in_kernel >= 2 * FEWEST_LANES else width
    return max(width // FEWEST_LANES, 1) * FEWEST_LANES


def accelerator_width(instance_bytes: int) -> int:
    """Enough lanes to fill the device."""
    fitting = [width for width in DEVICE_LANES if width * instance_bytes <= DEVICE_BYTES]
    return max(fitting, default=DEVICE_LANES[0])


def run(layout: Layout, leaves: list[Any]) -> Solution:
    """Solve the problem `layout.unpack(leaves)`. All the `vmap`s around it form one batch."""
    problem = layout.unpack(leaves)
    data = problem, problem.method.precomputed_variant()
    types = loop.outcome_types(problem) if can_defer(data) and problem.options.is_quiet else None
    return platforms.dispatch(data, types, cpu=_on_cpu, accelerator=_on_accelerator)


def _on_cpu(batch: Batch, leaves: list[Any]) -> Solution:
    batch, leaves = _choose(batch, leaves)
    return _run_many(batch, leaves) if batch.sizes else _run_one(batch.layout, leaves)


def _on_accelerator(batch: Batch, leaves: list[Any]) -> Solution:
    """The method's own steps, in rounds. A variant that saves work by branching would lose here."""
    batch, leaves = _choose(batch, leaves)
    if not batch.sizes:
        return loop.run(batch.layout.unpack(leaves), rounds.advance)
    width = _given_width(batch, leaves)
    width = accelerator_width(_footprint(batch, leaves)) if width is None else width
    return pool.run(batch, leaves, width, on_cpu=False)


def _choose(batch: Batch, leaves: list[Any]) -> tuple[Batch, list[Any]]:
    """Take the precomputed variant if enough instances share its set-up. XLA drops the other."""
    problem, precomputed = batch.layout.unpack(leaves)
    numbers = {id(leaf): number for number, leaf in enumerate(leaves)}
    if precomputed is not None and not batch.is_symbolic:
        levels = batch.levels(numbers[id(precomputed.setup)])
        if batch.count >= precomputed.break_even * math.prod(
            batch.sizes[level] for level in levels
        ):
            problem = problem._replace(method=precomputed.method)
    layout, kept = pack(problem)
    mapped = tuple(tuple(flags[numbers[id(leaf)]] for leaf in kept) for flags in batch.mapped)
    return Batch(layout, batch.sizes, mapped), kept


def _iterate(layout: Layout, leaves: list[Any]) -> Solution:
    return loop.run(layout.unpack(leaves))


def _run_padded(layout: Layout, leaves: list[Any]) -> Solution:
    return call_compiled(_iterate, with_padded_matrices(layout.unpack(leaves)))


def _single_instance_variant(problem: loop.Problem) -> Method | None:
    # An unrolled derivative is that of the method's own steps, so those must be the ones taken.
    if problem.options.diff == "unroll":
        return None
    return problem.method.single_instance_variant(problem.tol, problem.options)


def _run_one(layout: Layout, leaves: list[Any]) -> Solution:
    problem = layout.unpack(leaves)
    if problem.options.lanes != "auto":
        return compiled(_iterate, layout)(leaves)
    problem = problem._replace(method=_single_instance_variant(problem) or problem.method)
    layout, leaves = pack(with_padded_matrices(problem) if kernel.is_available() else problem)
    return fusion.fused(compiled(_iterate, layout), leaves)


def _given_width(batch: Batch, leaves: list[Any]) -> int | None:
    """The lanes that the user chose or that the batch forces, or None if the choice is free."""
    lanes = batch.layout.unpack(leaves).options.lanes
    if batch.is_symbolic or batch.count == 0 or lanes is None or not batch.can_index(leaves):
        return batch.count
    return None if lanes == "auto" else lanes


def _footprint(batch: Batch, leaves: list[Any]) -> int:
    """The bytes of one instance's own data and iterates."""
    first = batch.pick(leaves, jnp.int32(0))
    instance = batch.layout.unpack(first)
    own = sum(leaf.nbytes for number, leaf in enumerate(first) if batch.levels(number))
    return own + COPIES * max(tree.size(instance.x0), 1) * instance.tol.dtype.itemsize


def _run_many(batch: Batch, leaves: list[Any]) -> Solution:
    if (width := _given_width(batch, leaves)) is not None:
        return pool.run(batch, leaves, width, on_cpu=True)

    first, count = batch.pick(leaves, jnp.int32(0)), batch.count
    instance, own_bytes = batch.layout.unpack(first), _footprint(batch, leaves)
    shared = [leaf for number, leaf in enumerate(leaves) if not batch.levels(number)]
    shared_bytes = sum(leaf.nbytes for leaf in shared)
    pool_pays = any(leaf.ndim > 1 and min(count, *leaf.shape) >= BROAD for leaf in shared)

    shares_little = own_bytes > shared_bytes or count < FEWEST_LANES
    variant = None if instance.options.progress else _single_instance_variant(instance)
    if variant is not None and (shares_little or variant.runs_in_turn):
        return _in_turn(_run_one, batch, leaves)
    if kernel.is_available() and not pool_pays:
        one = compiled(_iterate, batch.layout).trace(first).jaxpr
        if fusion.largest_matrix(one) <= fusion.LARGEST_MATRIX:
            return fusion.as_kernel(lambda leaves: _in_turn(_run_padded, batch, leaves), leaves)
    width = cpu_width(count, own_bytes, shared_bytes, max(tree.size(instance.x0), 1))
    return fusion.fused(lambda: pool.run(batch, leaves, width, on_cpu=True))


def _in_turn(solve: Callable[..., Solution], batch: Batch, leaves: list[Any]) -> Solution:
    """A pool of one lane, which needs no masks and keeps its instance in the nearest cache."""

    def solve_next(instance: Array) -> tuple[Array, Solution]:
        return instance + 1, solve(batch.layout, batch.pick(leaves, instance))

    _, solutions = control.scan(solve_next, jnp.int32(0), batch.count)
    return jax.tree.map(lambda leaf: leaf.reshape(*batch.sizes, *leaf.shape[1:]), solutions)
