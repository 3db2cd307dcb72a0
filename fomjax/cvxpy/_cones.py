"""The rows of a cone program as blocks, each of which is one vectorised term of a model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax import functions, sets
from fomjax._operators.eigenvalues import psd
from fomjax._terms.affine import Trusted
from fomjax._terms.function import Function
from fomjax._terms.linear import LinearMap
from fomjax._terms.set import SetEntry, set_recipe


def blocks(dims: Any, height: int) -> Iterator[tuple[str, np.ndarray]]:
    """The kind of each block and the numbers of its rows, with a cone in each row of those.

    Second-order cones within a factor of two in size share a block. The shorter ones are padded
    with the number `height`, which stands for a row of zeros.
    """
    yield "zero", np.arange(dims.zero)
    yield "nonneg", dims.zero + np.arange(dims.nonneg)

    soc, triangles = np.array(dims.soc, int), np.array([n * (n + 1) // 2 for n in dims.psd], int)
    starts = dims.zero + dims.nonneg + np.cumsum([0, *soc, *triangles])
    octaves = np.ceil(np.log2(soc))
    for octave in np.unique(octaves):
        members = np.flatnonzero(octaves == octave)
        places = np.roll(np.arange(soc[members].max()), -1)  # CVXPY has the height first
        yield "soc", np.where(places < soc[members, None], starts[members, None] + places, height)
    for size in np.unique(triangles):
        yield "psd", starts[len(soc) + np.flatnonzero(triangles == size), None] + np.arange(size)
    yield "exp", starts[-1] + np.arange(3 * dims.exp).reshape(-1, 3)


def term(kind: str, A: LinearMap, b: Array, shape: tuple[int, ...]) -> Function:
    """The constraint that Ax + b, in this shape, lies in cones of this kind."""
    if kind == "zero":
        return sets.point(-b).compose(A)
    if kind == "nonneg":
        return sets.box(-b, jnp.inf).compose(A)  # which, unlike a shift, takes an infinite b
    cone = {"soc": sets.lorentz(), "psd": SetEntry(_PACKED_PSD), "exp": sets.exponential_cone()}
    cones = functions.along(cone[kind], axis=1).shift(-b.reshape(shape))
    return cones.compose(Trusted(lambda x: A._forward(x).reshape(shape)))


def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and factors of a packed symmetric matrix, which keeps its norm."""
    rows, columns = np.triu_indices(math.isqrt(2 * size))
    return rows, columns, np.where(rows == columns, 1, math.sqrt(2))


def _unpack(v: Array) -> Array:
    rows, columns, factors = _triangle(v.size)
    places = np.empty((rows[-1] + 1,) * 2, np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(v.size)
    return (v / factors.astype(v.dtype))[places]


def _project(v: Array) -> Array:
    rows, columns, factors = _triangle(v.size)
    return psd(_unpack(v))[rows, columns] * factors.astype(v.dtype)


_PACKED_PSD = set_recipe("psd", lambda v: sets.psd()._value(_unpack(v)) == 0, _project)
