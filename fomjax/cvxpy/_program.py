"""A parametrised cone program, presolved and laid out as a pytree of arrays.

Two programs of one structure differ only in their leaves, so they share a compilation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base.node import Node
from fomjax.cvxpy import _cones, _presolve
from fomjax.cvxpy._presolve import Pivots
from fomjax.cvxpy._tensor import CONSTANT, Affine, Matrix, Rows, Tensor, Values


class Quadratic(Node):
    """The terms of ½xᵀPx + qᵀx in some of the variables, which P couples with no others."""

    def __init__(self, P: Tensor, q: Tensor, columns: np.ndarray, sizes: Sequence[int]) -> None:
        P = P.take_rows(columns).take_columns(columns)
        self.q, self.diagonal, self.P = Affine.vector(q.take_rows(columns), sizes), None, None
        if np.any(P.rows != P.columns):
            self.P = Matrix(P, sizes)
        elif len(P.rows):
            self.diagonal = Affine.vector(P, sizes)

    def __call__(self, values: Values) -> Callable[[Array], Array]:
        q = self.q(values)
        if self.P is not None:
            P = self.P(values)
            return lambda x: 0.5 * (x @ P._forward(x)) + q @ x
        if self.diagonal is not None:
            diagonal = self.diagonal(values)
            return lambda x: 0.5 * (x @ (diagonal * x)) + q @ x
        return lambda x: q @ x


class Bounds(NamedTuple):
    """One side of the box on x. Row `numbers[i]` is weights[i]·(xᵢ − limit[i]) ≥ 0.

    An entry with no bound has an infinite limit, and the number after the last row's.
    """

    limit: Affine
    numbers: Any
    weights: Any

    @classmethod
    def of(cls, Ab: Tensor, pivots: Pivots, side: int, sizes: Sequence[int]) -> Bounds:
        m, n = Ab.shape[0], Ab.shape[1] - 1
        numbers, weights = np.full(n, m), np.full(n, float(side))
        numbers[pivots.columns], weights[pivots.columns] = pivots.rows, pivots.weights
        offsets = Ab.take_columns(np.array([n])).take_rows(numbers)
        limit = Affine.vector(offsets.scaled(-1 / weights), sizes)
        limit.constant[numbers == m] = -side * np.inf
        return cls(limit, numbers, weights)


class Definitions(NamedTuple):
    """The variables t = rows(x), their share of the objective, and their pivots."""

    rows: Rows
    cost: Quadratic
    weights: Any


class Epigraphs(NamedTuple):
    """The variables t = rows(x), and the map from the other multipliers to those of their rows."""

    rows: Rows
    shares: Matrix


class Program(Node):
    """min cost(x) + cost(t) + offset, subject to the bounds and the blocks.

    Attributes:
        order: Where each of CVXPY's variables is among x, the definitions and the epigraphs.
        height: The number of CVXPY's rows.
    """

    _static: ClassVar = ("kinds", "height")

    def __init__(self, problem: Any, sources: np.ndarray, sizes: Sequence[int]) -> None:
        """From CVXPY's `ParamConeProg`, whose k-th parameter is θ[sources[k]]."""
        m, n, dims = int(problem.constr_size), int(problem.x.size), problem.cone_dims
        sources = np.append(sources, CONSTANT)
        P, q = Tensor.read(problem.P, (n, n), sources), Tensor.read(problem.q, (n + 1, 1), sources)
        Ab = Tensor.read(problem.A if m else None, (m, n + 1), sources)

        defined, capped = _presolve.definitions(P, Ab, dims), _presolve.epigraphs(P, q, Ab, dims)
        Ab, shares = _presolve.substituted(Ab, capped)
        kept = np.setdiff1d(np.arange(n), [*defined.columns, *capped.columns])
        Ab = Ab.take_columns(np.append(kept, n))
        lower, upper = _presolve.bounds(Ab, dims, capped.rows)

        self.height = m
        self.order = np.argsort(np.concatenate([kept, defined.columns, capped.columns]))
        self.cost = Quadratic(P, q, kept, sizes)
        self.offset = Affine.vector(q.take_rows(np.array([n])), sizes)
        self.definitions = self.epigraphs = self.box = None
        if len(defined.rows):
            rows = Rows.of(defined.solved(Ab), defined.rows, sizes)
            cost = Quadratic(P, q, defined.columns, sizes)
            self.definitions = Definitions(rows, cost, defined.weights)
        if len(capped.rows):
            rows = Rows.of(capped.solved(Ab), capped.rows, sizes)
            self.epigraphs = Epigraphs(rows, Matrix(shares, sizes))
        if len(lower.rows) or len(upper.rows):
            self.box = Bounds.of(Ab, lower, 1, sizes), Bounds.of(Ab, upper, -1, sizes)

        taken = np.concatenate([pivots.rows for pivots in (defined, capped, lower, upper)])
        blocks = [
            (kind, np.setdiff1d(rows, taken) if rows.ndim == 1 else rows)
            for kind, rows in _cones.blocks(dims, m)
        ]
        blocks = [(kind, rows) for kind, rows in blocks if rows.size]
        self.kinds = tuple(kind for kind, _ in blocks)
        self.blocks = [Rows.of(Ab.take_rows(rows.ravel()), rows, sizes) for _, rows in blocks]

    @property
    def size(self) -> int:
        """That of x."""
        return len(self.cost.q.constant)

    def objective(self, values: Values) -> Callable[[Array], Array]:
        """Without the offset."""
        cost = self.cost(values)
        if self.definitions is None:
            return cost
        rows, of_t = self.definitions.rows, self.definitions.cost(values)
        E, e = rows.A(values), rows.b(values)
        return lambda x: cost(x) + of_t(E._forward(x) + e)

    def variables(self, values: Values, x: Array) -> Array:
        """All of CVXPY's."""
        removed = [part.rows(values, x) for part in (self.definitions, self.epigraphs) if part]
        return jnp.concatenate([x, *removed])[self.order]


def in_precision(tree: Any, dtype: Any) -> Any:
    """NumPy arrays, with their numbers in this precision and their indices as int32."""
    cast = lambda leaf: np.asarray(leaf, dtype if leaf.dtype.kind == "f" else np.int32)
    return jax.tree.map(cast, tree)
