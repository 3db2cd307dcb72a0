"""`minimize` and `explain`.

A model passes through `reading`, `merging`, `choice` and `stacking` on its way to a public solver,
and the answer comes back through `unstacking`.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from fomjax._base import checks, control, tree, variables
from fomjax._base.tree import PyTree, Scalar
from fomjax._engine.handover import Plan
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution, called_by
from fomjax._engine.solve import solve
from fomjax._model import routes
from fomjax._model.choice import Choice, choose
from fomjax._model.merging import merge
from fomjax._model.reading import Model, Piece, read
from fomjax._model.regression import has_working_set
from fomjax._model.stacking import Form, arrange, as_three_terms
from fomjax._model.unstacking import by_term
from fomjax._solvers.adlpmm import adlpmm
from fomjax._solvers.comd import comd
from fomjax._solvers.fdpg import fdpg
from fomjax._solvers.fista import fista
from fomjax._solvers.nested_fista import nested_fista
from fomjax._solvers.prox_gradient import prox_gradient
from fomjax._solvers.prox_subgradient import prox_subgradient
from fomjax._solvers.sfista import sfista
from fomjax._solvers.ssnal import ssnal
from fomjax._solvers.ssnal.method import Ssnal

_SOLVERS: dict[str, Callable[..., Any]] = {
    "adlpmm": adlpmm,
    "comd": comd,
    "fdpg": fdpg,
    "fista": fista,
    "nested_fista": nested_fista,
    "prox_gradient": prox_gradient,
    "prox_subgradient": prox_subgradient,
    "sfista": sfista,
    "ssnal": ssnal,
}
_USES = {"adlpmm": "prox", "fdpg": "conjugate"}
_USES |= dict.fromkeys(("ssnal", "active_set", "prox_newton"), "gradient and Hessian")
"""What a method takes from a smooth term, if not its gradient."""
_TRY_NEWTON = (
    ' If it is convex, method="ssnal" withstands bad conditioning, and gives certificates.'
)


def _variables(x0: PyTree) -> variables.Parts:
    if isinstance(x0, Solution):
        raise TypeError("x0 is a Solution: pass its .x, or its .state as state=")
    return variables.split(x0, "x0", is_start=True)


@control.full_precision()
def plan(
    objective: Any, x: PyTree, method: str = "auto", unrolls: bool = False
) -> tuple[Model, Choice, Form]:
    """All that comes before the solve."""
    if not isinstance(method, str) or method not in ("auto", *_SOLVERS):
        known = ", ".join(f'"{name}"' for name in _SOLVERS)
        raise ValueError(f'method must be "auto" or one of {known}, got {method!r}')
    model = read(objective, x)
    merged = merge(model.proximable, x)
    asked = Choice(method, "it was asked for")
    choice = choose(model, merged, unrolls=unrolls) if method == "auto" else asked
    form = arrange(choice.method, model, merged)
    if choice.route:
        form = form._replace(for_finisher=as_three_terms(form, model, merged))
    return model, choice, form


def _solve(choice: Choice, form: Form, x: PyTree, **keywords: Any) -> Solution:
    keywords["tol"] = choice.tol if keywords["tol"] is None else keywords["tol"]
    if (route := choice.route) is None:
        with called_by("minimize", "" if choice.method == "ssnal" else _TRY_NEWTON):
            return _SOLVERS[choice.method](*form.arguments, x, **keywords)
    tol, state = keywords.pop("tol"), keywords.pop("state")
    options = Options(**{"max_iter": route.steps + Ssnal.default_max_iter, **keywords})
    second = functools.partial(routes.finisher, *form.for_finisher)
    finisher = Plan(Ssnal.name, second, route.steps) if options.max_iter > route.steps else None
    with called_by("minimize", ""):
        build = functools.partial(route.build, *form.arguments)
        return solve(build, x, tol, state, options, finisher)


@spell_checked
def minimize(
    objective: Any,
    x0: PyTree,
    *,
    method: str = "auto",
    max_iter: int | None = None,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str | None = None,
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise a sum of terms, Σ fᵢ(x) + Σ gⱼ(Aⱼx + bⱼ), by a method that suits its structure.

    The fᵢ are smooth, and the gⱼ are functions with a prox, or sets. The choice of method rests on
    structure and shapes, so it holds under `jit`, `vmap` and `grad`. `explain` shows it.

    x has been through the prox of the terms that have no map or only pick parts of x, so their
    zeros and bounds are exact in it. If no one prox serves them all, a set comes first.

    `Solution.dual` and `Solution.split` are tuples with an entry for each term, which is None for
    a smooth one. The split is the argument zⱼ ≈ Aⱼx + bⱼ as it came out of the prox of gⱼ, with
    exact zeros and bounds. The dual is the yⱼ ∈ ∂gⱼ(zⱼ) with Σ ∇fᵢ(x) + Σ Aⱼ*yⱼ = 0. A term that
    had to be taken apart has a tuple of those of its parts that are not smooth.

    Args:
        objective: A list of terms, or their sum. A term is a bare callable, which is taken to be
            smooth, or a function or set, alone or composed with a linear or affine map.
        x0: The start: an array, a pytree of arrays, or a Flax or Equinox model.
        method: "auto", or the name of a solver, such as "fista" or "ssnal".
        max_iter, diff: As in `fista`. By default they are the chosen solver's.
        tol: As in `fista`, but 2e-7 in float64 for a large model with a curved term behind a map,
            such as isotropic total variation. `explain` says so.
        history, progress, callback, state, lanes: As in `fista`.

    Example:
        The nearest point to (3, 1) with x ≥ 0 and x₁ + x₂ ≤ 1:

        >>> budget = sets.box(-jnp.inf, 1).compose(jnp.sum)
        >>> terms = [functions.squared_distance([3, 1]), sets.nonnegative(), budget]
        >>> solution = fom.minimize(terms, jnp.zeros(2))
        >>> print(solution.x.round(5), solution.split[2], solution.dual[2].round(5))
        [1. 0.] 1.0 2.0
    """
    options = {"tol": tol, "history": history, "progress": progress, "callback": callback}
    options |= {"state": state, "lanes": lanes}
    options |= {k: v for k, v in {"max_iter": max_iter, "diff": diff}.items() if v is not None}
    with (parts := _variables(x0)).in_use() as x:
        model, choice, form = plan(objective, x, method, diff == "unroll")
        try:
            solution = _solve(choice, form, x, **options)
        except (TypeError, ValueError):
            model.check_shapes()  # which names the term, where the solver would name its f or g
            raise
        if choice.method == "nested_fista":
            solution = dataclasses.replace(solution, dual=solution.dual[1])
        solution = by_term(model, form, solution, certifies=choice.method == "ssnal")
    if diff == "none":
        solution = checks.frozen(solution)
    dual, split = map(parts.as_gradient, (solution.dual, solution.split))
    return dataclasses.replace(solution, x=parts.join(solution.x), dual=dual, split=split)


