"""The smooth term of `sfista`: f plus the Moreau envelope of g, composed with A."""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from fomjax._base import tree
from fomjax._base.tree import PyTree, Scalar, Vector, times
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import Curvature, Point, Smooth, curvature_between


class Image(NamedTuple):
    """What a point carries. The last two are not affine in x, so extrapolation spoils them."""

    of_f: PyTree
    Ax: Vector
    envelope: Array
    dual: Vector


class Smoothed(Smooth):
    """u ↦ f(x) + M(Ax + μ·centre) at x = scale·u, where M is the Moreau envelope of g."""

    def __init__(
        self,
        f: Smooth,
        g: Proximable,
        A: Linear,
        mu: Scalar,
        centre: Vector | None,
        scale: Vector | None,
    ) -> None:
        self.f, self.g, self.A, self.supplied = f, g, A, f.supplied
        self.mu, self.centre, self.scale = mu, centre, scale

    def _prox(self, Ax: Vector) -> tuple[Vector, Vector]:
        q = Ax if self.centre is None else Ax + self.mu * self.centre
        return q, self.g.prox(q, self.mu)

    def _envelope(self, Ax: Vector) -> tuple[Array, Vector]:
        """M and ∇M."""
        q, p = self._prox(Ax)
        dual = (q - p) / self.mu
        return self.g.value(p) + tree.inner(q - p, dual) / 2, dual

    def _of_f(self, point: Point) -> Point:
        return Point(times(point.x, self.scale), point.image.of_f)

    @property
    def may_flatten(self) -> bool:
        return self.f.may_flatten

    def at(self, x: Vector) -> Point:
        Ax = self.A.forward(times(x, self.scale))
        return Point(x, Image(self.f.at(times(x, self.scale)).image, Ax, *self._envelope(Ax)))

    def value(self, point: Point) -> Array:
        return self.f.value(self._of_f(point)) + point.image.envelope

    def unsmoothed_value(self, point: Point) -> Array:
        """f(x) + g(Ax)."""
        Ax = point.image.Ax
        return self.f.value(self._of_f(point)) + self.g.value_near(Ax, self._prox(Ax)[1])

    def gradient(self, y: Point) -> tuple[Vector, Any]:
        of_f, known = self.f.gradient(self._of_f(y))
        envelope, dual = self._envelope(y.image.Ax)
        return times(of_f + self.A.adjoint(dual), self.scale), (known, (envelope, dual))

    def curvature(self, y: Point, known: Any, z: Point) -> Curvature:
        of_f = self.f.curvature(self._of_f(y), known[0], self._of_f(z))
        of_g = curvature_between(
            z.image.Ax - y.image.Ax, known[1], (z.image.envelope, z.image.dual)
        )
        return Curvature(*(a + b for a, b in zip(of_f, of_g, strict=True)))
