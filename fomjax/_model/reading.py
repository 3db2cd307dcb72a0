"""Reading an objective: each term as written becomes smooth functions and proximable g(Ax + b)."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fomjax._base import checks, control
from fomjax._base.control import origin
from fomjax._base.tree import PyTree, Vector
from fomjax._model.naming import name_of
from fomjax._model.selection import Selection, selection_of
from fomjax._oracles.affine import linear_and_offset, offset_by
from fomjax._oracles.linear import Linear
from fomjax._oracles.user import capture, value_oracle
from fomjax._terms.affine import AffineMap, Trusted, holds_affine_map
from fomjax._terms.calculus import Composed, Scaled, Shifted, Tilted
from fomjax._terms.function import ZERO, Entry, Function, as_function
from fomjax._terms.linear import LinearMap
from fomjax._terms.separable import Along, Separable
from fomjax._terms.sums import Sum


@dataclasses.dataclass(frozen=True, eq=False)
class Piece:
    """x ↦ function(map(x) + offset). A term is one piece, or has been taken apart into several.

    Attributes:
        map: None for the identity.
        offset: None for 0.
        is_smooth: Whether the model sees it as smooth. If not, `function` has a prox.
        selection: The map, if it only picks entries.
        term: The position of its term in the objective.
        label: What messages call it.
    """

    function: Function
    map: LinearMap | None = None
    offset: PyTree = None
    is_smooth: bool = False
    selection: Selection | None = None
    term: int = 0
    label: str = ""

    @property
    def outer(self) -> Function:
        """The function of map(x)."""
        return offset_by(self.function, self.offset)

    @property
    def whole(self) -> Function:
        """The function of x."""
        return self.outer.compose(self.map)

    @property
    def is_set(self) -> bool:
        """Whether it holds a constraint."""
        return self.function._has("set")

    @property
    def is_finite(self) -> bool:
        return not (self.is_set or self.function._has("barrier"))

    def image(self, x: PyTree) -> PyTree:
        return x if self.map is None else self.map._forward(x)


class Model(NamedTuple):
    """An objective, read at the shape of the point x. It was written as so many `terms`."""

    x: PyTree
    pieces: list[Piece]
    terms: int

    @property
    def smooth(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.is_smooth]

    @property
    def proximable(self) -> list[Piece]:
        return [piece for piece in self.pieces if not piece.is_smooth]

    def check_shapes(self) -> None:
        """Raise an error that names the piece, if one cannot be evaluated at x."""
        for piece in self.pieces:
            value_oracle(piece.whole, piece.label, Vector(self.x))


def terms_of(objective: Any) -> list[Function]:
    """The terms as written: the items of a list, or the summands of a sum."""
    if isinstance(objective, Sum):
        return terms_of(objective._f) + terms_of(objective._h)
    if callable(objective):
        return [as_function(objective, "objective")]
    if not isinstance(objective, list | tuple) or not objective:
        raise TypeError(
            f"objective must be a list of terms or their sum, got {objective!r:.60}. A term is a "
            "callable, or comes from fomjax.functions or fomjax.sets"
        )
    return [as_function(term, f"term {number}") for number, term in enumerate(objective)]


@control.full_precision()
def read(objective: Any, x: PyTree) -> Model:
    terms = terms_of(objective)
    pieces = [piece for n, term in enumerate(terms) for piece in take_apart(term, n, x)]
    return Model(x, pieces, len(terms))


def take_apart(f: Function, term: int, x: PyTree, *, wants_prox: bool = False) -> list[Piece]:
    """The pieces of a term. With `wants_prox`, a smooth one is split too, wherever it can be."""
    label = f"term {term} ({name_of(f)})"
    found = list(_Reader(label, wants_prox).pieces(f, x))

    def placed(piece: Piece) -> Piece:
        own = label if len(found) == 1 else f"{name_of(piece.function)} in term {term}"
        selection = None if piece.map is None else selection_of(piece.map, x)
        return dataclasses.replace(piece, selection=selection, term=term, label=own)

    return list(map(placed, found))


def _core(f: Function) -> Function:
    return _core(f._f) if isinstance(f, Scaled | Shifted | Tilted) else f


def _plus(a: PyTree, b: PyTree) -> PyTree:
    return b if a is None else a if b is None else (Vector(a) + Vector(b)).tree


def _after(second: LinearMap, first: LinearMap) -> LinearMap:
    return Trusted(lambda x: second._forward(first._forward(x)))


def part_of(f: Separable, number: int) -> LinearMap:
    """The map from x to the argument of one of a separable function's terms."""
    return Trusted(lambda x: checks.unwrapped(f._pairs(x)[number][1]))