def explain(objective: Any, x0: PyTree, *, method: str = "auto") -> str:
    """Say which method `minimize` would take, why, and what it would do with each term.

    Nothing is solved. The arguments are those of `minimize`, and so are the errors.

    Example:
        >>> terms = [functions.least_squares([[1, 2]], [1]), functions.l1()]
        >>> print(fom.explain(terms, jnp.zeros(2)))
        Method: fista, because one prox serves all that is not smooth.
        What it has not finished in 8,000 steps is solved again by ssnal.
        Variables: 2.
        - term 0 (least_squares): smooth, used through its gradient.
        - term 1 (l1): in the prox of x, so x has its exact zeros and bounds.
    """
    with _variables(x0).in_use() as x:
        model, choice, form = plan(objective, x, method)
        model.check_shapes()
        roles = [f"- {piece.label}: {_role(piece, choice, form, x)}." for piece in model.pieces]
        has_set = choice.method == "fista" and has_working_set(form, x)
    head = f"Method: {choice.name}, because {choice.reason}."
    if has_set:
        head += "\nOn a CPU it steps in a working set of the matrix's columns."
    if choice.route:
        head += (
            f"\nWhat it has not finished in {choice.route.steps:,} steps is solved again by ssnal."
        )
    if choice.tol:
        head += f"\nThe default tol is {choice.tol:g}, as a curved term is split off."
    return "\n".join([head, f"Variables: {tree.size(x):,}.", *roles])


def _role(piece: Piece, choice: Choice, form: Form, x: PyTree) -> str:
    if piece.is_smooth:
        return f"smooth, used through its {_USES.get(choice.name, 'gradient')}"
    if piece in form.by_subgradient:
        return "used through a subgradient"
    if piece not in form.inside:
        rows = tree.size(jax.eval_shape(piece.image, x))
        source = "a copy of x" if piece.map is None else f"its map, of size {rows:,}"
        return f"split off on {source}, so split[{piece.term}] has its exact zeros and bounds"
    if piece.map is not None and piece.selection is None:
        return "in the prox of x, through its tight map"
    where = (
        "x" if piece.selection is None else f"{tree.size(piece.selection.places):,} entries of x"
    )
    return f"in the prox of {where}, so x has its exact zeros and bounds"
