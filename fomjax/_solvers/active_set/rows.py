"""Polyhedral terms as rows: linear forms, each with two bounds and a price for crossing them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes, tree
from fomjax._base.scalars import finite_or_zero
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators import factored
from fomjax._terms.calculus import Scaled, Shifted, Tilted
from fomjax._terms.function import ZERO, Entry, Function
from fomjax._terms.separable import Along, Separable
from fomjax._terms.sums import Sum


class Limits(NamedTuple):
    """The function z ↦ Σ below·(lower − z)₊ + above·(z − upper)₊. A set has infinite prices."""

    lower: Any
    upper: Any
    below: Any = jnp.inf
    above: Any = jnp.inf

    @property
    def slopes(self) -> Array:
        """The steepest of each row, without its constraints."""
        return finite_or_zero(jnp.maximum(self.below, self.above))

    def over(self, scale: Array) -> Limits:
        """Those of z/scale."""
        return Limits(
            self.lower / scale, self.upper / scale, self.below * scale, self.above * scale
        )

    def penalty(self, z: Array) -> Array:
        """The function, without its constraints."""
        cost = lambda price, excess: jnp.where(price < jnp.inf, price * jnp.maximum(excess, 0), 0)
        return jnp.sum(cost(self.below, self.lower - z) + cost(self.above, z - self.upper))

    def violation(self, z: Array) -> Array:
        """How far each z is from meeting its constraint."""
        outside = jnp.maximum(jnp.maximum(self.lower - z, z - self.upper), 0)
        return jnp.where(self.below == jnp.inf, outside, 0)

    def excess(self, y: Array, z: Array) -> tuple[Array, Array]:
        """How far z lies above, and below, the points at which y is a subgradient."""
        highest = jnp.where(y < self.above, jnp.where(y < 0, self.lower, self.upper), jnp.inf)
        lowest = jnp.where(y > -self.below, jnp.where(y > 0, self.upper, self.lower), -jnp.inf)
        return z - highest, lowest - z

    def all_multipliers(self) -> tuple[Array, Array]:
        """The range of y. A row has none of the sign of a bound that it lacks."""
        least = jnp.where(self.lower == -jnp.inf, 0, -self.below)
        return least, jnp.where(self.upper == jnp.inf, 0, self.above)

    def multipliers(self, side: Array) -> tuple[Array, Array]:
        """The range of y at the lower bound, where `side` is negative, or else at the upper."""
        is_wide = self.lower < self.upper
        least = jnp.where(is_wide & (side >= 0), 0, -self.below)
        return least, jnp.where(is_wide & (side < 0), 0, self.above)


class Block(NamedTuple):
    """Rows, as a linear map to a vector. Each of the limits is a number or such a vector."""

    map: Callable[[PyTree], Array]
    limits: Limits


class NotPolyhedral(Exception):
    """A term has no rows."""


def flat(v: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(v)])


def _spread(parameter: PyTree, x: PyTree) -> Array:
    fitted = shapes.fit(parameter, x, "a parameter")
    return flat(jax.tree.map(lambda p, leaf: jnp.broadcast_to(p, leaf.shape), fitted, x))


def _box(x: PyTree, lower: PyTree, upper: PyTree) -> Block:
    return Block(flat, Limits(_spread(lower, x), _spread(upper, x)))


def _plane(x: PyTree, a: PyTree, b: Scalar, equality: bool = False) -> Block:
    row = lambda v: jnp.sum(_spread(a, x) * flat(v), keepdims=True)
    return Block(row, Limits(b if equality else -jnp.inf, b))


def _section(x: PyTree, a: PyTree, b: Array, *bounds: PyTree, equality: bool) -> list[Block]:
    return [_plane(x, a, b, equality), _box(x, *bounds)]


def _affine_set(x: Array, Q: Array, c: Array, b: Array) -> list[Block]:
    target = -factored.affine_excess(jnp.zeros_like(x), Q, c, b).ravel()
    return [Block(lambda v: (Q @ v).ravel(), Limits(target, target))]


_ENTRIES: dict[str, Callable[..., list[Block]]] = {
    ZERO.name: lambda x: [],
    "box": lambda x, lower, upper: [_box(x, lower, upper)],
    "nonnegative": lambda x: [_box(x, 0.0, jnp.inf)],
    "point": lambda x, b: [_box(x, b, b)],
    "halfspace": lambda x, a, b: [_plane(x, a, b)],
    "two_halfspaces": lambda x, a1, b1, a2, b2, *_: [_plane(x, a1, b1), _plane(x, a2, b2)],
    "hyperplane_box": _section,
    "halfspace_box": _section,
    "simplex": lambda x, *rest, equality, plain: _section(x, 1.0, *rest, equality=equality),
    "affine_set": _affine_set,
    "l1": lambda x, w=1.0: [Block(flat, Limits(0.0, 0.0, _spread(w, x), _spread(w, x)))],
    "hinge": lambda x: [Block(flat, Limits(1.0, 1.0, 1.0, 0.0))],
    "pinball": lambda x, q: [Block(flat, Limits(0.0, 0.0, 1 - _spread(q, x), _spread(q, x)))],
}


def _after(rows: Callable[[PyTree], Array], pick: Callable[[PyTree], PyTree]) -> Any:
    return lambda v: rows(pick(v))


def _blocks(f: Function, x: PyTree) -> Iterator[Block]:
    if isinstance(f, Entry) and f._recipe.name in _ENTRIES:
        yield from _ENTRIES[f._recipe.name](x, *f._parameters, **dict(f._options))
    elif isinstance(f, Sum):
        yield from _blocks(f._f, x)
        yield from _blocks(f._h, x)
    elif isinstance(f, Scaled):
        times = lambda price: f._checked(jnp.where(price == jnp.inf, price, f._c * price))
        for rows, (lower, upper, below, above) in _blocks(f._f, x):
            yield Block(rows, Limits(lower, upper, times(below), times(above)))
    elif isinstance(f, Shifted):
        offset = (tree.zeros_like(Vector(x)) + f._offset(x)).tree
        for rows, (lower, upper, *prices) in _blocks(f._f, x):
            yield Block(rows, Limits(lower + rows(offset), upper + rows(offset), *prices))
    elif isinstance(f, Tilted):  # one more row, whose multiplier can only be 1
        yield from _blocks(f._f, x)
        yield Block(_plane(x, f._c, 0.0).map, Limits(0.0, 0.0, -1.0, 1.0))
    elif isinstance(f, Separable):
        for number, (term, part) in enumerate(f._pairs(x)):
            pick = lambda v, number=number: checks.unwrapped(f._pairs(v)[number][1])
            for rows, limits in _blocks(term, pick(x)) if tree.size(part) else ():
                yield Block(_after(rows, pick), limits)
    elif isinstance(f, Along):
        of_slices = lambda read, v: f._each(read, v, to_slices=False)
        limits = of_slices(lambda term, v: limits_of(term, v), x)
        yield Block(lambda v: flat(of_slices(image_of, v)), Limits(*map(flat, limits)))
    else:
        raise NotPolyhedral


def image_of(f: Function, x: PyTree) -> Array:
    """The rows of f at x."""
    none = jnp.zeros(0, tree.real_dtype(x))
    return flat([none, *(block.map(x) for block in _blocks(f, x))])


def limits_of(f: Function, x: PyTree) -> Limits:
    """Those of the rows of f, for points like x."""
    dtype = tree.real_dtype(x)
    parts = [[jnp.zeros(0, dtype)] * len(Limits._fields)]
    for rows, limits in _blocks(f, x):
        shape = rows(x).shape
        parts.append([jnp.broadcast_to(jnp.asarray(limit, dtype), shape) for limit in limits])
    return Limits(*map(flat, zip(*parts, strict=True)))
