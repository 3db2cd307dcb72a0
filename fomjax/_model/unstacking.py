"""From a solver's answer to the multiplier and the split of each term as written.

The pieces in the prox of x have no multipliers of their own in the solver. Together they have
s = −∇f(x) − A*y, by the optimality condition, and s is shared out among them. All of this is
written in x, y and the data, so its derivatives follow from theirs.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, tree
from fomjax._base.scalars import finite_or_zero, first_usable
from fomjax._base.tree import PyTree, Vector
from fomjax._engine.solution import Solution, Status
from fomjax._model.merging import Part, parts_of
from fomjax._model.naming import name_of
from fomjax._model.reading import Model, Piece
from fomjax._model.selection import overlap
from fomjax._model.stacking import Form
from fomjax._operators.common.pieces import with_value
from fomjax._oracles.user import scalar
from fomjax._terms.function import Function
from fomjax._terms.linear import derived_adjoint
from fomjax._tracing.capture import Layout, Oracle, call_compiled


@control.full_precision()
def by_term(model: Model, form: Form, solution: Solution, *, certifies: bool) -> Solution:
    """The solution, with a dual and a split for each term.

    `certifies` says whether the solver's dual is a certificate when it ends `INFEASIBLE`.
    """
    found = (solution.x, solution.dual, solution.split, solution.value, solution.status)
    finish = lambda *found: _finish(model, form, certifies, *found)
    if not model.proximable:
        value, duals, splits = solution.value, [], []
    elif checks.is_concrete(found):  # one compiled call, in place of an operation at a time
        value, duals, splits = call_compiled(_run, (checks.frozen(Oracle(finish, *found)), found))
    else:
        value, duals, splits = finish(*found)

    def grouped(entries: list[PyTree]) -> tuple[PyTree, ...]:
        pairs = list(zip(model.proximable, entries, strict=True))
        groups = (tuple(v for p, v in pairs if p.term == term) for term in range(model.terms))
        return tuple(group[0] if len(group) == 1 else group or None for group in groups)

    return dataclasses.replace(solution, value=value, dual=grouped(duals), split=grouped(splits))


def _run(layout: Layout, leaves: list[Any]) -> Any:
    finish, found = layout.unpack(leaves)
    return finish(*found)


def _finish(
    model: Model,
    form: Form,
    certifies: bool,
    x: PyTree,
    y: PyTree,
    z: PyTree,
    value: Array,
    status: Array,
) -> tuple[Array, list[PyTree], list[PyTree]]:
    pieces, duals, splits = model.proximable, form.unstack(y), form.unstack(z)
    infeasible = certifies and status == int(Status.INFEASIBLE)
    if inside := [piece for piece in form.inside if not piece.is_smooth]:
        duals |= _shares(inside, x, _imbalance(model, duals, x, infeasible), infeasible)
    splits |= {piece: piece.image(x) for piece in pieces if piece not in splits}
    if form.by_subgradient:  # such a method finds no multipliers
        duals = {piece: (Vector(splits[piece]) * jnp.nan).tree for piece in pieces}
    ys = [duals[piece] for piece in pieces]
    zs = [_exact(piece, splits[piece], duals[piece], piece in form.inside) for piece in pieces]
    if certifies:
        largest = first_usable(lax.stop_gradient(tree.largest(ys)), 1)
        ys = (Vector(ys) / jnp.where(infeasible, largest, 1)).tree
    if len(form.stacked) > 1:  # the solver takes all blocks at z once one is outside its domain
        value = _objective(model, x, splits, value)
    return value, ys, zs


def _imbalance(model: Model, duals: dict[Piece, PyTree], x: PyTree, infeasible: Any) -> PyTree:
    """−∇f(x) − A*y. A certificate of infeasibility has no part from the cost."""
    slopes = [Vector(tree.cast_like(piece.function._grad(x), x)) for piece in model.smooth]
    zero = tree.zeros_like(Vector(x))
    total = tree.where(infeasible, zero, sum(slopes, zero))
    if stacked := [piece for piece in duals if not piece.is_smooth]:
        forward = lambda x: [piece.image(x) for piece in stacked]
        total += Vector(derived_adjoint(forward, [duals[piece] for piece in stacked], x))
    return (zero - total).tree


def _turn(part: Part) -> tuple[bool, bool, bool]:
    """The order in which a sum applies its proxes. Each takes what it can, and leaves the rest."""
    f = part.function
    return f._has("set"), "total_variation_1d" not in name_of(f), not f._has("entrywise")


def _shares(pieces: Sequence[Piece], x: PyTree, s: PyTree, infeasible: Any) -> dict[Piece, PyTree]:
    """A subgradient of each piece, such that they add up to s."""
    parts = [(piece, part) for piece in pieces for part in parts_of(piece, x)]
    parts.sort(key=lambda pair: _turn(pair[1]))
    zero = tree.zeros_like(s)
    shares = dict.fromkeys(pieces, Vector(zero))
    for place, (piece, (selection, f)) in enumerate(parts):
        pick = (lambda v: v) if selection is None else selection.map._forward
        share = pick(s)
        if any(overlap(selection, later.selection) for _, later in parts[place + 1 :]):
            share = _nearest_subgradient(f, pick(x), share)
            if piece.is_finite:
                share = tree.where(infeasible, tree.zeros_like(share), share)
        spread = Vector(share if selection is None else selection.put(share, zero))
        shares[piece] += spread
        s = (Vector(s) - spread).tree

    def in_its_space(piece: Piece) -> PyTree:  # s = A*y, where AA* is I or tight·I
        y, tight = piece.image(shares[piece].tree), piece.map and piece.map._tight
        return y if tight is None else (Vector(y) / tight).tree

    return {piece: in_its_space(piece) for piece in pieces}


def _nearest_subgradient(f: Function, x: PyTree, s: PyTree) -> PyTree:
    """The projection of s on ∂f(x), which is the limit of (v − prox_{tf}(v))/t at v = x + ts.

    A short step finds it to half of the digits. It is a fixed point for every t, so a long step
    then restores the rest wherever f is piecewise linear.
    """
    fixed, point, target = checks.frozen((f, x, s))
    slope = jnp.maximum(tree.largest(target), finite_or_zero(tree.largest(fixed._grad(point))))
    long = first_usable(tree.largest(point), 1) / first_usable(slope, 1)
    for t in (long * tree.epsilon(x) ** 0.5, long):
        v = Vector(x) + Vector(s) * t
        s = ((v - Vector(f._prox(v.tree, t))) / t).tree
    return s


def _exact(piece: Piece, z: PyTree, y: PyTree, is_inside: bool) -> PyTree:
    """The function's argument z + offset, put back on the kinks and bounds that rounding left."""
    through_tight = is_inside and piece.map is not None and piece.selection is None
    if piece.offset is None and not through_tight:
        return z
    argument = Vector(z) if piece.offset is None else Vector(z) + Vector(piece.offset)
    f, z, y, v = checks.frozen((piece.function, z, Vector(y), argument))
    nudge = tree.epsilon(v) ** 0.5 * tree.largest((z, v))
    t = first_usable(nudge / tree.largest(y), 1)
    moved = tree.cast_like(Vector(f._prox((v + y * t).tree, t)), v)
    moved = jax.tree.map(lambda old, new: jnp.where(old == 0, old, new), v, moved)
    # It stays put only if y is a subgradient at v, which an unfinished solve need not give.
    exact = lax.stop_gradient(tree.where(tree.largest(moved - v) < nudge / 2, moved, v))
    return jax.tree.map(with_value, argument, exact).tree


def _objective(model: Model, x: PyTree, splits: dict[Piece, PyTree], value: Array) -> Array:
    """F(x), with a piece that is infinite there taken at its split. Derivatives are `value`'s."""

    def of(piece: Piece) -> Array:
        at = lambda v: scalar(piece.outer._value(v), piece.label, Vector(x))
        own = at(piece.image(x))
        return own if piece.is_smooth else jnp.where(jnp.isfinite(own), own, at(splits[piece]))

    total = lax.stop_gradient(jnp.asarray(sum(map(of, model.pieces)), value.dtype))
    is_usable = jnp.isfinite(total) & jnp.isfinite(value)
    return with_value(value, lax.stop_gradient(jnp.where(is_usable, total, value)))
