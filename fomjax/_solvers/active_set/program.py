"""f(x) + g(Ax) + h(x), with f quadratic and g and h polyhedral, as f(x) + φ(Kx) on flat vectors."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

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
        image: (Ax, x) ↦ Kx.
        limits: () ↦ the `Limits` of φ.
        multipliers: y ↦ its parts for g and h, as subgradients at Ax and at x.
    """

    _static: ClassVar = ("is_linear",)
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

        self.image, self.limits = Oracle(image, *points), Oracle(limits)
        adjoint = lambda y: derived_adjoint(lambda both: image(*both), y, points)
        self.multipliers = Oracle(adjoint, self.image.zeros())

    def origin(self) -> Array:
        return flat(self.model.A.adjoint.zeros())

    def point(self, v: Array) -> Vector:
        return flatten(self.model.A.adjoint.zeros())[1](v)

    def rows_at(self, x: Array) -> Array:
        """Kx."""
        return self.image(self.model.A.forward(self.point(x)), self.point(x))

    def smooth(self, x: Array) -> tuple[Array, Array]:
        """f(x) and ∇f(x)."""
        if (f := self.model.f) is None:
            return jnp.zeros((), x.dtype), jnp.zeros_like(x)
        point = f.at(self.point(x))
        return f.value(point), flat(f.gradient(point)[0])
