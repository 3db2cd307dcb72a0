"""Padding the rows of small matrices to whole cache lines.

Inside a kernel, a product with ragged rows takes unaligned loads and a scalar remainder for each
row. The zeros cost less than those.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base.tree import PyTree
from fomjax._tracing.capture import Oracle
from fomjax._tracing.program import StandIn

LINE = 64
"""In bytes."""
SIZES = range(2**10, 2**17)
"""The entries of a matrix worth a copy. Products with larger ones wait on memory instead."""


class _Padded(StandIn):
    """A matrix with columns of zeros appended, which serves only in products with vectors."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = jnp.pad(matrix, ((0, 0), (0, -matrix.shape[1] % (LINE // matrix.itemsize))))

    def apply(self, equation: Any, operands: list[Any]) -> Array:
        place = 0 if operands[0] is self else 1
        vector, (axis,) = operands[1 - place], equation.params["dimension_numbers"][0][place]
        if axis == 0:
            return (vector @ self.matrix)[: equation.outvars[0].aval.size]
        return self.matrix @ jnp.pad(vector, (0, self.matrix.shape[1] - vector.size))


def with_padded_matrices(tree: PyTree) -> PyTree:
    """The same tree, but that its oracles use padded copies of the matrices that gain by it."""
    copies: dict[int, _Padded] = {}

    def pad(oracle: Oracle, number: int, leaf: Any) -> Any:
        if leaf.ndim != 2 or leaf.size not in SIZES:
            return leaf
        uses = [op for op in oracle.program.operations if number in op.sources]
        row = leaf.shape[1] * leaf.itemsize
        # A very long row would gain nothing, and might be padded beyond what a kernel can take.
        if row % LINE == 0 or not 2 * LINE < row < 128 * LINE:
            return leaf
        if number in oracle.program.results or not all(use.is_matvec for use in uses):
            return leaf
        if id(leaf) not in copies:
            copies[id(leaf)] = _Padded(leaf)
        return copies[id(leaf)]

    def convert(part: Any) -> Any:
        if not isinstance(part, Oracle):
            return part
        pairs = zip(part.program.data, part.data, strict=True)
        return part._replace(data=[pad(part, number, leaf) for number, leaf in pairs])

    return jax.tree.map(convert, tree, is_leaf=lambda part: isinstance(part, Oracle))
