"""A smooth term of a sparse matrix, as h∘A with A(x) = (Mw, the leaves of x that h reads itself).

w is a part of x, and the other leaves may hold an intercept. A method can then reach the entries
of M, for the Hessian's diagonal and for a working set.
"""

from __future__ import annotations

from typing import Any, ClassVar

import jax
from jax import Array

from fomjax._base import control, tree
from fomjax._base.tree import PyTree, Vector
from fomjax._oracles import user
from fomjax._oracles.linear import Linear
from fomjax._oracles.smooth import Composite, QuadraticComposite, Smooth, gradient_oracle
from fomjax._terms.function import Function
from fomjax._terms.linear import BuiltIn, derived_adjoint
from fomjax._tracing import sparse
from fomjax._tracing.capture import Oracle

FEWEST_VARIABLES = 129
"""With fewer, the general routes to the diagonal are cheap, and a working set gains little."""


class SparseMap(BuiltIn):
    """A, where M is `matrix`.

    Attributes:
        pick: x ↦ w.
        spread: The adjoint of x ↦ (w, those leaves).
    """

    _static: ClassVar = ("direct",)

    def __init__(self, factored: sparse.Factored, like: Vector) -> None:
        self.matrix: Any = factored.matrix
        self.direct, self.pick = factored.direct, Oracle(factored.pick, like)
        parts = lambda x: (self.pick(x), self._leaves(x))
        spread = lambda y: derived_adjoint(parts, y, like)
        self.spread = Oracle(spread, (self.pick.zeros(), self._leaves(like)))

    def _leaves(self, x: PyTree) -> list[Array]:
        return [jax.tree.leaves(x)[number] for number in self.direct]

    def _forward(self, x: PyTree) -> PyTree:
        return self.matrix._forward(self.pick(x)), self._leaves(x)

    def _adjoint(self, y: PyTree, like: PyTree) -> PyTree:
        return self.spread((self.matrix._adjoint(y[0], None), y[1])).tree


class SparseLinear(Linear):
    """The oracles of a `SparseMap`, which is kept as `map`."""

    def __init__(self, A: SparseMap, like: Vector) -> None:
        super().__init__(A, "A", like)
        self.map = A


def sparse_map_of(f: Smooth) -> SparseMap | None:
    return f.A.map if isinstance(f, Composite) and isinstance(f.A, SparseLinear) else None


def through_sparse(f: Any, term: Smooth, like: Vector) -> Smooth:
    """The function f in this form if it has it, and else `term`, which is f in another."""
    parts = [part for part in jax.tree.leaves(term, _is_oracle) if _is_oracle(part)]
    names = ("scatter-add", "bcoo_dot_general", "bcsr_dot_general")
    if tree.size(like) < FEWEST_VARIABLES or not any(part.program.uses(*names) for part in parts):
        return term
    if term.supplied or term.has_edges or control.is_manual() or control.is_split((term, like)):
        return term
    if any(leaf.dtype != tree.real_dtype(like) for leaf in jax.tree.leaves(like)):
        return term
    found = sparse.factor(user.value_oracle(user.finite_function(f, "f"), "f", like))
    if found is None:
        return term
    A, outer = SparseLinear(SparseMap(found, like), like), found.outer
    try:
        both = gradient_oracle(Function(lambda image: outer(*image)), "f", A.forward.zeros())
    except TypeError:  # f has its gradient from the adjoint of a callback
        return term
    slope = both.program.pruned(both.program.results[1:2])
    if not any(0 in operation.sources for operation in slope.operations):
        return term  # ⟨x, Mx⟩, whose curvature is not in h
    arrangement = type(term) if isinstance(term, Composite) else Composite
    return (QuadraticComposite if term.is_quadratic else arrangement)(both, A, False)


def _is_oracle(part: Any) -> bool:
    return isinstance(part, Oracle)
