"""Whether a model is a small quadratic program, for `active_set` and `dense_ssnal`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from fomjax._base import control, tree
from fomjax._base.tree import PyTree, Vector
from fomjax._model.merging import Merged
from fomjax._model.reading import Model
from fomjax._model.stacking import smooth_sum, stack
from fomjax._oracles.smooth import gradient_oracle
from fomjax._solvers.active_set.rows import NotPolyhedral, image_of
from fomjax._terms.function import as_function
from fomjax._tracing.degree import has_affine_gradient
from fomjax._tracing.entrywise import keeps_entries_apart

LARGEST, ROWS_PER_VARIABLE, SPARE_ROWS = 700, 3, 150
"""The most variables or rows, and the most rows beside the variables. A move costs the square of
the rows at the speed of memory, and on random programs `ssnal` drew level near these."""


def suits_active_set(model: Model, merged: Merged) -> str | None:
    """A small quadratic program with constraints, unless it falls apart under one prox."""
    if not any(piece.is_set for piece in model.proximable):
        return None
    f, x = smooth_sum(model.smooth), Vector(model.x)
    if not is_small_program(f, *stack(merged.outside), merged.h, x):
        return None
    both = lambda: gradient_oracle(as_function(f, "f"), "f", x)
    if not merged.outside and keeps_entries_apart(both(), slice(1, None)):
        return None
    return "the model is a small quadratic program"


def is_small_program(f: Any, g: Any, A: Any, h: Any, x: Vector) -> bool:
    """Whether f(x) + g(Ax) + h(x) has few real variables, f quadratic, and g and h polyhedral."""
    f, size = as_function(f, "f"), tree.size(x)
    if f._has("grad") or not 0 < size <= LARGEST or control.is_split((x, f, g, A, h)):
        return False
    try:
        fits = (
            0 < _count_rows(g, A, h, x.tree) <= min(ROWS_PER_VARIABLE * size + SPARE_ROWS, LARGEST)
        )
        return fits and has_affine_gradient(gradient_oracle(f, "f", x).program)
    except (NotPolyhedral, TypeError, ValueError):  # the general route explains an error
        return False


def _count_rows(g: Any, A: Any, h: Any, x: PyTree) -> int:
    def rows(x: PyTree) -> list[jax.Array]:
        Ax = x if A is None else A._forward(x)
        if any(map(jnp.iscomplexobj, jax.tree.leaves((x, Ax)))):
            raise NotPolyhedral
        return [image_of(as_function(g, "g"), Ax), image_of(as_function(h, "h"), x)]

    return sum(part.size for part in jax.eval_shape(rows, x))
