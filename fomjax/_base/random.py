"""Seeded noise, for probing a map or a function."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.tree import Scalar, Vector


def random_like(like: Vector, seed: int) -> Vector:
    """Seeded Gaussian entries on the host, for checks."""
    generator = np.random.default_rng(seed)

    def draw(leaf: Array) -> np.ndarray:
        real, imaginary = generator.standard_normal((2, *leaf.shape))
        return np.asarray(real + 1j * imaginary if leaf.dtype.kind == "c" else real, leaf.dtype)

    return jax.tree.map(draw, like)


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
