"""A prox with a step for each block of x that g treats by itself.

A block is an entry where the prox acts entry by entry, a slice under `along`, and a part under
`separable`. Any other function is one block.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fomjax._base import checks, control, tree
from fomjax._base.tree import PyTree, Vector
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.user import same_space, scalar_like
from fomjax._terms.calculus import Scaled, Shifted, Tilted
from fomjax._terms.function import Function, as_function
from fomjax._terms.separable import Along, Separable
from fomjax._tracing.capture import Oracle
from fomjax._tracing.entrywise import entrywise_prox, is_entrywise


class Scalable(Proximable):
    """A proximable term whose variable may be rescaled, if it has more than one block."""

    def __init__(self, g: Any, name: str, like: Vector) -> None:
        super().__init__(g, name, like)
        self._pool = self._block_prox = None
        if not self.is_entrywise and (found := _blocks(as_function(g, name), like.tree)):
            steps = jax.tree.map(lambda leaf: jnp.real(leaf * 0) + scalar_like(like), like)
            prox = lambda v, steps: same_space(found.prox(v.tree, steps.tree), name, v)
            self._pool = Oracle(lambda sizes: Vector(found.pool(sizes.tree)), steps)
            self._block_prox = Oracle(prox, like, steps)

    @property
    def is_entrywise(self) -> bool:
        return is_entrywise(self.prox)

    @property
    def has_blocks(self) -> bool:
        return self._pool is not None or self.is_entrywise

    def pool(self, sizes: Vector) -> Vector:
        """A size for each entry, replaced by the mean over its block."""
        return sizes if self._pool is None else self._pool(sizes)

    def block_prox(self, v: Vector, steps: Vector) -> Vector:
        """The prox at v, with `steps` shaped like v and constant on each block."""
        if self._block_prox is None:
            return entrywise_prox(self.prox, v, steps)
        return self._block_prox(v, steps)


class _Blocks(NamedTuple):
    pool: Callable[[PyTree], PyTree]
    prox: Callable[[PyTree, PyTree], PyTree]


def _blocks(g: Function, x: PyTree) -> _Blocks | None:
    """None if all of x is one block."""
    if isinstance(g, Separable):
        return _of_parts(g, x)
    if isinstance(g, Along):
        return _of_slices(g, x)
    if not isinstance(g, Scaled | Shifted | Tilted) or (inner := _blocks(g._f, x)) is None:
        return None

    def prox(v: PyTree, steps: PyTree) -> PyTree:
        if isinstance(g, Scaled):
            return g._checked(inner.prox(v, (Vector(steps) * g._c).tree))
        if isinstance(g, Tilted):
            slope = checks.fit(g._c, v, "c")
            return inner.prox(jax.tree.map(lambda v, t, c: v - t * c, v, steps, slope), steps)
        return (Vector(inner.prox((Vector(v) - g._offset(v)).tree, steps)) + g._offset(v)).tree

    return _Blocks(inner.pool, prox)


def _finest_blocks(g: Function, x: PyTree) -> _Blocks:
    like = Vector(x)
    prox = Oracle(lambda v, t: same_space(g._prox(v.tree, t), "g", v), like, scalar_like(like))
    if is_entrywise(prox):
        return _Blocks(lambda s: s, lambda v, t: entrywise_prox(prox, Vector(v), Vector(t)).tree)

    def pool(sizes: PyTree) -> PyTree:
        mean = tree.total(sizes) / max(tree.size(sizes), 1)
        return jax.tree.map(lambda leaf: 0 * leaf + mean, sizes)

    return _blocks(g, x) or _Blocks(pool, lambda v, steps: g._prox(v, tree.largest(steps)))


def _of_parts(g: Separable, x: PyTree) -> _Blocks:
    split, join = g._structure.flatten_up_to, g._structure.unflatten
    parts = [_finest_blocks(f, part) for f, part in zip(g._terms, split(x), strict=True)]
    return _Blocks(
        lambda sizes: join(b.pool(s) for b, s in zip(parts, split(sizes), strict=True)),
        lambda v, t: join(b.prox(*p) for b, *p in zip(parts, split(v), split(t), strict=True)),
    )


def _of_slices(g: Along, x: PyTree) -> _Blocks:
    def first_slice(leaf: Any) -> Any:
        return control.vary(jnp.zeros(leaf.shape[g._axis], leaf.dtype), control.varying_axes(leaf))

    each = _finest_blocks(g._f, jax.tree.map(first_slice, x))
    return _Blocks(
        lambda sizes: g._each(each.pool, sizes),
        lambda v, steps: g._each(lambda pair: each.prox(*pair), (v, steps)),
    )
