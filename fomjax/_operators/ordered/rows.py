"""Running a sequential algorithm on many rows, and the derivative that these algorithms share."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, kernel
from fomjax._operators.common.pieces import vary_alike
from fomjax._operators.ordered.chains import UNROLL, for_each, read, write

OnArrays = Callable[..., Array]

HEADROOM = 8
"""The algorithms' sums stay below this many times the length times the largest entry."""
LONGEST_PLAIN_SUM = 256
"""A running sum of this many equal terms keeps five digits in float32."""


def is_summable(x: Array) -> Array:
    """For each row, whether it is finite and no sum over it can overflow."""
    limit = float(jnp.finfo(x.dtype).max) / (HEADROOM * x.shape[-1])
    return jnp.all(jnp.abs(x) < limit, axis=-1, keepdims=True)


def auto_sharded(function: OnArrays) -> OnArrays:
    """`function`, whose result is shaped like its first argument, for explicit shardings too."""

    @functools.wraps(function)
    def run(x: Array, *rest: Any) -> Array:
        if not control.is_split((x, rest)):
            return function(x, *rest)
        return jax.sharding.auto_axes(function, out_sharding=jax.typeof(x).sharding)(x, *rest)

    return run


def on_rows(in_turn: OnArrays, in_lockstep: OnArrays) -> OnArrays:
    """A function of arrays that share all axes but the last, from two forms of it for one row.

    A CPU takes the rows in turn within one kernel, also those that `vmap` adds. An accelerator
    pays for every test of a loop, so there the rows share them. The result is shaped like the
    first array, and has no derivatives.
    """

    def each(*rows: Array) -> Array:
        if len(rows[0]) == 1:  # which spares the copies into and out of the loop
            return in_turn(*(v[0] for v in rows))[None]
        return lax.map(lambda row: in_turn(*row), rows)

    def on_cpu(*rows: Array) -> Array:
        return kernel.as_one(each, *rows) if kernel.is_available() else each(*rows)

    @jax.custom_batching.custom_vmap
    def run(*arrays: Array) -> Array:
        shape = arrays[0].shape
        rows = [v.reshape(math.prod(shape[:-1]), v.shape[-1]) for v in vary_alike(arrays)]
        result = lax.platform_dependent(*rows, cpu=on_cpu, default=jax.vmap(in_lockstep))
        return result.reshape(shape)

    @run.def_vmap
    def with_more_rows(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, batched, strict=True)
        spread = (v if has else jnp.broadcast_to(v, (size, *v.shape)) for v, has in pairs)
        return jitted(*spread), True

    jitted = jax.jit(run)  # one trace for each shape, or solvers would take each for a new program
    return jitted


def _running_max(x: Array) -> Array:
    def step(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        peak = jnp.maximum(carry[0], read(x, i))
        return peak, write(carry[1], i, peak)

    return for_each(len(x), step, (x[0], jnp.zeros_like(x)), UNROLL)[1]


running_max = on_rows(_running_max, lax.cummax)
"""`lax.cummax` along the last axis, which on a CPU can take ten times as long as a whole prox."""


def segment_means(is_start: Array) -> Callable[[Array], Array]:
    """The linear map that replaces each entry by the mean over its segment."""
    size = is_start.size
    labels = running_max(jnp.where(is_start.ravel(), jnp.arange(size, dtype=jnp.int32), 0))
    total = lambda v: jax.ops.segment_sum(v, labels, size, indices_are_sorted=True)
    counts = jnp.maximum(total(jnp.ones_like(labels)), 1)

    def mean(v: Array) -> Array:
        means = total(v.ravel()) / counts.astype(v.dtype)
        return means.at[labels].get(mode="promise_in_bounds").reshape(v.shape)

    def refined(v: Array) -> Array:
        means = mean(v)
        if v.dtype == jnp.float32 and v.shape[-1] > LONGEST_PLAIN_SUM:
            means += mean(v - means)  # what the sums lost; the transpose has the same form
        return means

    return refined


def linearised(value: Array, linear: OnArrays, primals: Any, tangents: Any) -> Any:
    """The JVP rule of a piecewise linear map, given its value and its linear part at `primals`.

    The value is tied to the primals by plain arithmetic. A call of the map itself would lose its
    rule when a scan is differentiated in reverse, and with it the second derivative.
    """
    poison = jnp.where(jnp.isnan(value), value, 1)
    moves = (v - lax.stop_gradient(v) for v in primals)
    return value + linear(*moves), poison * linear(*tangents)
