"""Isotonic regression, and the prox of the sorted ℓ1 norm, which reduces to it."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import on_moduli
from fomjax._operators.ordered.chains import Chain, Edge, Index, for_each, pool, read, write
from fomjax._operators.ordered.rows import (
    is_summable,
    linearised,
    on_rows,
    running_max,
    segment_means,
)
from fomjax._operators.ordered.sums import Wide

LOOKAHEAD = 4
"""Entries that a CPU pools without a branch, tuned on B14. More are wasted on sorted data."""


def _add(chain: Chain, last: Array, edge: Edge, end: Array) -> tuple[Chain, Array]:
    """Pool adjacent violators (Ayer et al. 1955), and record the last pool's mean."""
    chain, edge = pool(chain, edge, end, convex=True)
    return chain.push(edge), write(last, end - 1, edge.rise.over(end - edge.start).rounded())


def _by_entries(x: Array) -> Array:
    """For each i, the last value of the fit to the entries up to i."""
    step = lambda i, carry: _add(carry[0], carry[1], Edge(Wide.of(read(x, i)), i), i + 1)
    return for_each(len(x), step, (Chain.empty(x), jnp.zeros_like(x)))[1]


def _by_runs(x: Array) -> Array:
    """`_by_entries`, but ∞ where a look ahead shows that no pool ends.

    The first pool of the next few entries is their prefix of least mean, and is never split.
    """
    n = len(x)

    def step(carry: tuple[Array, Chain, Array]) -> tuple[Array, Chain, Array]:
        i, chain, last = carry
        first = read(x, i)
        excess = least = jnp.zeros_like(first)  # over the first entry, so that ties are exact
        count = Index(1)
        for k in range(2, min(LOOKAHEAD, n) + 1):
            excess += read(x, i + (k - 1)) - first
            is_less = (excess / k < least) & (i + k <= n)
            least, count = tree.where(is_less, (excess / k, Index(k)), (least, count))
        edge = Edge(Wide.of((first + least) * count.astype(x.dtype)), i)
        return i + count, *_add(chain, last, edge, i + count)

    start = (Index(0), Chain.empty(x), jnp.full_like(x, jnp.inf))
    return control.while_loop(lambda carry: carry[0] < n, step, start)[-1]


_last_means = on_rows(_by_runs, _by_entries)


def _fit(x: Array) -> tuple[Array, Array]:
    """The fit, and where its pools begin. Ties that were in order stay apart."""
    last = _last_means(x)
    fit = -jnp.flip(running_max(-jnp.flip(last)))  # later entries can only lower a pool
    is_start = jnp.append(True, last[:-1] <= fit[1:])
    return jnp.where(is_summable(x), fit, jnp.nan), is_start


@jax.custom_jvp
def _increasing(x: Array) -> Array:
    return _fit(x)[0]


@_increasing.defjvp
def _increasing_jvp(primals: Any, tangents: Any) -> Any:
    fit, is_start = _fit(*lax.stop_gradient(primals))
    return linearised(fit, segment_means(is_start), primals, tangents)


@jax.jit
def monotone(x: PyTree) -> PyTree:
    flat, restore = inputs.real_vector(x)
    return restore(_increasing(flat))


@jax.jit
def sorted_l1(x: PyTree, weights: Array, alpha: Scalar) -> PyTree:
    """Sort, subtract the weights, restore the order by pooling, and clip (Bogdan et al. 2015)."""

    def shrink(moduli: Array) -> Array:
        # Moduli are ordered as their bits are, and integers sort faster.
        bits = jnp.dtype(f"int{8 * moduli.dtype.itemsize}")
        keys = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(moduli)), bits)
        order = lax.sort_key_val(keys, jnp.arange(len(moduli), dtype=jnp.int32))[1]
        pooled = _increasing(moduli[order] - alpha * jnp.flip(weights))
        clipped = jnp.where(pooled < 0, 0, pooled)
        return jnp.zeros_like(clipped).at[order].set(clipped, unique_indices=True)

    flat, restore = inputs.vector(x)
    return restore(on_moduli(shrink, flat))
