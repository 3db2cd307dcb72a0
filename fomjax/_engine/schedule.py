"""How a solve, or a batch of them, is laid on the hardware. It never changes an answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fomjax import _control as control
from fomjax._engine import kernel, lanes, loop
from fomjax._engine.batch import Batch
from fomjax._engine.capture import Layout, compiled
from fomjax._engine.solution import Solution

# A pool's lanes should fit the cache of a CPU, and fill an accelerator.
CPU_POOL = {"bytes": 2**20, "least": 8, "most": 64}
ACCELERATOR_POOL = {"bytes": 2**30, "least": 256, "most": 16_384}

KERNEL_MATRIX = 2**18
"""The most entries of a matrix in a one-kernel solve. Larger ones gain from more threads."""
KERNEL_SHARED_MATRIX = 2**14
"""The same for a shared matrix, which a pool applies to all its lanes in one product."""


def run(layout: Layout, leaves: list[Any]) -> Solution:
    """Solve the problem `layout.unpack(leaves)`. However many `vmap`s map it, they are one batch."""
    return _batchable(Batch(layout))(leaves)


def _batchable(batch: Batch) -> Callable[[list[Any]], Solution]:
    @custom_vmap
    @control.full_precision()
    def solve(leaves: list[Any]) -> Solution:
        return _run_many(batch, leaves) if batch.sizes else _run_one(batch.layout, leaves)

    @solve.def_vmap
    def add_level(size: int, mapped: Sequence[Any], leaves: list[Any]) -> tuple[Solution, Any]:
        solution = _batchable(batch.within(size, mapped[0]))(leaves)
        return solution, jax.tree.map(lambda _: True, solution)

    return solve


def _iterate(layout: Layout, leaves: list[Any]) -> Solution:
    return loop.run(layout.unpack(leaves))


def _kernel_matrix(layout: Layout, leaves: list[Any]) -> float:
    """The entries of one instance's largest matrix, or ∞ if it cannot be solved in one kernel."""
    if layout.unpack(leaves).options.lanes != "auto" or not kernel.is_available():
        return math.inf
    return kernel.largest_matrix(compiled(_iterate, layout).trace(leaves).jaxpr.jaxpr)


def _run_one(layout: Layout, leaves: list[Any]) -> Solution:
    iterate = compiled(_iterate, layout)
    if _kernel_matrix(layout, leaves) > KERNEL_MATRIX:
        return iterate(leaves)
    return lax.platform_dependent(
        cpu=lambda: kernel.as_one(iterate, leaves), default=lambda: iterate(leaves)
    )


def _run_many(batch: Batch, leaves: list[Any]) -> Solution:
    problem, count = batch.layout.unpack(leaves), batch.count
    own = [leaf for number, leaf in enumerate(leaves) if batch.levels(number)]
    # Under shard_map, indexing by a device's own lanes would change the type of replicated data.
    axes = control.varying_axes(problem.x0)
    can_index = all(control.varying_axes(leaf) >= axes for leaf in own)
    if count == 0 or problem.options.lanes is None or not can_index:
        return lanes.run(batch, leaves, count)
    if problem.options.lanes != "auto":
        return lanes.run(batch, leaves, problem.options.lanes)

    first = batch.pick(leaves, jnp.int32(0))
    sizes = [(leaf.size, bool(batch.levels(number))) for number, leaf in enumerate(first)]
    shared = max((size for size, is_own in sizes if not is_own), default=0)
    matrix = _kernel_matrix(batch.layout, first)
    # The iterates and their temporaries come to some ten copies of x.
    entries = sum(size for size, is_own in sizes if is_own) + 10 * _size(batch.layout, first)

    def in_pool(pool: dict[str, int]) -> Solution:
        fitting = 2 ** round(math.log2(pool["bytes"] / (entries * problem.tol.dtype.itemsize)))
        return lanes.run(batch, leaves, int(np.clip(fitting, pool["least"], pool["most"])))

    def on_cpu() -> Solution:
        if matrix > KERNEL_MATRIX or min(matrix, shared) > KERNEL_SHARED_MATRIX:
            return in_pool(CPU_POOL)
        return kernel.as_one(lambda leaves: _in_turn(batch, leaves), leaves)

    return lax.platform_dependent(cpu=on_cpu, default=lambda: in_pool(ACCELERATOR_POOL))


def _size(layout: Layout, leaves: list[Any]) -> int:
    return max(1, sum(leaf.size for leaf in jax.tree.leaves(layout.unpack(leaves).x0)))


def _in_turn(batch: Batch, leaves: list[Any]) -> Solution:
    """A pool of one lane, which needs no masks and keeps its instance in the nearest cache."""

    def solve_next(instance: Array) -> tuple[Array, Solution]:
        return instance + 1, compiled(_iterate, batch.layout)(batch.pick(leaves, instance))

    _, solutions = control.scan(solve_next, jnp.int32(0), batch.count)
    return jax.tree.map(lambda leaf: leaf.reshape(*batch.sizes, *leaf.shape[1:]), solutions)
