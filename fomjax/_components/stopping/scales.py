"""The sizes that make a residual relative, and how to read them off a prox."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import SUM_ROUNDING, finite_or_zero
from fomjax._base.tree import Prox, Scalar, Vector, normalise
from fomjax._components.scaling import log_sizes

SPANS = {"float32": 96, "float64": 256}
"""Prox steps from 2^−span to 2^span cover every scale that leaves room to compute."""
AFAR = 0.625
"""A probe comes in from 2^(this·span): beyond any data, and short of the longest step's reach."""
STILL_GROWING = 1.5
"""A move that grows by this factor under four times the step is a slope's, and no distance."""
PROBE_SHARE = 1 / 4
"""The share of its distance by which a prox must move a probe, for its slope to be read."""


class Scales(NamedTuple):
    """What stands in for sizes that may vanish at the solution. Each is 0 if unknown.

    Attributes:
        primal: For ‖x‖.
        dual: For the norm of a gradient or a multiplier.
        value: For |F|.
    """

    primal: Array
    dual: Array
    value: Array

    def at_least(self, primal: Scalar = None, dual: Scalar = None, value: Scalar = None) -> Scales:
        pairs = zip(self, (primal, dual, value), strict=True)
        return Scales(*(old if new is None else jnp.maximum(old, new) for old, new in pairs))


def distance_to_argmin(prox: Prox, v: Vector) -> tuple[Array, Array]:
    """Two lengths of a function, each 0 if there is none.

    The first is the distance from v to its minimisers, or to its domain if it has none. The
    second is the distance from 0 to the edge of its minimisers, found by coming in from afar.
    """
    span, signs = SPANS[tree.real_dtype(v).name], jax.tree.map(jnp.sign, noise_like(v))
    huge, far = 2.0**span, 2.0 ** (AFAR * span)
    steps = [1 / huge, 4 / huge, huge / 4, huge, huge, huge]
    # An entry that is not held by an edge comes back from afar with at least a rounding error.
    limits = [np.inf] * 4 + [far * tree.epsilon(v) / SUM_ROUNDING] * 2

    def distance(probe: Array) -> Array:
        step, offset, limit = probe
        base = v * (offset == 0)
        move = prox(base + offset * signs, step) - base
        move = jax.tree.map(lambda d: jnp.where(jnp.abs(d) > limit, 0, jnp.abs(d)), move)
        # Some edges may be huge bounds that stand for none, hence a geometric mean.
        _, mean, count = log_sizes(move)
        return jnp.where(offset == 0, tree.norm(move), jnp.exp2(mean) * jnp.sqrt(count))

    probes = np.array([steps, [0, 0, 0, 0, far, -far], limits], tree.real_dtype(v)).T
    # Barriers cut the start-up into several kernels, which compile far faster than one large one.
    short, long, from_afar = lax.optimization_barrier(lax.map(distance, probes)).reshape(3, 2)
    settled = (jnp.where(m[1] < STILL_GROWING * m[0], m[0], 0) for m in (short, long))
    return jnp.maximum(*settled), finite_or_zero(jnp.max(from_afar))


def domain_radius(prox: Prox, like: Vector) -> Array:
    """How far from 0 a function's domain is met from afar. It is huge if that is unbounded."""
    span, signs = SPANS[tree.real_dtype(like).name], jax.tree.map(jnp.sign, noise_like(like))
    offsets = np.array([1, -1], tree.real_dtype(like)) * 2.0 ** (AFAR * span)
    length = lambda offset: tree.norm(prox(0 * like + offset * signs, 2.0**-span))
    return jnp.max(lax.optimization_barrier(lax.map(length, offsets)))


def subgradient_scale(prox: Prox, v: Vector, length: Array) -> Array:
    """A function's slope at about this distance from v, or 0 if it is flat on its domain.

    It bisects, on a log scale, for the step at which the prox moves a probe by a set distance.
    """
    probe, span = v + length * normalise(noise_like(v))[0], SPANS[tree.real_dtype(v).name]

    def halve(carry: tuple[Vector, Array, Array, Array]) -> tuple[tuple, None]:
        start, low, high, first = carry  # the first pass finds the probe's place in the domain
        middle = jnp.where(first, -span, (low + high) / 2)
        moved = prox(probe, jnp.exp2(middle))
        short = first | (tree.norm(moved - start) < length * PROBE_SHARE)
        start = tree.where(first & tree.all_finite(moved), moved, start)
        return (start, *tree.where(short, (middle, high), (low, middle)), np.False_), None

    edge = jnp.full_like(length, span)
    carry = (probe, -edge, edge, jnp.bool_(True))
    _, _, high, _ = control.scan(halve, carry, 1 + round(np.log2(2 * span)))[0]
    high = lax.optimization_barrier(high)
    return jnp.where(high < span, length * PROBE_SHARE * jnp.exp2(-high), 0)