def is_zero(f: Function) -> bool:
    return isinstance(f, Entry) and f._recipe is ZERO


class _Reader(NamedTuple):
    """Undoes the calculus, from the outside in, until each piece is smooth or has a prox."""

    label: str
    wants_prox: bool

    def pieces(self, f: Function, x: PyTree) -> Iterator[Piece]:
        is_smooth = f._has("smooth")
        if is_smooth and not self.wants_prox and not holds_affine_map(f):
            yield Piece(f, is_smooth=True)
        elif f._has("prox") and not isinstance(_core(f), Composed):
            yield Piece(f, is_smooth=is_smooth)
        elif isinstance(f, Sum):
            yield from self.pieces(f._f, x)
            yield from self.pieces(f._h, x)
        elif isinstance(f, Scaled):
            for piece in self.pieces(f._f, x):
                yield dataclasses.replace(piece, function=piece.function * f._c)
        elif isinstance(f, Tilted):
            yield from self.pieces(f._f, x)
            yield Piece(Tilted(Entry(ZERO), f._c), is_smooth=True)
        elif isinstance(f, Shifted):
            yield from self._shifted(f, x)
        elif isinstance(f, Composed):
            yield from self._composed(f._f, f._A, x)
        elif isinstance(f, Separable):
            for number, (g, part) in enumerate(f._pairs(x)):
                if jax.tree.leaves(part) and not is_zero(g):
                    yield from self._composed(g, part_of(f, number), x)
        elif isinstance(f, Along):
            yield from self._along(f, x)
        elif is_smooth:
            yield Piece(f, is_smooth=True)
        else:
            raise TypeError(
                f"{self.label} is not smooth and has no prox: build it from fomjax.functions and "
                "fomjax.sets, or give it one, as in Function(value, prox=...)"
            )

    def _shifted(self, f: Shifted, x: PyTree) -> Iterator[Piece]:
        for piece in self.pieces(f._f, x):
            if piece.map is None:
                yield dataclasses.replace(piece, function=piece.function.shift(f._b))
            else:
                minus_b = lambda x, piece=piece: piece.image((Vector(x) - f._offset(x)).tree)
                moved = capture(self.label, minus_b, x)(origin(x))
                yield dataclasses.replace(piece, offset=_plus(piece.offset, moved))

    def _composed(self, g: Function, A: LinearMap, x: PyTree) -> Iterator[Piece]:
        name, offset = f"the map of {self.label}", None
        if isinstance(A, AffineMap):
            A, offset = linear_and_offset(A, name, Vector(x))
        elif A._is_from_user():
            Linear(A, name, Vector(x))
        for piece in self.pieces(g, capture(name, A._forward, x).zeros()):
            if piece.is_smooth and not self.wants_prox:
                yield Piece(offset_by(piece.function, offset).compose(A), is_smooth=True)
            elif piece.map is None:
                yield dataclasses.replace(piece, map=A, offset=offset)
            else:
                chain = _after(piece.map, A)
                moved = None if offset is None else piece.image(offset)
                yield dataclasses.replace(piece, map=chain, offset=_plus(piece.offset, moved))

    def _along(self, f: Along, x: PyTree) -> Iterator[Piece]:
        capture(self.label, f._value, x)
        one = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[f._axis], leaf.dtype), x)
        for piece in self.pieces(f._f, one):
            if any(v.ndim != 1 for v in jax.tree.leaves(jax.eval_shape(piece.image, one))):
                raise TypeError(
                    f"{self.label} has a map under `along` that does not give a vector: compose "
                    "with a map of the whole array instead"
                )
            each = Trusted(functools.partial(f._each, lambda _, v, piece=piece: piece.image(v)))
            function = Along(piece.outer, f._axis, f._weigh)
            yield Piece(function, piece.map and each, is_smooth=piece.is_smooth)
