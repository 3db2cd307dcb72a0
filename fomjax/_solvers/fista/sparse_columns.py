"""A sparse matrix on a CPU, whose products may be kept to some of its columns.

Shapes are fixed, so the entries of those columns are moved to the front of long arrays, and a
product loops over as many chunks as are in use. Chunks also keep its terms in the cache.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base.node import Node
from fomjax._base.tree import Scalar
from fomjax._terms.linear import Sparse

CHUNK = 8192
"""Long enough to hide the cost of the loop."""
STRANDS, COPIES = 16, 4
"""Neighbouring entries tend to share a row or a column, and each sum into one place waits for the
one before. So a chunk of the chosen columns interleaves so many runs of entries, and the entries of
the whole matrix take turns among so many copies of the result."""
SHARE = 2
"""Columns with more than one in this many of the entries are not worth a copy."""
WORD = 32


class Entries(NamedTuple):
    """Coordinates, of which the first `count` are in use. There is room for a chunk at least."""

    values: Array
    rows: Array
    columns: Array
    count: Scalar

    @classmethod
    def room_in(cls, matrix: Sparse) -> Entries:
        length = -(-matrix.values.size // (SHARE * CHUNK)) * CHUNK
        arrays = matrix.values, matrix.rows, matrix.columns
        values, rows, columns = (jnp.zeros(length, array.dtype) for array in arrays)
        return cls(values, rows, columns, jnp.int32(0))

    @property
    def fit(self) -> Array:
        """False if the columns had more entries than these arrays hold."""
        return self.count <= self.values.size

    @property
    def chunks(self) -> Array:
        return (jnp.int32(self.count) + CHUNK - 1) // CHUNK

    def chunk(self, k: Array) -> tuple[list[Array], Array, Array]:
        """Its three arrays, their positions, and which are its own: the last chunk may overlap."""
        start = jnp.minimum(k * CHUNK, self.values.size - CHUNK)
        part = lambda v: lax.dynamic_slice_in_dim(v, start, CHUNK, allow_negative_indices=False)
        positions = start + jnp.arange(CHUNK, dtype=jnp.int32)
        arrays = [part(array) for array in (self.values, self.rows, self.columns)]
        return arrays, positions, (positions >= k * CHUNK) & (positions < self.count)

    def product(self, x: Array, length: int, *, adjoint: bool, copies: int) -> Array:
        def add(k: Array, total: Array) -> Array:
            (values, rows, columns), positions, is_own = self.chunk(k)
            source, target = (rows, columns) if adjoint else (columns, rows)
            terms = jnp.where(is_own, values, 0) * _read(x, source)
            if copies > 1:
                target = jnp.clip(target, -1, length) * copies + (positions & (copies - 1))
            return total.at[target].add(terms, mode="drop", wrap_negative_indices=False)

        total = lax.fori_loop(jnp.int32(0), self.chunks, add, jnp.zeros(length * copies, x.dtype))
        return functools.reduce(jnp.add, (total[copy::copies] for copy in range(copies)))


def _read(x: Array, indices: Array) -> Array:
    return x.at[indices].get(mode="fill", fill_value=0, wrap_negative_indices=False)


class Chunked(Node):
    """A `Sparse` map. If a `part` is set and fits, it stands for the whole."""

    _static = ("shape",)

    def __init__(self, matrix: Sparse) -> None:
        self.rows, self.columns = matrix.rows.astype(jnp.int32), matrix.columns.astype(jnp.int32)
        self.values, self.shape = matrix.values, matrix.shape
        self.part: Entries | None = None

    def _whole(self, is_used: Scalar = True) -> Entries:
        count = jnp.where(is_used, jnp.int32(self.values.size), 0)
        return Entries(self.values, self.rows, self.columns, count)

    def _product(self, x: Array, adjoint: bool) -> Array:
        of = lambda entries, n: entries.product(x, self.shape[adjoint], adjoint=adjoint, copies=n)
        # Most solves start from 0, and the adjoint will show a NaN in the matrix.
        whole = lambda: of(self._whole(adjoint or jnp.any(x != 0)), COPIES)
        if self.part is None:
            return whole()
        return lax.cond(self.part.fit, lambda: of(self.part, 1), whole)

    def _forward(self, x: Array) -> Array:
        return self._product(x, False)

    def _adjoint(self, y: Array, like: None) -> Array:
        return self._product(y, True)

    def copy_columns(self, wanted: Array, room: Entries) -> Entries:
        """The entries of the columns where `wanted` is not 0, in the arrays of `room`."""
        whole, length = self._whole(), room.values.size

        def list_chunk(k: Array, listed: tuple[Array, Array]) -> tuple[Array, Array]:
            (places, count), ((_, _, columns), positions, is_own) = listed, whole.chunk(k)
            is_kept = is_own & (_read(wanted, columns) != 0)
            ranks, more = _ranks(is_kept)
            ranks = jnp.where(is_kept, count + ranks, length)
            return places.at[ranks].set(
                positions, mode="drop", wrap_negative_indices=False
            ), count + more

        def fill(k: Array, room: Entries) -> Entries:
            chosen = (
                lax.dynamic_slice_in_dim(places, k * CHUNK, CHUNK).reshape(STRANDS, -1).T.ravel()
            )
            store = lambda old, new: lax.dynamic_update_slice_in_dim(
                old, _read(new, chosen), k * CHUNK, 0
            )
            values, rows = store(room.values, self.values), store(room.rows, self.rows)
            return Entries(values, rows, store(room.columns, self.columns), room.count)

        start = jnp.full(length, -1, jnp.int32), jnp.int32(0)
        places, count = lax.fori_loop(jnp.int32(0), whole.chunks, list_chunk, start)
        chunks = room._replace(count=count).chunks
        room = room._replace(count=chunks * CHUNK)
        return lax.fori_loop(jnp.int32(0), chunks * room.fit, fill, room)


def _ranks(mask: Array) -> tuple[Array, Array]:
    """How many entries of a mask hold before each, and in all.

    A running sum costs a CPU as much as five products, so it is taken over words of the bits.
    """
    powers = (jnp.uint32(1) << jnp.arange(WORD, dtype=jnp.uint32))[None]
    words = jnp.sum(jnp.where(mask.reshape(-1, WORD), powers, 0), 1, dtype=jnp.uint32)
    counts = lax.population_count(words).astype(jnp.int32)
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    within = lax.population_count(words[:, None] & (powers - 1)).astype(jnp.int32)
    return ((ends - counts)[:, None] + within).ravel(), ends[-1]
