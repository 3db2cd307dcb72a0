"""Matrices that are affine in the parameters: as NumPy arranges them, and as JAX evaluates them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from fomjax._base.node import Node
from fomjax._terms.linear import Dense, LinearMap, Sparse

CONSTANT = -1
"""The source that stands for the number 1."""
ALWAYS_DENSE, DENSE_COST = 2**16, 16
"""A matrix is stored dense up to this many entries, or this many for each one that is not 0. On a
CPU, gathering and scattering an entry costs about as much as so many entries of a dense product."""

Values = Sequence[Array]
"""A flat array for each parameter. θ is their concatenation."""


class Tensor(NamedTuple):
    """A sparse matrix, whose entry (rows[k], columns[k]) gains weights[k]·θ[sources[k]]."""

    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def read(cls, flat: Any, shape: tuple[int, int], sources: np.ndarray) -> Tensor:
        """From CVXPY's form: a row for each entry in Fortran order, a column for each source."""
        flat = sp.coo_array((1, 1) if flat is None else flat)
        places, height = flat.row.astype(np.int64), max(shape[0], 1)
        tensor = cls(places % height, places // height, sources[flat.col], flat.data, shape)
        return tensor.where(flat.data != 0)

    def where(self, kept: np.ndarray) -> Tensor:
        """Only these of its terms, by a mask or by their numbers."""
        arrays = (self.rows, self.columns, self.sources, self.weights)
        rows, columns, sources, weights = (array[kept] for array in arrays)
        return Tensor(rows, columns, sources, weights, self.shape)

    def mixed(self, left: Any) -> Tensor:
        """The product of a constant sparse matrix with this one."""
        count = len(self.rows)
        terms = sp.csr_array((self.weights, (self.rows, np.arange(count))), (self.shape[0], count))
        product = (sp.csr_array(left) @ terms).tocoo()
        shape = (left.shape[0], self.shape[1])
        return self.where(product.col)._replace(rows=product.row, weights=product.data, shape=shape)

    def take_rows(self, rows: np.ndarray) -> Tensor:
        """These distinct rows, in this order. The number after the last gives a row of zeros."""
        new = np.full(self.shape[0] + 1, -1)
        new[rows] = np.arange(len(rows))
        taken = self._replace(rows=new[self.rows], shape=(len(rows), self.shape[1]))
        return taken.where(taken.rows >= 0)

    def take_columns(self, columns: np.ndarray) -> Tensor:
        return self.transposed().take_rows(columns).transposed()

    def transposed(self) -> Tensor:
        return self._replace(rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def scaled(self, factors: np.ndarray) -> Tensor:
        """With a factor for each row."""
        return self._replace(weights=self.weights * factors[self.rows])


class Affine(NamedTuple):
    """An array that is affine in the parameters.

    Each parameter has its own terms. So under `vmap` the array is batched only if one that it
    depends on is, and a matrix that the instances share is still seen to be shared.

    Attributes:
        terms: By the number of a parameter, the places in the flat array, the places in the
            parameter, and the weights.
    """

    constant: Any
    terms: dict[int, tuple[Any, Any, Any]]

    @classmethod
    def of(
        cls, tensor: Tensor, places: np.ndarray, shape: tuple[int, ...], sizes: Sequence[int]
    ) -> Affine:
        """With each term of the tensor at its place, for parameters of these sizes."""
        starts = np.cumsum([0, *sizes])
        owners = np.searchsorted(starts, tensor.sources, side="right") - 1
        fixed, terms = tensor.sources == CONSTANT, {}
        constant = np.bincount(places[fixed], tensor.weights[fixed], int(np.prod(shape)))
        for owner in np.unique(owners[~fixed]).tolist():
            own = np.flatnonzero(owners == owner)
            own = own[np.argsort(places[own], kind="stable")]
            terms[owner] = places[own], tensor.sources[own] - starts[owner], tensor.weights[own]
        return cls(constant.astype(float).reshape(shape), terms)

    @classmethod
    def vector(cls, column: Tensor, sizes: Sequence[int]) -> Affine:
        return cls.of(column, column.rows, column.shape[:1], sizes)

    def __call__(self, values: Values) -> Array:
        if not self.terms:
            return self.constant
        flat = jnp.ravel(self.constant)
        for owner, (places, sources, weights) in self.terms.items():
            terms = weights * values[owner].at[sources].get(mode="promise_in_bounds")
            flat = flat.at[places].add(terms, indices_are_sorted=True, mode="promise_in_bounds")
        return flat.reshape(self.constant.shape)


class Matrix(Node):
    """A tensor that gives a linear map, which is dense or sparse as suits it."""

    _static: ClassVar = ("shape",)
    pattern: Any

    def __init__(self, tensor: Tensor, sizes: Sequence[int]) -> None:
        height, width = self.shape = tensor.shape
        places = tensor.rows.astype(np.int64) * width + tensor.columns
        stored, numbers = np.unique(places, return_inverse=True)
        if height * width <= max(ALWAYS_DENSE, DENSE_COST * len(stored)):
            self.entries, self.pattern = Affine.of(tensor, places, self.shape, sizes), None
        else:
            self.entries = Affine.of(tensor, numbers, stored.shape, sizes)
            self.pattern = np.divmod(stored, width)

    def __call__(self, values: Values) -> LinearMap:
        entries = self.entries(values)
        if self.pattern is None:
            return Dense(entries)
        rows, columns = self.pattern
        return Sparse(entries, rows, columns, self.shape)


class Rows(NamedTuple):
    """Some entries of Ax + b, with their `numbers` in the cone program."""

    A: Matrix
    b: Affine
    numbers: Any

    @classmethod
    def of(cls, Ab: Tensor, numbers: np.ndarray, sizes: Sequence[int]) -> Rows:
        """From those rows of [A b]."""
        n = Ab.shape[1] - 1
        A, b = Ab.take_columns(np.arange(n)), Ab.take_columns(np.array([n]))
        return cls(Matrix(A, sizes), Affine.vector(b, sizes), numbers)

    def __call__(self, values: Values, x: Array) -> Array:
        return self.A(values)._forward(x) + self.b(values)
