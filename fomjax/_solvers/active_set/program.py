"""f(x) + g(Ax) + h(x), with f quadratic and g and h polyhedral, as f(x) + φ(Kx) on flat vectors."""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import control, tree
from fomjax._base.node import Node
from fomjax._base.tree import Vector
from fomjax._operators.common.pieces import flatten
from fomjax._oracles.user import value_oracle
from fomjax._solvers.active_set.rows import Limits, flat, image_of, limits_of
from fomjax._solvers.ssnal.model import Model
from fomjax._terms.function import as_function
from fomjax._terms.linear import derived_adjoint
from fomjax._tracing.affine import is_affine
from fomjax._tracing.capture import Oracle


class Program(Node):
    """The rows of g come first in K, and then those of h.

    Attributes:
        split_rows: How many are those of g.
        image: (Ax, x) ↦ Kx.
        limits: () ↦ the `Limits` of φ.
        multipliers: y ↦ its parts for g and h, as subgradients at Ax and at x.
    """

    _static: ClassVar = ("is_linear", "split_rows")
    flat = staticmethod(flat)

    def __init__(self, f: Any, g: Any, A: Any, h: Any, like: Vector) -> None:
        self.model = Model(f, g, A, h, like)
        value = value_oracle(as_function(f, "f"), "f", like)
        self.is_linear = is_affine(value.program, slice(None))
        terms, points = (
            (as_function(g, "g"), as_function(h, "h")),
            (self.model.A.forward.zeros(), like),
        )

        def image(*points: Vector) -> Array:
            return flat([image_of(term, v.tree) for term, v in zip(terms, points, strict=True)])

        def limits() -> Limits:
            parts = (limits_of(term, v.tree) for term, v in zip(terms, points, strict=True))
            return Limits(*map(flat, zip(*parts, strict=True)))

        self.split_rows = jax.eval_shape(lambda z: image_of(terms[0], z.tree), points[0]).size
        self.image, self.limits = Oracle(image, *points), Oracle(limits)
        adjoint = lambda y: derived_adjoint(lambda both: image(*both), y, points)
        self.multipliers = Oracle(adjoint, self.image.zeros())

    def origin(self) -> Array:
        return flat(self.model.A.adjoint.zeros())

    def point(self, v: Array) -> Vector:
        return flatten(self.model.A.adjoint.zeros())[1](v)

    def matrices(self) -> tuple[Array, Vector, Array]:
        """The Hessian P of f; A, with an axis of columns added to each leaf; and K."""
        model, zero = self.model, self.origin()
        units = control.vary(jnp.eye(len(zero), dtype=zero.dtype), control.varying_axes(zero))
        each = lambda linear: jax.vmap(lambda v: linear(self.point(v)), out_axes=-1)(units)
        P = jnp.zeros_like(units)
        if model.hessian is not None:
            product = model.hessian(self.point(zero))[1]
            P = each(lambda x: flat(product(x)))
        A, K = each(lambda x: (Ax := model.A.forward(x), self.image(Ax, x)))
        return P, A, K

    def distance(self, x: Vector) -> Array:
        """That of Ax from the domain of g."""
        Ax = self.model.A.forward(x)
        return tree.norm(Ax - self.model.g.into_domain(Ax))

    def rows_at(self, x: Array) -> Array:
        """Kx."""
        return self.image(self.model.A.forward(self.point(x)), self.point(x))

    def smooth(self, x: Array) -> tuple[Array, Array]:
        """f(x) and ∇f(x)."""
        if (f := self.model.f) is None:
            return jnp.zeros((), x.dtype), jnp.zeros_like(x)
        point = f.at(self.point(x))
        return f.value(point), flat(f.gradient(point)[0])
