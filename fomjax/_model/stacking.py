"""A model in the form f(x) + g(Ax) + h(x), and in the arguments of each solver."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from fomjax import functions
from fomjax._base.control import origin
from fomjax._base.tree import PyTree, Vector
from fomjax._model.merging import Merged, merge
from fomjax._model.reading import Model, Piece, take_apart
from fomjax._oracles.user import scalar, value_oracle
from fomjax._terms.affine import Trusted
from fomjax._terms.calculus import Tilted
from fomjax._terms.function import Function, as_function
from fomjax._terms.linear import LinearMap
from fomjax._terms.separable import Separable
from fomjax._terms.sums import Sum
from fomjax._tracing.affine import is_affine


class Form(NamedTuple):
    """A model as one solver takes it.

    Attributes:
        arguments: Those that come before x0.
        inside: The pieces whose prox gives x.
        stacked: The pieces in g, in order.
        by_subgradient: The pieces that are neither smooth nor used through a prox.
        for_finisher: The arguments of `ssnal` with the same g and A.
    """

    arguments: tuple[Any, ...]
    inside: Sequence[Piece]
    stacked: Sequence[Piece] = ()
    by_subgradient: Sequence[Piece] = ()
    for_finisher: tuple[Any, ...] = ()

    def unstack(self, block: PyTree) -> dict[Piece, PyTree]:
        """The solver's dual or split, by piece."""
        blocks = block if len(self.stacked) > 1 else [block]
        return dict(zip(self.stacked, blocks, strict=False))


def smooth_sum(pieces: Sequence[Piece]) -> Function | None:
    return functools.reduce(Sum, (piece.whole for piece in pieces)) if pieces else None


def stack(pieces: Sequence[Piece]) -> tuple[Function | None, LinearMap | None]:
    """g and A, with a block for each piece. A single piece keeps its own map."""
    if len(pieces) <= 1:
        return (pieces[0].outer, pieces[0].map) if pieces else (None, None)
    g = Separable([piece.outer for piece in pieces], jax.tree.structure((0,) * len(pieces)))
    return g, Trusted(lambda x: tuple(piece.image(x) for piece in pieces))


def arrange(method: str, model: Model, merged: Merged) -> Form:
    """The form for a public solver, or an error that names the term that does not fit it."""
    nonconvex = next((p for p in model.pieces if p.function._has("nonconvex")), None)
    if nonconvex and merged.outside:
        raise TypeError(
            f"{nonconvex.label} is not convex, so all that is not smooth must share one prox of x, "
            f"but {merged.outside[0].label} cannot. Use a convex term in its place, or keep the "
            "terms to separate parts of x with no other map, or round one off with .smooth(mu)"
        )
    if nonconvex and FORMS[method] is not _two_terms:
        raise TypeError(
            f'{nonconvex.label} is not convex, which method="{method}" needs: use method="auto", '
            '"fista" or "prox_gradient"'
        )
    return FORMS[method](method, model, merged)


def as_three_terms(form: Form, model: Model, merged: Merged) -> tuple[Any, ...]:
    """f, g, A and h, with the pieces that the form has stacked."""
    return smooth_sum(model.smooth), *stack(form.stacked), merged.h if form.inside else None


def _refuse(method: str, piece: Piece, cause: str) -> TypeError:
    return TypeError(
        f'{piece.label} does not fit method="{method}", as {cause}: use method="ssnal", which '
        'takes any convex model, or "auto"'
    )


def _two_terms(method: str, model: Model, merged: Merged) -> Form:
    if merged.outside:
        piece = merged.outside[0]
        is_mapped = piece.map is not None and piece.selection is None
        cause = "its map leaves it no prox" if is_mapped else "no prox serves it with the others"
        raise _refuse(method, piece, cause)
    return Form((smooth_sum(model.smooth), merged.h), merged.inside)


def _three_terms(method: str, model: Model, merged: Merged) -> Form:
    arguments = (smooth_sum(model.smooth), *stack(merged.outside), merged.h)
    return Form(arguments, merged.inside, merged.outside)


