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
from jax import device_count, lax
from jax.experimental.xla_metadata import set_xla_metadata

from fomjax._base import control

NEWEST_TESTED_JAX = (0, 12)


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
        extras = dict.fromkeys(kinds, jnp.int32(0))
        for leaf in filter(jnp.size, jax.tree.leaves(args)):
            extras[control.varying_axes(leaf)] += leaf[(0,) * leaf.ndim] != 0
        return function(*args), list(extras.values())

    def tie(leaf: Any) -> Any:  # only to extras that leave its type under shard_map as it is
        own = [
            e for e, axes in zip(extras, kinds, strict=True) if axes <= control.varying_axes(leaf)
        ]
        return lax.optimization_barrier((leaf, own))[0]

    args = jax.tree.map(lax.optimization_barrier, args)
    kinds = list(dict.fromkeys([frozenset(), *map(control.varying_axes, jax.tree.leaves(args))]))
    call = jax.jit(with_extras)(*args)
    results, extras = set_xla_metadata(call, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(tie, results)
