"""Which regressions take the proximal Newton route, and which a working set."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from fomjax._base import control, tree
from fomjax._base.tree import PyTree, Vector
from fomjax._components.hessian_diagonal import hessian_product
from fomjax._engine.options import Options
from fomjax._engine.solve import prepare
from fomjax._model.merging import Merged, parts_of
from fomjax._model.naming import name_of
from fomjax._model.reading import Model
from fomjax._model.stacking import Form, smooth_sum
from fomjax._model.unbounded import may_be_unbounded
from fomjax._oracles.smooth import gradient_oracle
from fomjax._oracles.user import capture, same_space, scalar_like
from fomjax._solvers import fista
from fomjax._terms.function import Function
from fomjax._tracing.affine import is_affine
from fomjax._tracing.capture import Oracle
from fomjax._tracing.entrywise import is_entrywise, keeps_entries_apart

MOST_VARIABLES = 128
"""Beyond it, pivots on the Hessian no longer fit a CPU kernel."""
SMALL_ARRAY, COPIES = 2**22, 4
"""The arrays that form the Hessian may have so many entries, or be so many times the data."""
_CURVES = (
    *("sqrt", "rsqrt", "cbrt", "pow", "exp", "expm1", "log", "log1p"),
    *("tanh", "logistic", "sin", "cos", "custom_vjp_call"),
)


def suits_newton(model: Model, merged: Merged) -> str | None:
    """A smooth loss of few real variables, with piecewise quadratic terms of single entries."""
    x, f, size = model.x, smooth_sum(model.smooth), tree.size(model.x)
    if f is None or f._has("grad") or merged.outside or not 1 < size <= MOST_VARIABLES:
        return None
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))) or control.is_split((x, f)):
        return None
    try:
        both = gradient_oracle(f, "f", Vector(x))
        parts = [part for piece in merged.inside for part in parts_of(piece, x)]
        points = [x if p.selection is None else p.selection.map._forward(x) for p in parts]
        is_simple = all(
            _is_piecewise_quadratic(p.function, v) for p, v in zip(parts, points, strict=True)
        )
    except (TypeError, ValueError):  # which the general route explains
        return None
    if not (is_simple and _gains_from_hessian(model, merged, both) and _has_hessian(both)):
        return None
    return "a smooth loss of few variables has only entrywise terms beside it"


def _is_piecewise_quadratic(g: Function, x: PyTree) -> bool:
    like = Vector(x)
    prox = capture(
        "g", lambda v, t: same_space(g._prox(v.tree, t), "g", v), like, scalar_like(like)
    )
    return is_entrywise(prox) and not prox.program.uses(*_CURVES)


def _gains_from_hessian(model: Model, merged: Merged, both: Oracle) -> bool:
    """`fista` has a diagonal Hessian in its metric, and is fastest on a lasso.

    A quadratic that may be unbounded is a QP, and goes to a method with a certificate for that.
    """
    if keeps_entries_apart(both, slice(1, None)):
        return False
    if not is_affine(both.program, slice(1, None)):
        return True
    is_lasso = any("l1" in name_of(piece.function).split(" + ") for piece in model.proximable)
    return not is_lasso and not may_be_unbounded(model, merged)


def _has_hessian(both: Oracle) -> bool:
    """Whether JAX can form it, in memory that is in proportion to the problem's."""
    program, like = both.program, both.zeros()[1]
    if any(operation.equation.effects for operation in program.operations):
        return False
    moves = program.propagate([True] * program.arity, False, lambda _, inputs: any(inputs))
    size = lambda op: op.types[0 if op.name.startswith(("bcoo", "bcsr")) else -1].size
    sizes = [size(op) for op in program.operations if any(map(moves, op.inputs))]
    room = max(SMALL_ARRAY, COPIES * tree.size(both))
    fits = max(sizes, default=0) * tree.size(like) <= room
    return fits and hessian_product(lambda x: both(x)[1], like) is not None


def has_working_set(form: Form, x: PyTree) -> bool:
    """Whether `fista` takes one on a CPU."""
    if tree.size(x) <= MOST_VARIABLES:
        return False
    f, g = form.arguments
    method, _ = prepare(lambda start: fista.build(f, g, start), x)
    return method.single_instance_variant(jnp.zeros(()), Options()) is not None
