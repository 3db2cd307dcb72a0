"""Whether a model that would go to `ssnal` is a quadratic program that `active_set` solves."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from fomjax._base import control, tree
from fomjax._base.tree import Vector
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
    """A quadratic or linear cost of few real variables, with constraints, all terms polyhedral."""
    x, f, size = model.x, as_function(smooth_sum(model.smooth), "f"), tree.size(model.x)
    if not any(piece.is_set for piece in model.proximable) or f._has("grad"):
        return None
    if not 0 < size <= LARGEST or control.is_split((x, f, merged.h, stack(merged.outside))):
        return None
    try:
        if (
            not 0
            < _count_rows(model, merged)
            <= min(ROWS_PER_VARIABLE * size + SPARE_ROWS, LARGEST)
        ):
            return None
        both = gradient_oracle(f, "f", Vector(x))
    except (NotPolyhedral, TypeError, ValueError):  # the general route explains an error
        return None
    is_one_prox = not merged.outside and keeps_entries_apart(both, slice(1, None))
    if is_one_prox or not has_affine_gradient(both.program):
        return None
    return "the model is a small quadratic program"


def _count_rows(model: Model, merged: Merged) -> int:
    g, A = stack(merged.outside)

    def rows(x: tree.PyTree) -> list[jax.Array]:
        Ax = x if A is None else A._forward(x)
        if any(map(jnp.iscomplexobj, jax.tree.leaves((x, Ax)))):
            raise NotPolyhedral
        return [image_of(as_function(g, "g"), Ax), image_of(as_function(merged.h, "h"), x)]

    return sum(part.size for part in jax.eval_shape(rows, model.x))
