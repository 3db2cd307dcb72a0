"""The diagonal of a smooth term's Hessian, by the cheapest route that its structure allows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import control, kernel, tree
from fomjax._base.node import Node
from fomjax._base.random import noise_like
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Vector, ones_like, over
from fomjax._engine.cpu import fusion
from fomjax._oracles.smooth import Composite, Gram, Point, Smooth, through_matrix
from fomjax._oracles.sparse import sparse_map_of
from fomjax._tracing.capture import Oracle
from fomjax._tracing.entrywise import keeps_entries_apart

EXACT = 64
"""Up to this many entries, each gets its own product with the Hessian."""
SWEEPS, PROBES = 7, 6
"""Beyond it, each sweep about halves the exponent of the imbalance, which may be 1e16."""
FLAT_ROW = 1 / 16
"""The share of the mean curvature that is added to each row of h(Ax). A row that is flat at this
point, as in a saturated logistic loss, need not be at the next."""


class HessianDiagonal(Node):
    """A route to the diagonal.

    Attributes:
        product: (x, v) ↦ ∇²f(x)v.
    """

    cost: ClassVar[int] = 1
    """In products with the Hessian."""

    def __init__(self, product: Oracle) -> None:
        self.product = product

    def diagonal(self, f: Smooth, point: Point) -> Vector:
        raise NotImplementedError


class Diagonal(HessianDiagonal):
    """A Hessian that is diagonal."""

    def diagonal(self, f: Smooth, point: Point) -> Vector:
        return jax.tree.map(jnp.real, self.product(point.x, ones_like(point.x)))


class ByEntry(HessianDiagonal):
    """Any f of few variables."""

    cost: ClassVar = EXACT

    def diagonal(self, f: Smooth, point: Point) -> Vector:
        ones = ones_like(point.x)
        places = jax.tree.map(lambda leaf: np.zeros(leaf.shape, np.int32), ones)
        count = 0
        for leaf in jax.tree.leaves(places):
            leaf.flat, count = np.arange(count, count + leaf.size), count + leaf.size

        def fill(carry: tuple[Vector, Array]) -> tuple[tuple[Vector, Array], None]:
            found, i = carry
            here = jax.tree.map(lambda one, place: one * (i == place), ones, places)
            column = self.product(point.x, here)
            found = jax.tree.map(lambda h, c, d: jnp.where(h > 0, c.real, d), here, column, found)
            return (found, i + 1), None

        return control.scan(fill, (ones, jnp.int32(0)), count)[0][0]


class ByProbes(HessianDiagonal):
    """The D that evens out the rows of D^−½·∇²f·D^−½, and is the diagonal if those are alike.

    This is Ruiz's iteration, with the rows' norms from random probes (Bradley and Murray, 2011).
    """

    cost: ClassVar = SWEEPS * PROBES

    def diagonal(self, f: Smooth, point: Point) -> Vector:
        ones = ones_like(point.x)

        def probe(carry: tuple[Vector, Vector, Array]) -> tuple[tuple[Vector, Vector, Array], None]:
            root, total, k = carry
            signs = jax.tree.map(jnp.sign, noise_like(ones, k))
            row = over(self.product(point.x, over(signs, root)), root)
            total = jax.tree.map(lambda t, r: t + jnp.abs(r) / PROBES, total, row)
            swept = jax.tree.map(lambda r, t: r * jnp.sqrt(first_usable(t, 1)), root, total)
            return (*tree.where(k % PROBES == 0, (swept, 0 * total), (root, total)), k + 1), None

        root, _, _ = control.scan(probe, (ones, 0 * ones, jnp.int32(1)), self.cost)[0]
        is_flat = lambda r: r == 1  # no sweep found any curvature there
        return jax.tree.map(lambda r: jnp.where(is_flat(r), 0, r * r), root)


class ByColumns(HessianDiagonal):
    """h(Ax), for a dense A and a sum h over the rows. `product` is that of h."""

    def __init__(self, product: Oracle, matrix: Array) -> None:
        self.product, self.matrix = product, matrix

    def diagonal(self, f: Smooth, point: Point) -> Vector:
        if isinstance(f, Gram):
            return Vector(kernel.diagonal(f.hessian))
        ones = ones_like(self.product.zeros())
        if isinstance(f, Composite):
            image = point.image
        else:  # the curvature of a quadratic is the same everywhere
            image = ones if f.is_quadratic else Vector(self.matrix @ point.x.tree)
        rows = jnp.abs(self.product(image, ones).tree)
        rows = first_usable(rows + FLAT_ROW * jnp.mean(rows), 1)
        squares = self.matrix * self.matrix
        # A product can be part of a kernel, but stores the squares, which a sum does not.
        if squares.size <= fusion.LARGEST_MATRIX // fusion.PASS_COST:
            return Vector(rows @ squares)
        return Vector(jnp.sum(rows[:, None] * squares, 0))


class BySparseColumns(HessianDiagonal):
    """h(Mw, v), for a sparse M and a sum h over its rows. `product` is that of h."""

    def diagonal(self, f: Any, point: Point) -> Vector:
        A, (z, v) = f.A.map, point.image.tree
        product = lambda dz, dv: self.product(point.image, Vector((dz, dv))).tree
        rows = jnp.abs(product(jnp.ones_like(z), tree.zeros_like(v))[0])
        rows = first_usable(rows + FLAT_ROW * jnp.mean(rows), 1)
        squares = A.matrix._replace(values=A.matrix.values**2)
        if v:
            of_v: Any = lambda _, dv: Vector(product(jnp.zeros_like(z), dv.tree)[1])
            route = ByEntry if tree.size(v) <= EXACT else ByProbes
            v = route(of_v).diagonal(f, Point(Vector(v), None)).tree
        return A.spread((squares._adjoint(rows, None), v))


def hessian_product(gradient: Callable[[Vector], Vector], like: Vector) -> Oracle | None:
    try:
        product = Oracle(lambda x, v: jax.jvp(gradient, (x,), (v,))[1], like, like)
    except (TypeError, ValueError, NotImplementedError):  # as for a callback
        return None
    # A `custom_vjp` that was differentiated forward fails only when it is compiled.
    return None if product.program.uses("custom_lin") else product


def hessian_diagonal(f: Any, like: Vector) -> HessianDiagonal | None:
    """None if f has no second derivative."""
    if sparse_map_of(f) is not None:
        product = hessian_product(lambda image: f.both(image)[1], f.A.forward.zeros())
        return None if product is None else BySparseColumns(product)
    found = through_matrix(f, like)
    if found and keeps_entries_apart(found[0].both, slice(1, None)):
        outer, matrix = found
        product = hessian_product(lambda z: outer.both(z)[1], outer.A.forward.zeros())
        return None if product is None else ByColumns(product, matrix)
    product = hessian_product(lambda x: f.gradient(f.at(x))[0], like)
    if product is None:
        return None
    if not isinstance(f, Composite) and keeps_entries_apart(f.both, slice(1, None)):
        return Diagonal(product)
    return ByEntry(product) if tree.size(like) <= EXACT else ByProbes(product)
