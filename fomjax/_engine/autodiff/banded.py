"""A direct solve for one-dimensional signals, whose Jacobian is a band matrix.

Between knots L points apart a trend filter's Jacobian has a condition number of about L⁴, which is
beyond any Krylov method. But with the entries of x and of the dual interleaved it is banded. A few
products then give all its entries (Curtis, Powell and Reid, 1974), and Gaussian elimination with
partial pivoting solves it in linear time.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.tree import Map, Vector
from fomjax._engine.autodiff.krylov import length
from fomjax._engine.autodiff.on_demand import on_demand
from fomjax._engine.cpu import fusion

ORDER = 3
"""The highest order of differences that fits the band. Float64 cannot resolve higher ones."""
HALF_WIDTH = 2 * ORDER + 1
WIDTH = 2 * HALF_WIDTH + 1
SHORTEST = 256
"""MINRES is quick on shorter signals, so they are spared the compilation."""
MAX_DEFECT = 1e-2
"""The largest ‖I − M·(computed inverse)‖, and so the share of a residual that a solve may leave."""


def may_apply(u: Vector) -> bool:
    """Whether u is shaped like a signal and its differences, in a precision that can gain."""
    x, dual = map(jax.tree.leaves, u.tree)
    if len(x) != 1 or len(dual) != 1 or control.is_split(u):
        return False
    is_signal = all(v.dtype == np.float64 and v.size == max(v.shape, default=0) for v in x + dual)
    return is_signal and x[0].size >= SHORTEST and 0 <= x[0].size - dual[0].size <= ORDER


def solve(M: Map, b: Vector, wanted: Array) -> tuple[Vector, Array | bool]:
    """The u with Mu = b, and whether it was found: if wanted, and M is banded and regular.

    M is held as a pytree.
    """
    if not may_apply(b):
        return b, False
    return on_demand(wanted, _solve, (M, b), (b, jnp.bool_(False)))


def _solve(M: Map, b: Vector) -> tuple[Vector, Array]:
    (x, dual), structure = jax.tree.flatten(b)
    index = jnp.arange(2 * x.size, dtype=jnp.int32)

    def interleave(u: Vector) -> Array:
        parts = [jnp.pad(v.ravel(), (0, x.size - v.size)) for v in jax.tree.leaves(u)]
        return jnp.stack(parts, 1).ravel()

    def separate(z: Array) -> Vector:
        parts = z[::2].reshape(x.shape), z[1::2][: dual.size].reshape(dual.shape)
        return jax.tree.unflatten(structure, parts)

    def probe(colour: Array) -> tuple[Array, Array]:
        z = (index % WIDTH == colour).astype(x.dtype)
        is_padding = (index % 2 == 1) & (index > 2 * dual.size)
        return colour + 1, jnp.where(is_padding, z, interleave(M(separate(z))))

    # A second right side, of noise, shows a matrix that is wider than the band or is singular.
    noise = noise_like(b)
    band = control.scan(probe, jnp.int32(0), WIDTH)[1]
    rows = jnp.vstack([band, interleave(b), interleave(noise)]).T
    solutions = lax.platform_dependent(
        rows, cpu=lambda rows: fusion.fused(_eliminate, rows), default=_eliminate
    )
    u, check = map(separate, solutions.T)
    return u, length(M(check) - noise) <= MAX_DEFECT


def _eliminate(rows: Array) -> Array:
    """Solve a band system. A row holds its entry of column j at j mod `WIDTH`, then right sides."""
    size, depth = len(rows), HALF_WIDTH + 1
    rows = jnp.pad(rows, ((0, depth), (0, 0)))
    at = lambda array, k, axis=0: lax.dynamic_index_in_dim(array, k, axis, keepdims=False)
    one_hot = lambda k, count: jnp.arange(count, dtype=k.dtype) == k

    def eliminate(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        k, window = carry
        column = at(window, k % WIDTH, 1)
        pivot = lax.argmax(jnp.abs(column), 0, np.int32)
        window = jnp.where(one_hot(k % WIDTH, rows.shape[1])[None], 0, window)
        row = at(window, pivot) / at(column, pivot)
        window -= column[:, None] * row[None]
        return (
            k + 1,
            jnp.where(one_hot(pivot, depth)[:, None], at(rows, k + depth)[None], window),
        ), row

    upper = control.scan(eliminate, (jnp.int32(0), rows[:depth]), size)[1]

    def substitute(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        k, later = carry
        row = at(upper, k)
        entry = row[WIDTH:] - jnp.sum(row[:WIDTH, None] * later, 0)
        return (k - 1, jnp.where(one_hot(k % WIDTH, WIDTH)[:, None], entry[None], later)), entry

    start = jnp.int32(size - 1), tree.zeros_like(rows[:WIDTH, WIDTH:])
    return control.scan(substitute, start, size)[1][::-1]
