"""Undoing the variables and rows that CVXPY adds on its way to a cone program.

The program is min ½xᵀPx + qᵀx + d subject to Ax + b ∈ K. The reductions are the singleton rows and
columns of Andersen and Andersen (1995). They rest on structure alone, so they hold for every value
of the parameters.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fomjax.cvxpy._tensor import CONSTANT, Tensor

FILL = 4
"""An epigraph's variable stays if its substitution would multiply its terms by more than this."""


class Pivots(NamedTuple):
    """Constant entries of A, no two of them in one column."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, terms: Tensor) -> Pivots:
        terms = terms.where(np.unique(terms.columns, return_index=True)[1])
        return cls(terms.rows, terms.columns, terms.weights)

    def solved(self, Ab: Tensor) -> Tensor:
        """The rows of [A b], scaled so that what is not the pivot adds up to its variable."""
        return Ab.take_rows(self.rows).scaled(-1 / self.weights)


def _counts(numbers: np.ndarray, length: int) -> np.ndarray:
    return np.bincount(numbers, minlength=length)


def _without_offset(Ab: Tensor) -> Tensor:
    return Ab.where(Ab.columns < Ab.shape[1] - 1)


def _is_inequality(rows: np.ndarray, dims: Any) -> np.ndarray:
    return (rows >= dims.zero) & (rows < dims.zero + dims.nonneg)


def definitions(P: Tensor, Ab: Tensor, dims: Any) -> Pivots:
    """Equations t = Ex + e whose t occurs nowhere else but in the objective's quadratic.

    CVXPY writes ‖Ex + e‖² so. With t substituted, a regression has as many variables as features
    and not as samples, and its Hessian is definite. Variables that P couples go or stay together.
    """
    A, n = _without_offset(Ab), P.shape[0]
    is_free = (_counts(A.columns, n) == 1) & (_counts(P.columns, n) > 0)
    is_unit = (A.sources == CONSTANT) & (np.abs(A.weights) == 1)
    found = A.where((A.rows < dims.zero) & is_unit & is_free[A.columns])
    found = found.where(np.argsort(-found.columns, kind="stable"))
    found = found.where(np.unique(found.rows, return_index=True)[1])

    coupling = sp.coo_array((np.ones(len(P.rows)), (P.rows, P.columns)), P.shape)
    count, groups = connected_components(coupling, directed=False)
    is_whole = _counts(groups[found.columns], count) == _counts(groups, count)
    return Pivots.of(found.where(is_whole[groups[found.columns]] & (len(found.rows) < n)))


def epigraphs(P: Tensor, q: Tensor, Ab: Tensor, dims: Any) -> Pivots:
    """Inequalities t ≤ cᵀx + d whose t costs nothing, and elsewhere is the better the larger.

    CVXPY writes ‖u‖ ≤ cᵀx + d so. Where that does not bind, t is not unique, and the linear system
    of the derivative is singular. With t = cᵀx + d it is not, and |x| ≤ 1 becomes a box.
    """
    A, (m, n) = _without_offset(Ab), (Ab.shape[0], P.shape[0])
    heights = dims.zero + dims.nonneg + np.cumsum([0, *dims.soc])[:-1]
    is_inequality, is_constant = _is_inequality(A.rows, dims), A.sources == CONSTANT
    caps = is_constant & (A.weights < 0) & is_inequality
    gains = is_constant & (A.weights > 0) & (is_inequality | np.isin(A.rows, heights))
    others = np.concatenate([A.columns[~caps & ~gains], P.columns, q.rows])
    uses = _counts(A.columns[gains], n)
    is_slack = (_counts(A.columns[caps], n) == 1) & (uses > 0) & (_counts(others, n + 1)[:n] == 0)

    found = A.where(caps & is_slack[A.columns])
    is_alone = _counts(A.rows[is_slack[A.columns]], m)[found.rows] == 1
    length, uses = _counts(A.rows, m)[found.rows] - 1, uses[found.columns]
    is_finite = ~np.isin(found.rows, Ab.rows[np.isinf(Ab.weights)])
    found = found.where(is_alone & is_finite & (length * uses <= FILL * (length + uses)))
    return Pivots.of(found.where(np.full(len(found.rows), len(found.rows) < n)))


def substituted(Ab: Tensor, pivots: Pivots) -> tuple[Tensor, Tensor]:
    """[A b] less multiples of the pivots' rows, such that their columns vanish, and the multiples.

    The second maps the multipliers of the other rows to those of the pivots' rows.
    """
    m, kept = Ab.shape[0], Ab.where(~np.isin(Ab.columns, pivots.columns))
    uses = Ab.where(~np.isin(Ab.rows, pivots.rows)).take_columns(pivots.columns)
    shares = uses.transposed().scaled(-1 / pivots.weights)
    added = sp.coo_array((shares.weights, (shares.columns, pivots.rows[shares.rows])), (m, m))
    return kept.mixed(sp.eye_array(m) + added), shares


def bounds(Ab: Tensor, dims: Any, taken: np.ndarray) -> tuple[Pivots, Pivots]:
    """Inequalities in one variable, but for the `taken` rows: its first lower and upper bound."""
    A = _without_offset(Ab)
    is_single = (_counts(A.rows, Ab.shape[0])[A.rows] == 1) & (A.sources == CONSTANT)
    found = A.where(is_single & _is_inequality(A.rows, dims) & ~np.isin(A.rows, taken))
    return Pivots.of(found.where(found.weights > 0)), Pivots.of(found.where(found.weights < 0))
