"""The inverse of a small triangular matrix, as a loop that a kernel can hold.

OpenBLAS shares even a small triangular solve among threads, and on a busy machine waiting for them
costs a thousand times the arithmetic.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control

LARGEST = 128
"""Beyond this order the loop's products leave the cache."""


def inverse(L: Array, *, on_cpu: bool) -> Array:
    """That of a lower triangular L."""
    units = control.vary(jnp.eye(len(L), dtype=L.dtype), control.varying_axes(L))
    if not on_cpu or len(L) > LARGEST:
        return lax.linalg.triangular_solve(L, units, lower=True)

    def substitute(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        i, found = carry
        at = lambda v: lax.dynamic_index_in_dim(v, i, keepdims=False, allow_negative_indices=False)
        row = (at(units) - at(L) @ found) / at(at(L))
        return (i + 1, lax.dynamic_update_index_in_dim(found, row, i, 0)), None

    return control.scan(substitute, (jnp.int32(0), jnp.zeros_like(L)), len(L))[0][1]
