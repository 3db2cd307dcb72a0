"""Which pieces one prox of x can serve, and that prox."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax

from fomjax._base import checks
from fomjax._base.tree import PyTree
from fomjax._model.reading import Piece, is_zero, part_of
from fomjax._model.selection import Selection, on_parts, overlap, selection_of
from fomjax._terms.calculus import Scaled
from fomjax._terms.function import Function
from fomjax._terms.separable import Separable
from fomjax._terms.sums import Sum


class Part(NamedTuple):
    """A function with a prox, on selected entries of x or, for None, on all of them."""

    selection: Selection | None
    function: Function


class Merged(NamedTuple):
    """The sum h of the `inside` pieces, which has a prox, and the pieces that are left."""

    h: Function | None
    inside: list[Piece]
    outside: list[Piece]


def parts_of(piece: Piece, x: PyTree) -> list[Part]:
    if piece.selection is not None:
        return [Part(piece.selection, piece.outer)]
    return _opened(piece.whole, x)


def _opened(f: Function, x: PyTree) -> list[Part]:
    if isinstance(f, Scaled):
        return [part._replace(function=part.function * f._c) for part in _opened(f._f, x)]
    if not isinstance(f, Separable):
        return [Part(None, f)]
    used = [n for n, (g, v) in enumerate(f._pairs(x)) if jax.tree.leaves(v) and not is_zero(g)]
    parts = [Part(selection_of(part_of(f, n), x), f._terms[n]) for n in used]
    return parts if parts and all(part.selection for part in parts) else [Part(None, f)]


def _priority(piece: Piece) -> tuple[bool, ...]:
    """A term that is not convex can go nowhere else. Then: feasible before sparse."""
    has_map = piece.map is not None and piece.selection is None
    is_convex = not piece.function._has("nonconvex")
    return is_convex, piece.is_smooth, has_map, not piece.is_set, piece.is_finite


def merge(pieces: Sequence[Piece], x: PyTree) -> Merged:
    """Take the pieces in order of priority, each if the sum still has a prox."""
    h = None
    inside: list[Piece] = []
    for piece in sorted(pieces, key=_priority):
        if piece.map is None or piece.selection is not None or piece.map._tight is not None:
            wider = _one_prox([*inside, piece], x)
            h, inside = (h, inside) if wider is None else (wider, [*inside, piece])
    return Merged(h, [p for p in pieces if p in inside], [p for p in pieces if p not in inside])


def _one_prox(pieces: list[Piece], x: PyTree) -> Function | None:
    if len(pieces) == 1 and pieces[0].selection is None:
        return pieces[0].whole if pieces[0].whole._has("prox") else None
    parts = [part for piece in pieces for part in parts_of(piece, x)]
    groups: list[tuple[Selection, Function]] = []
    for selection, f in ((s, f) for s, f in parts if s is not None):
        same = next((n for n, (s, _) in enumerate(groups) if s.is_same(selection)), None)
        if same is None:
            groups.append((selection, f))
        else:
            groups[same] = (selection, Sum(groups[same][1], f))
    are_apart = not any(overlap(a, b) for (a, _), (b, _) in itertools.combinations(groups, 2))
    picked = [on_parts(groups)] if groups and are_apart else [on_parts([g]) for g in groups]
    total = functools.reduce(Sum, [f for selection, f in parts if selection is None] + picked)
    return total if total._has("prox") and _sets_meet(parts, total, x) else None


def _sets_meet(parts: list[Part], total: Function, x: PyTree) -> bool:
    """Whether boxes on the same entries are known to meet. If not, a solver must certify it."""
    sets = [part for part in parts if part.function._has("set")]
    if not any(overlap(a.selection, b.selection) for a, b in itertools.combinations(sets, 2)):
        return True
    if not checks.is_concrete([part.function for part in sets]):
        return False
    try:
        jax.eval_shape(lambda x: total._prox(x, 1.0), x)
    except ValueError:
        return False
    return True
