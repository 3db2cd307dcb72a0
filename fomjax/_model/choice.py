"""The choice of a method, from a model's structure and shapes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fomjax._base import tree
from fomjax._base.tree import Vector
from fomjax._model import routes, unbounded
from fomjax._model.merging import Merged
from fomjax._model.quadratic import suits_active_set
from fomjax._model.reading import Model, Piece
from fomjax._model.regression import suits_newton
from fomjax._model.routes import Route
from fomjax._model.stacking import smooth_sum, with_prox
from fomjax._oracles.user import capture, value_oracle
from fomjax._solvers.ssnal.newton import LARGEST_FACTOR
from fomjax._tracing import forms
from fomjax._tracing.affine import is_affine
from fomjax._tracing.entrywise import keeps_entries_apart

SUBLINEAR_TOL = 2e-7
"""First-order methods converge sublinearly where a curved term is split off, as isotropic total
variation is, and seldom reach 1e-8. This allows an error of 5e-5, half of the promised one."""


class Choice(NamedTuple):
    """A public solver's name, the reason as a clause, and the route if a finisher stands by.

    With a route, the solver is the one whose form it takes. `tol` replaces the solver's default.
    """

    method: str
    reason: str
    route: Route | None = None
    tol: float | None = None

    @classmethod
    def of(cls, route: Route, reason: str) -> Choice:
        return cls(route.form, reason, route)

    @property
    def name(self) -> str:
        """That of the method which takes the first steps."""
        return self.route.name if self.route else self.method


def choose(model: Model, merged: Merged, *, unrolls: bool = False) -> Choice:
    """Unrolling differentiates the steps of one public solver, so it takes no route."""
    if any(piece.function._has("nonconvex") for piece in model.pieces):
        return Choice("fista", "it descends even where a term is not convex")
    if unrolls:
        return _general(model, merged)._replace(route=None)
    if reason := suits_newton(model, merged):
        return Choice.of(routes.NEWTON, reason)
    general = _general(model, merged)
    if general.method == "ssnal" and (reason := suits_active_set(model, merged)):
        return Choice.of(routes.ACTIVE_SET, reason)
    return general


def _general(model: Model, merged: Merged) -> Choice:
    is_small, split = tree.size(model.x) <= LARGEST_FACTOR, merged.outside
    if constraint := next((piece for piece in split if piece.is_set), None):
        reason = f"{constraint.label} is a constraint that needs multipliers, and may be infeasible"
        return Choice("ssnal", reason)
    may_be_unbounded = unbounded.may_be_unbounded(model, merged)
    if may_be_unbounded and (is_small or _is_linear(model)):
        return Choice("ssnal", "a cost with a linear part may be unbounded on the constraints")
    if not split:
        route = routes.FISTA if is_small or may_be_unbounded else None
        return Choice("fista", "one prox serves all that is not smooth", route)
    is_finite = all(piece.is_finite for piece in split)
    if is_finite and _is_denoising(model, merged) and (not is_small or _are_edges(split, model)):
        reason = "the smooth part is a squared distance, which makes the dual smooth"
        return (
            Choice.of(routes.FDPG, reason)
            if is_small
            else _first_order("fdpg", reason, model, merged)
        )
    if is_small:
        return Choice("ssnal", "the model is small, and Newton steps withstand bad conditioning")
    if model.smooth and is_finite:
        reason = "the model is large, and the terms that are split off are finite"
        return _first_order("sfista", reason, model, merged)
    if all(p.function._has("prox") for p in with_prox(model.smooth, model.x)[1]):
        return _first_order(
            "adlpmm", "the model is large, and every term has a prox", model, merged
        )
    return Choice("ssnal", "it alone takes a smooth term beside a barrier that is split off")


def _first_order(method: str, reason: str, model: Model, merged: Merged) -> Choice:
    is_curved = not all(piece.function._has("entrywise") for piece in merged.outside)
    is_double = tree.real_dtype(model.x) == np.float64
    return Choice(method, reason, tol=SUBLINEAR_TOL if is_curved and is_double else None)


def _is_linear(model: Model) -> bool:
    values = (value_oracle(p.function, p.label, Vector(model.x)) for p in model.smooth)
    return all(is_affine(value.program, slice(None)) for value in values)


def _is_denoising(model: Model, merged: Merged) -> bool:
    """Whether the smooth part is c‖x − b‖², and with h still has a minimiser in closed form."""
    f = smooth_sum(model.smooth)
    if f is None or f._has("grad"):
        return False
    if merged.h is not None and not (f + merged.h)._has("grad_conj"):
        return False
    gradient = capture("the smooth part", f._grad, model.x)
    is_apart = keeps_entries_apart(gradient, slice(None))
    return is_apart and forms.is_multiple_plus_offset(gradient.program)


def _are_edges(pieces: list[Piece], model: Model) -> bool:
    """Whether the maps are first differences at most. Each order squares the dual's condition."""
    programs = (capture(piece.label, piece.image, model.x).program for piece in pieces)
    return all(forms.entries_in_a_row(program) <= 2 for program in programs)
