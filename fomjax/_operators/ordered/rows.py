"""Running a sequential algorithm on many rows, and the derivative that these algorithms share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import kernel, tree
from fomjax._operators.common.pieces import vary_alike

HEADROOM = 8
"""The algorithms' sums stay below this many times the length times the largest entry."""


def is_summable(x: Array) -> Array:
    """For each row, whether it is finite and no sum over it can overflow."""
    limit = float(jnp.finfo(x.dtype).max) / (HEADROOM * x.shape[-1])
    return jnp.all(jnp.abs(x) < limit, axis=-1, keepdims=True)


def on_rows(in_turn: Callable[..., Any], in_lockstep: Callable[..., Any]) -> Callable[..., Any]:
    """A function of arrays that share all axes but the last, from two forms of it for one row.

    A CPU takes the rows in turn within one kernel, also those that `vmap` adds. An accelerator
    pays for every test of a loop, so there the rows share them. The result has no derivatives.
    """

    def on_cpu(*rows: Array) -> Any:
        def each(*rows: Array) -> Any:
            if len(rows[0]) == 1:  # which spares the copies into and out of the loop
                return jax.tree.map(lambda v: v[None], in_turn(*(v[0] for v in rows)))
            return lax.map(lambda row: in_turn(*row), rows)

        return kernel.as_one(each, *rows) if kernel.is_available() else each(*rows)

    @jax.custom_batching.custom_vmap
    def run(*arrays: Array) -> Any:
        batch = arrays[0].shape[:-1]
        rows = [v.reshape(math.prod(batch), v.shape[-1]) for v in vary_alike(arrays)]
        results = lax.platform_dependent(*rows, cpu=on_cpu, default=jax.vmap(in_lockstep))
        return jax.tree.map(lambda v: v.reshape(*batch, v.shape[-1]), results)

    @run.def_vmap
    def with_more_rows(size: int, batched: list[bool], *arrays: Array) -> Any:
        pairs = zip(arrays, batched, strict=True)
        results = jitted(*(v if has else jnp.broadcast_to(v, (size, *v.shape)) for v, has in pairs))
        return results, jax.tree.map(lambda _: True, results)

    jitted = jax.jit(run)  # one trace for each shape, or solvers would take each for a new program
    return jitted


def segment_means(values: Array, is_start: Array) -> Array:
    """Each value replaced by the mean over its segment. It is linear in the values."""
    flat, labels = values.ravel(), jnp.cumsum(is_start.ravel(), dtype=jnp.int32) - 1
    total = lambda v: jax.ops.segment_sum(v, labels, len(flat), indices_are_sorted=True)
    counts = jnp.maximum(total(jnp.ones_like(labels)), 1).astype(flat.dtype)
    mean = lambda v: (total(v) / counts).at[labels].get(mode="promise_in_bounds")
    means = mean(flat)
    if flat.dtype == jnp.float32 and values.shape[-1] >= tree.LONG:
        means += mean(flat - means)  # what the long sums lost; the transpose has the same form
    return means.reshape(values.shape)


def linearised(value: Array, linear: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    """The JVP rule of a piecewise linear map, given its value and its linear part at `primals`.

    The value is tied to the primals by plain arithmetic. A call of the map itself would lose its
    rule when a scan is differentiated in reverse, and with it the second derivative.
    """
    poison = jnp.where(jnp.isnan(value), value, 1)
    moves = (v - lax.stop_gradient(v) for v in primals)
    return value + linear(*moves), poison * linear(*tangents)