def _require_finite(method: str, pieces: Sequence[Piece]) -> None:
    if piece := next((piece for piece in pieces if not piece.is_finite), None):
        raise _refuse(method, piece, "it is not finite, and cannot join the prox of x")


def _sfista(method: str, model: Model, merged: Merged) -> Form:
    _require_finite(method, merged.outside)
    return _three_terms(method, model, merged)


def _fdpg(method: str, model: Model, merged: Merged) -> Form:
    f, (h, inside, outside) = smooth_sum(model.smooth), merged
    if f is None and (h is None or not h._has("grad_conj")):
        raise _refuse(method, model.pieces[0], "neither it nor another term is strongly convex")
    if f is None or h is None:
        f = f or h
    elif (f + h)._has("prox"):
        f = f + h
    else:
        inside, outside = [], model.proximable
    return Form((f, *stack(outside)), inside, outside)


class _PlusAffine(Tilted):
    """h plus an affine function, whose slope tilts the prox of h."""

    def __init__(self, h: Function, affine: Function, x: PyTree) -> None:
        self._f, self._affine, self._c = h, affine, affine._grad(origin(x))

    def _value(self, x: PyTree) -> Array:
        return self._f._value(x) + scalar(self._affine._value(x), "a linear cost", Vector(x))


def with_prox(smooth: Sequence[Piece], x: PyTree) -> tuple[list[Piece], list[Piece]]:
    """The affine pieces, and the others taken apart for their proxes, where they have any."""
    affine: list[Piece] = []
    curved: list[Piece] = []
    for piece in smooth:
        for part in take_apart(piece.function, piece.term, x, wants_prox=True):
            value = value_oracle(part.whole, piece.label, Vector(x))
            is_flat = is_affine(value.program, slice(None))
            (affine if is_flat else curved).append(dataclasses.replace(part, label=piece.label))
    return affine, curved


def _adlpmm(method: str, model: Model, merged: Merged) -> Form:
    affine, curved = with_prox(model.smooth, model.x)
    if piece := next((piece for piece in curved if not piece.function._has("prox")), None):
        raise _refuse(method, piece, "it has no prox")
    h, inside, outside = merge([*model.proximable, *curved], model.x) if curved else merged
    if (cost := smooth_sum(affine)) is not None:
        h = _PlusAffine(as_function(h, "h"), cost, model.x)
    return Form((h, *stack(outside)), inside, outside)


def _nested_fista(method: str, model: Model, merged: Merged) -> Form:
    f = as_function(smooth_sum(model.smooth), "f")
    one_entry = lambda x: f(x).reshape(1)
    if not merged.outside:
        return Form((functions.max(), one_entry, merged.h, None), merged.inside)
    return Form((functions.max(), one_entry, *stack(model.proximable)), [], model.proximable)


def _prox_subgradient(method: str, model: Model, merged: Merged) -> Form:
    _require_finite(method, merged.outside)
    f = smooth_sum([*model.smooth, *merged.outside])
    return Form((f, merged.h), merged.inside, by_subgradient=merged.outside)


def _comd(method: str, model: Model, merged: Merged) -> Form:
    domain = next((p for p in merged.inside if p.is_set and p.map is None), None)
    if domain is None:
        raise _refuse(method, model.pieces[0], "neither it nor another term is a bounded domain")
    rest = [piece for piece in model.proximable if piece is not domain]
    return _prox_subgradient(method, model, Merged(domain.function, [domain], rest))


FORMS: dict[str, Callable[[str, Model, Merged], Form]] = {
    "fista": _two_terms,
    "prox_gradient": _two_terms,
    "ssnal": _three_terms,
    "sfista": _sfista,
    "fdpg": _fdpg,
    "adlpmm": _adlpmm,
    "nested_fista": _nested_fista,
    "prox_subgradient": _prox_subgradient,
    "comd": _comd,
}
