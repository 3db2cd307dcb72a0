"""The inverse of a small triangular matrix, as a loop that a kernel can hold.

OpenBLAS shares even a small triangular solve among threads, and on a busy machine waiting for them
costs a thousand times the arithmetic.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, lapack

LARGEST = 128
"""Beyond this order the loop's products leave the cache."""


def inverse(L: Array, *, on_cpu: bool) -> Array:
    """That of a lower triangular L. Unless it is known to be `on_cpu`, lowering decides."""
    if len(L) > LARGEST:
        return _by_library(L)
    return _by_loop(L) if on_cpu else lax.platform_dependent(L, cpu=_by_loop, default=_by_library)


def _units(L: Array) -> Array:
    return control.vary(jnp.eye(len(L), dtype=L.dtype), control.varying_axes(L))


def _by_library(L: Array) -> Array:
    return lapack.solve_lower(L, _units(L))


def _by_loop(L: Array) -> Array:
    units = _units(L)

    def substitute(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        i, found = carry
        at = lambda v: lax.dynamic_index_in_dim(v, i, keepdims=False, allow_negative_indices=False)
        row = (at(units) - at(L) @ found) / at(at(L))
        return (i + 1, lax.dynamic_update_index_in_dim(found, row, i, 0)), None

    return control.scan(substitute, (jnp.int32(0), jnp.zeros_like(L)), len(L))[0][1]
