"""Solving a `Program` by `minimize`, and reading the answer back in CVXPY's rows and columns."""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from fomjax import sets
from fomjax._base import control
from fomjax._base.node import Node
from fomjax._engine.options import Options, tolerance
from fomjax._engine.solution import Solution, Status
from fomjax._model import minimize
from fomjax._operators.common.pieces import with_value
from fomjax.cvxpy import _cones
from fomjax.cvxpy._program import Program
from fomjax.cvxpy._tensor import Values

OPTIONS = ("method", "max_iter", "tol", "history", "progress", "callback", "state", "diff", "lanes")


class Settings(Node):
    """The options of `minimize`, checked, as an argument of a compiled function."""

    _static: ClassVar = ("fixed",)

    def __init__(self, caller: str, options: Mapping[str, Any]) -> None:
        for word in options:
            if word not in OPTIONS:
                near = difflib.get_close_matches(word, OPTIONS, 1)
                advice = f"did you mean {near[0]}?" if near else "it takes " + ", ".join(OPTIONS)
                raise TypeError(f"{caller} has no option {word}: {advice}")
        fixed = dict(options)
        tol, self.state = fixed.pop("tol", None), fixed.pop("state", None)
        self.tol = None if tol is None else tolerance(tol, jnp.result_type(float))
        Options(**{k: v for k, v in fixed.items() if k != "method" and v is not None})
        self.fixed = tuple(sorted(fixed.items()))


@control.full_precision()
def solve(program: Program, values: Values, settings: Settings, valid: Any = True) -> Solution:
    """A solution whose x and dual are CVXPY's vectors. It ends `NON_FINITE` unless `valid`.

    With no solution, x is NaN, the value is ±∞ as in CVXPY, and every derivative is NaN.
    """
    terms: list[Any] = [program.objective(values)]
    for kind, rows in zip(program.kinds, program.blocks, strict=True):
        terms.append(_cones.term(kind, rows.A(values), rows.b(values), rows.numbers.shape))
    x0 = jnp.zeros(program.size, program.offset.constant.dtype)
    crossed = jnp.zeros(program.size, bool)
    if program.box is not None:
        lower, upper = (side.limit(values) for side in program.box)
        crossed = lower - upper > tolerance(None, x0.dtype) * jnp.abs(lower + upper)
        terms.append(sets.box(lower, jnp.where(lower > upper, lower, upper)))

    options = dict(settings.fixed)
    if options.get("method", "auto") == "auto" and len(terms) == 1:
        options["method"] = "ssnal"  # a bare quadratic is a linear system, and may be unbounded
    found = minimize(terms, x0, tol=settings.tol, state=settings.state, **options)

    offset = program.offset(values)[0]
    status = jnp.where(crossed.any(), jnp.int32(Status.INFEASIBLE), found.status)
    status = jnp.where(valid & jnp.isfinite(offset), status, jnp.int32(Status.NON_FINITE))
    nan_if = lambda failed: jnp.where(failed, jnp.nan, 1).astype(x0.dtype)
    is_infeasible, is_unbounded = status == int(Status.INFEASIBLE), status == int(Status.UNBOUNDED)
    lost = nan_if(is_infeasible | is_unbounded | (status == int(Status.NON_FINITE)))
    value = (found.value + offset) * lost
    extended = jnp.where(is_infeasible, jnp.inf, jnp.where(is_unbounded, -jnp.inf, value))
    dual = _multipliers(program, values, found, crossed)
    exact = dual * nan_if(is_unbounded | (status == int(Status.NON_FINITE)))
    return dataclasses.replace(
        found,
        x=program.variables(values, found.x) * lost,
        value=with_value(value, jax.lax.stop_gradient(extended)),
        status=status,
        dual=with_value(dual * lost, jax.lax.stop_gradient(exact)),
        split=None,
        history=found.history and found.history._replace(value=found.history.value + offset),
    )


def _multipliers(program: Program, values: Values, found: Solution, crossed: Array) -> Array:
    """The y in the dual cone with Px + q = Aᵀy, or else a certificate: Aᵀy = 0 and bᵀy < 0."""
    y = jnp.zeros(program.height + 1, found.x.dtype)  # padding goes to the last entry
    for rows, dual in zip(program.blocks, found.dual[1:], strict=False):
        y = y.at[rows.numbers].set(-dual)
    if (defined := program.definitions) is not None:
        slope = jax.grad(defined.cost(values))(defined.rows(values, found.x))
        slope = jnp.where(found.status == int(Status.INFEASIBLE), 0, slope)
        y = y.at[defined.rows.numbers].set(slope / defined.weights)
    if program.box is not None:
        y = jnp.where(crossed.any(), 0, y)
        for side in program.box:
            share = -found.dual[-1] / side.weights
            share = jnp.where(share < 0, 0, share)
            share = jnp.where(crossed.any(), crossed / jnp.abs(side.weights), share)
            y = y.at[side.numbers].set(share)
    y = y[:-1]
    if (capped := program.epigraphs) is not None:
        y = y.at[capped.rows.numbers].set(capped.shares(values)._forward(y))
    return y
