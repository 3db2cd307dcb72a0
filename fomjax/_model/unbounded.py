"""Whether a model may fall without bound on its constraints, judged by its structure."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import jax

from fomjax._base.tree import Vector
from fomjax._model.merging import Merged
from fomjax._model.reading import Model, Piece
from fomjax._oracles.user import value_oracle
from fomjax._terms.calculus import Scaled, Shifted, Tilted
from fomjax._terms.function import Entry, Function
from fomjax._terms.separable import Along
from fomjax._tracing import forms


def _nodes(f: Any, kinds: Any) -> Iterable[Any]:
    is_wanted = lambda part: isinstance(part, kinds)
    return filter(is_wanted, jax.tree.leaves(f, is_wanted))


def _is_bounded(f: Function) -> bool:
    if isinstance(f, Scaled | Shifted | Tilted | Along):
        return _is_bounded(f._f)
    return isinstance(f, Entry) and f._recipe.bounded


def _has_linear_part(piece: Piece, model: Model) -> bool:
    f = piece.function
    if any(_nodes(f, Tilted)) or any(e._recipe.sloped for e in _nodes(f, Entry)):
        return True
    is_users = lambda part: type(part) is Function
    if not (piece.is_smooth and any(map(is_users, jax.tree.leaves(f, is_users)))):
        return False
    return forms.has_linear_part(value_oracle(f, piece.label, Vector(model.x)).program)


def may_be_unbounded(model: Model, merged: Merged) -> bool:
    sets = [piece for piece in merged.inside if piece.is_set]
    if not sets or any(piece.map is None and _is_bounded(piece.function) for piece in sets):
        return False
    return any(_has_linear_part(piece, model) for piece in model.pieces)
