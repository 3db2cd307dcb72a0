"""The hint that makes XLA's CPU back end emit a call as one native function.

Its runtime otherwise schedules each operation of a loop as a task. The emitter refuses whatever XLA
would hand to a library, such as a sort, a scatter or a long sum: the caller must keep those out.
"""

from __future__ import annotations

import platform
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, device_count, lax
from jax.experimental.xla_metadata import set_xla_metadata

from fomjax._base import control

NEWEST_TESTED_JAX = (0, 12)
IS_WIDELY_TESTED = jax.__version_info__[:2] <= (0, 10)
"""Whether kernels are also known to take `stored`, which saves compilation."""


def is_available() -> bool:
    tested = (platform.system(), platform.machine()) == ("Linux", "x86_64")
    return tested and jax.__version_info__[:2] <= NEWEST_TESTED_JAX and _is_on_one_device()


def _is_on_one_device() -> bool:
    """Whether the program cannot be partitioned, which would put collectives in the kernel."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.are_all_axes_manual if mesh.axis_names else device_count() == 1


def as_one(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` as one kernel.

    In JAX 0.10 the emitter aborts on an argument that XLA has optimised out of use, and fails on a
    call or loop whose only result XLA wants to split among threads. So the call has extra results
    that read every argument. Barriers keep constants from being folded in, and the extras alive.
    """

    def with_extras(*args: Any) -> Any:
        extras = dict.fromkeys(kinds, np.int32(0))
        for leaf in filter(jnp.size, jax.tree.leaves(args)):
            axes = control.varying_axes(leaf)
            extras[axes] = _read_into(extras[axes], leaf)
        return function(*args), list(extras.values())

    kinds = list(dict.fromkeys([frozenset(), *map(control.varying_axes, jax.tree.leaves(args))]))
    call = jax.jit(with_extras)(*_behind_barriers(args, []))
    return _behind_barriers(*set_xla_metadata(call, xla_cpu_small_call="true", inlineable="false"))


@jax.jit
def _read_into(total: Array, leaf: Array) -> Array:
    return total + (leaf[(0,) * leaf.ndim] != 0)


def _behind_barriers(tree: Any, extras: list[Array]) -> Any:
    """One barrier for each type under `shard_map`, with the extras that keep that type."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = [*map(control.varying_axes, leaves)]
    passed = {}
    for axes in dict.fromkeys(kinds):
        alike = [leaf for leaf, own in zip(leaves, kinds, strict=True) if own == axes]
        tied = [extra for extra in extras if control.varying_axes(extra) <= axes]
        passed[axes] = iter(lax.optimization_barrier((alike, tied))[0])
    return jax.tree.unflatten(structure, [next(passed[axes]) for axes in kinds])


@jax.jit
def stored(value: Array) -> Array:
    """The value, through a call that XLA can neither fuse nor remove. It is for use in a kernel."""
    return set_xla_metadata(jax.jit(lax.optimization_barrier)(value), inlineable="false")


def diagonal(square: Array) -> Array:
    """`jnp.diagonal` branches on the platform and sums over the matrix, which a kernel cannot."""
    return square.ravel()[:: len(square) + 1]
