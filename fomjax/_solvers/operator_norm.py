"""The norm of a linear map, from products with it alone."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._scalars import round_up
from fomjax._tree import Map, Scalar, Vector

MARGIN = 1.03
"""The factor on the estimate, which approaches the norm from below."""


def noise_like(like: Vector, seed: Scalar = 0) -> Vector:
    """Seeded entries, uniform with variance 1. A hash compiles far faster than `jax.random`."""

    def draw(leaf: Array, stream: int) -> Array:
        bits = lax.iota(np.uint32, leaf.size).reshape(leaf.shape)
        if control.is_split(leaf):
            bits = jax.sharding.reshard(bits, jax.typeof(leaf).sharding)
        bits += (jnp.uint32(seed) * np.uint32(1021) + np.uint32(stream)) * np.uint32(0x9E3779B9)
        for factor in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
            bits = (bits ^ lax.div(bits, np.uint32(2**15))) * np.uint32(factor)
        return (lax.div(bits, np.uint32(2**9)).astype(tree.real_dtype(leaf)) + 0.5 - 2**22) * (
            3**0.5 / 2**22
        )

    leaves, structure = jax.tree.flatten(like)
    draws = [
        lax.complex(draw(v, 2 * i + 1), draw(v, 2 * i + 2))
        if jnp.iscomplexobj(v)
        else draw(v, 2 * i + 1)
        for i, v in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, draws)


def normalise(v: Vector) -> tuple[Vector, Array]:
    """v/‖v‖, or 0 at 0, and ‖v‖."""
    length = tree.norm(v)
    return v / jnp.where(length > 0, length, 1), length


def estimate_norm(forward: Map, adjoint: Map, like: Vector) -> Array:
    """A bound on ‖A‖ that is at most 6% too large, by Lanczos bidiagonalisation. It is positive.

    From a random start, the chance of falling short by a given factor is at most a multiple of
    √n·exp(−ck) after k steps, whatever the spectrum. So k grows with log n.
    """

    def step(carry: tuple[Vector, Vector, Array]) -> tuple[tuple[Vector, Vector, Array], Array]:
        u, v, beta = carry
        u, alpha = normalise(forward(v) - beta * u)
        v, beta = normalise(adjoint(u) - alpha * v)
        return (u, v, beta), jnp.stack([alpha, beta])

    v, length = normalise(noise_like(like))
    u = tree.zeros_like(jax.eval_shape(forward, v))
    rank = max(1, min(tree.size(u), tree.size(v)))
    steps = min(2 * rank, 12 + round(math.log2(max(1, tree.size(v)))))
    bands = lax.stop_gradient(control.scan(step, (u, v, 0 * length), steps)[1])
    bands = lax.optimization_barrier(bands)  # two small kernels compile faster than one large one

    # Any bound holds for A = 0. A tiny one keeps the two terms from setting each other's scale.
    return jnp.where(jnp.max(bands) == 0, tree.epsilon(bands) ** 1.5, _bidiagonal_bound(bands))


def _bidiagonal_bound(bands: Array) -> Array:
    """The least number of a grid that exceeds a bidiagonal matrix's norm by the margin.

    The norm lies between the largest entry and twice that. It is below s exactly if sI − T has
    positive pivots, where T is tridiagonal with these entries beside a diagonal of zeros.
    """
    unit = round_up(MARGIN * jnp.max(bands), 1) / 2
    candidates = jnp.asarray(np.exp2(np.arange(66) / 32), bands.dtype)
    entries = (MARGIN / unit * bands).ravel()

    def eliminate(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        pivots, k = carry
        entry = lax.dynamic_index_in_dim(entries, k, keepdims=False)
        return (jnp.where(pivots > 0, candidates - entry**2 / pivots, 0), k + 1), None

    pivots, _ = control.scan(eliminate, (candidates, jnp.int32(0)), entries.size)[0]
    return unit * jnp.min(jnp.where(pivots > 0, candidates, candidates[-1]))
