"""What a solve may take over from an earlier one's state.

The data may have changed, and the earlier solve may have failed or run away. If the data are the
same, everything carries on. Otherwise each part is kept only if it suits the new problem, so that
no state makes a solve much worse than a cold start.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import SUM_ROUNDING
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._components.line_search import Search, StepRule

T = TypeVar("T")

FOREIGN = 2.0**10
"""A step or a size that is this far from the new problem's own belongs to another problem."""
LONG_SUMS = 0.75
"""The power of ε to which long sums agree: they may lose a quarter of their digits."""


def if_finite(earlier: T, otherwise: T) -> T:
    return tree.where(tree.all_finite(earlier), earlier, otherwise)


def is_in_scale(size: Scalar, scale: Scalar) -> Array:
    """Whether a point or a dual of this size could belong to a problem of this scale."""
    return size <= FOREIGN * scale


def unchanged(new: PyTree, old: PyTree, *, loosely: bool = False) -> Array:
    """Whether a later solve finds these as an earlier one left them, but for rounding.

    `loosely` is for numbers that come from long sums, which another compilation rounds otherwise.
    """
    rounding = lambda b: tree.epsilon(b) ** LONG_SUMS if loosely else SUM_ROUNDING * tree.epsilon(b)
    moved = lambda a, b: jnp.abs(a - b) > rounding(b) * jnp.abs(b)
    return (tree.total(jax.tree.map(moved, new, old)) == 0) & tree.all_finite((new, old))


def choose_point(
    objective: Callable[[Vector], Scalar], g: Any, x0: Vector, x: Vector, value: Array
) -> tuple[Vector, Array, Array]:
    """The start, whether it is the earlier x, and whether that still has its old `value`.

    On other data it is the better of x and x₀, each taken into the domain of g, if one is given.
    """
    finite = tree.all_finite(x)
    points = lax.stop_gradient((x0, if_finite(x, x0)))
    cold, warm = lax.stop_gradient(
        [objective(v if g is None else g.into_domain(v)) for v in points]
    )
    same = finite & unchanged(warm, value, loosely=True)
    is_warm = same | (finite & jnp.isfinite(warm) & ~(cold < warm))
    return tree.where(is_warm, x, x0), is_warm, same


def choose_search(
    rule: StepRule, fresh: Search, earlier: Search, is_warm: Scalar, same: Scalar
) -> Search:
    """The earlier search, unless its step has collapsed or run away beside the fresh one's."""
    comparable = jnp.abs(jnp.log(earlier.step / fresh.step)) < jnp.log(FOREIGN)
    is_kept = (same & (earlier.step > 0)) | (is_warm & comparable)
    return tree.where(is_kept, rule.start(fresh.step, earlier), fresh)
