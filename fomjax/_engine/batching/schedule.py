"""How a solve, or a batch of them, is laid on the hardware. Answers agree within `tol`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fomjax._base import control, kernel, tree
from fomjax._engine import loop
from fomjax._engine.batching import pool
from fomjax._engine.batching.batch import Batch
from fomjax._engine.cpu import fusion
from fomjax._engine.cpu.padding import with_padded_matrices
from fomjax._engine.method import Method
from fomjax._engine.solution import Solution
from fomjax._tracing.capture import Layout, call_compiled, compiled, pack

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
    layout, leaves = pack((problem, problem.method.precomputed_variant()))
    return _batchable(Batch(layout))(leaves)


def _batchable(batch: Batch) -> Callable[[list[Any]], Solution]:
    @custom_vmap
    @control.full_precision()
    def solve(leaves: list[Any]) -> Solution:
        chosen, leaves = _choose(batch, leaves)
        return _run_many(chosen, leaves) if batch.sizes else _run_one(chosen.layout, leaves)

    @solve.def_vmap
    def add_level(size: int, mapped: Sequence[Any], leaves: list[Any]) -> tuple[Solution, Any]:
        solution = _batchable(batch.within(size, mapped[0]))(leaves)
        return solution, jax.tree.map(lambda _: True, solution)

    return solve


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
    iterate = compiled(_iterate, layout)
    return lax.platform_dependent(
        cpu=lambda: fusion.fused(iterate, leaves), default=lambda: iterate(leaves)
    )


def _run_many(batch: Batch, leaves: list[Any]) -> Solution:
    problem, count = batch.layout.unpack(leaves), batch.count
    is_own = [bool(batch.levels(number)) for number in range(len(leaves))]
    if (
        batch.is_symbolic
        or count == 0
        or problem.options.lanes is None
        or not batch.can_index(leaves)
    ):
        return pool.run(batch, leaves, count)
    if problem.options.lanes != "auto":
        return pool.run(batch, leaves, problem.options.lanes)

    first = batch.pick(leaves, jnp.int32(0))
    instance = batch.layout.unpack(first)
    length = max(tree.size(instance.x0), 1)
    shared = [leaf for leaf, own in zip(first, is_own, strict=True) if not own]
    shared_bytes = sum(leaf.nbytes for leaf in shared)
    footprint = (
        sum(leaf.nbytes for leaf in first)
        - shared_bytes
        + COPIES * length * problem.tol.dtype.itemsize
    )
    pool_pays = any(leaf.ndim > 1 and min(count, *leaf.shape) >= BROAD for leaf in shared)

    def on_cpu() -> Solution:
        shares_little = footprint > shared_bytes or count < FEWEST_LANES
        if (
            shares_little
            and not problem.options.progress
            and _single_instance_variant(instance) is not None
        ):
            return _in_turn(_run_one, batch, leaves)
        if kernel.is_available() and not pool_pays:
            one = compiled(_iterate, batch.layout).trace(first).jaxpr
            if fusion.largest_matrix(one) <= fusion.LARGEST_MATRIX:
                return fusion.as_kernel(lambda leaves: _in_turn(_run_padded, batch, leaves), leaves)
        width = cpu_width(count, footprint, shared_bytes, length)
        return fusion.fused(lambda: pool.run(batch, leaves, width))

    return lax.platform_dependent(
        cpu=on_cpu, default=lambda: pool.run(batch, leaves, accelerator_width(footprint))
    )


def _in_turn(solve: Callable[..., Solution], batch: Batch, leaves: list[Any]) -> Solution:
    """A pool of one lane, which needs no masks and keeps its instance in the nearest cache."""

    def solve_next(instance: Array) -> tuple[Array, Solution]:
        return instance + 1, solve(batch.layout, batch.pick(leaves, instance))

    _, solutions = control.scan(solve_next, jnp.int32(0), batch.count)
    return jax.tree.map(lambda leaf: leaf.reshape(*batch.sizes, *leaf.shape[1:]), solutions)
