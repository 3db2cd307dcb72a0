"""Isotonic regression, and the prox of the sorted ℓ1 norm, which reduces to it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import on_moduli
from fomjax._operators.ordered.chains import Chain, Edge, for_each, pool, read, write
from fomjax._operators.ordered.rows import is_summable, linearised, on_rows, segment_means
from fomjax._operators.ordered.sums import Wide


class _Fit(NamedTuple):
    values: Array
    is_start: Array
    """Where the pools begin. Equal values do not show it: ties that were in order stay apart."""


def _pool_adjacent_violators(x: Array) -> _Fit:
    """The slopes of the greatest convex minorant of the cumulative sum (Ayer et al. 1955)."""
    n = len(x)

    def extend(i: Array, chain: Chain) -> Chain:
        chain, edge = pool(chain, Edge(Wide.of(read(x, i)), i), i + 1, convex=True)
        return chain.push(edge)

    chain = for_each(n, extend, Chain.empty(x))

    def fill(done: Array, carry: Any) -> Any:
        top, end, following, fit = carry
        i, edge = n - 1 - done, read(chain.edges, top - 1)
        # The division's rounding must not undo the order.
        value = jnp.minimum(edge.rise.over(end - edge.start).rounded(), following)
        is_start = edge.start == i
        fit = write(fit, i, _Fit(value, is_start))
        return top - is_start.astype(top.dtype), jnp.where(is_start, i, end), value, fit

    blank = _Fit(x, jnp.zeros_like(x, bool))
    return for_each(n, fill, (chain.top, jnp.int32(n), jnp.array(jnp.inf, x.dtype), blank))[-1]


_fit_rows = on_rows(_pool_adjacent_violators, _pool_adjacent_violators)


def _fit(x: Array) -> _Fit:
    fit = _fit_rows(x)
    return fit._replace(values=jnp.where(is_summable(x), fit.values, jnp.nan))


@jax.custom_jvp
def _increasing(x: Array) -> Array:
    return _fit(x).values


@_increasing.defjvp
def _increasing_jvp(primals: Any, tangents: Any) -> Any:
    fit = _fit(*lax.stop_gradient(primals))
    return linearised(fit.values, lambda dx: segment_means(dx, fit.is_start), primals, tangents)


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
