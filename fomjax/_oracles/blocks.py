"""A prox with a step for each block of x that g treats by itself.

A block is an entry where the prox acts entry by entry, a slice under `along`, a part under
`separable`, and a group of `group_l1`. The calculus keeps blocks. Any other function is one block.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from fomjax._base import checks, control, tree
from fomjax._base.tree import PyTree, Vector
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.user import same_space, scalar_like
from fomjax._terms.calculus import Derived, Scaled, Shifted, Tilted
from fomjax._terms.conjugate import Conjugate, Perspective
from fomjax._terms.envelope import Envelope
from fomjax._terms.function import Entry, Function, as_function
from fomjax._terms.moreau import Moreau, Polar
from fomjax._terms.separable import Along, Separable
from fomjax._terms.sums import Damped, InTurn, Sum
from fomjax._tracing.capture import Oracle
from fomjax._tracing.entrywise import entrywise_prox, is_entrywise


class Scalable(Proximable):
    """A proximable term whose variable may be rescaled, if it has more than one block."""

    def __init__(self, g: Any, name: str, like: Vector) -> None:
        super().__init__(g, name, like)
        self._pool = self._block_prox = None
        if not self.is_entrywise and (found := _blocks(as_function(g, name), like.tree)):
            steps = jax.tree.map(lambda leaf: jnp.real(leaf * 0) + scalar_like(like), like)
            prox = lambda v, steps: same_space(found.g._prox(v.tree, steps), name, v)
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
    """The mean over each block, and the function in a form whose prox takes a `Vector` of steps."""

    pool: Callable[[PyTree], PyTree]
    g: Function


class _Stepped(Derived):
    """A function, with `prox` for when it is given a step for each entry."""

    _static: ClassVar = ("_with_steps",)

    def __init__(self, f: Function, prox: Callable[[PyTree, PyTree], PyTree]) -> None:
        self._f, self._with_steps = f, prox

    def _prox(self, x: PyTree, alpha: Any) -> PyTree:
        if isinstance(alpha, Vector):
            return self._with_steps(x, alpha.tree)
        return self._f._prox(x, alpha)


_KEEP_BLOCKS = Scaled | Shifted | Tilted | Envelope | Conjugate | Perspective | Damped


def _blocks(g: Function, x: PyTree) -> _Blocks | None:
    """None if all of x is one block."""
    if g._has("entrywise"):
        return _Blocks(lambda sizes: sizes, g)
    if isinstance(g, Separable):
        return _of_parts(g, x)
    if isinstance(g, Along):
        return _of_slices(g, x)
    if isinstance(g, Sum) and (merged := g._merged()) is not None:
        return _blocks(merged, x)
    if isinstance(g, Entry) and (groups := dict(g._options).get("groups")) is not None:
        return _Blocks(groups.pool, _Stepped(g, g._prox))
    if isinstance(g, InTurn) and g._f._has("entrywise"):
        inner = _blocks(g._h, x)
        return inner and _Blocks(inner.pool, g._replace(_h=inner.g))
    if isinstance(g, _KEEP_BLOCKS) or (isinstance(g, InTurn) and g._h._has("entrywise")):
        inner = _blocks(g._f, x)
        return inner and _Blocks(inner.pool, g._replace(_f=inner.g))
    if isinstance(g, Moreau | Polar) and (inner := _entries(g._f, x) or _blocks(g._f, x)):
        return _Blocks(inner.pool, g if isinstance(g, Polar) else g._replace(_f=inner.g))
    return None


def _entries(g: Function, x: PyTree) -> _Blocks | None:
    """The entries as blocks, if the traced prox keeps them apart, as a user's own may."""
    like = Vector(x)
    prox = Oracle(lambda v, t: same_space(g._prox(v.tree, t), "g", v), like, scalar_like(like))
    with_steps = lambda v, t: entrywise_prox(prox, Vector(v), Vector(t)).tree
    return _Blocks(lambda sizes: sizes, _Stepped(g, with_steps)) if is_entrywise(prox) else None


def _finest_blocks(g: Function, x: PyTree) -> _Blocks:
    def pool(sizes: PyTree) -> PyTree:
        mean = tree.total(sizes) / max(tree.size(sizes), 1)
        return jax.tree.map(lambda leaf: 0 * leaf + mean, sizes)

    whole = _Blocks(pool, _Stepped(g, lambda v, steps: g._prox(v, tree.largest(steps))))
    return (_entries(g, x) or _blocks(g, x) or whole) if tree.size(x) else whole


def _of_parts(g: Separable, x: PyTree) -> _Blocks:
    parts = [_finest_blocks(f, checks.unwrapped(part)) for f, part in g._pairs(x)]
    return _Blocks(
        lambda sizes: g._each(lambda _, part, blocks: blocks.pool(part), sizes, parts),
        g._replace(_terms=[part.g for part in parts]),
    )


def _of_slices(g: Along, x: PyTree) -> _Blocks:
    def first_slice(leaf: Any) -> Any:
        return control.vary(jnp.zeros(leaf.shape[g._axis], leaf.dtype), control.varying_axes(leaf))

    each = _finest_blocks(g._f, jax.tree.map(first_slice, x))
    return _Blocks(
        lambda sizes: g._each(lambda _, part: each.pool(part), sizes), g._replace(_f=each.g)
    )
