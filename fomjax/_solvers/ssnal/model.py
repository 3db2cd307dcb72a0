"""f(x) + g(Ax) + h(x) as f(x) + G(Kx), with K = (A, I) and G = (g, h), in scaled variables."""

from __future__ import annotations

from typing import Any, NamedTuple, cast

from jax import Array
from jax.tree_util import Partial

from fomjax._base import tree
from fomjax._base.node import Node
from fomjax._base.tree import Map, Vector, over, times
from fomjax._components.hessian_diagonal import hessian_diagonal
from fomjax._components.scaling import map_in, term_in
from fomjax._components.three_terms import ThreeTerms
from fomjax._oracles.derivatives import Semismooth, linearised
from fomjax._oracles.linear import Linear
from fomjax._oracles.smooth import Plain, smooth_term


class Pair(NamedTuple):
    """What a `Vector` in the range of K holds."""

    g: Vector
    h: Vector


def pair(of_g: Any, of_h: Any) -> Vector:
    return Vector(Pair(of_g, of_h))


class Model(Node):
    """The terms in the user's units, with their derivatives.

    Attributes:
        hessian: x ↦ ∇f(x) and the product with ∇²f(x). It is None if f is.
        diagonal: A route to the diagonal of ∇²f, or None.
    """

    def __init__(self, f: Any, g: Any, A: Any, h: Any, like: Vector) -> None:
        self.f: Any = None if f is None else smooth_term(f, "f", like)
        self.A = Linear(A, "A", like)
        self.g, self.h = Semismooth(g, "g", self.A.forward.zeros()), Semismooth(h, "h", like)
        self.hessian = self.diagonal = None
        if f is not None:
            self.hessian = linearised(lambda x: self.f.gradient(self.f.at(x))[0], like)
            self.diagonal = hessian_diagonal(self.f, like)

    def hessian_diagonal(self, x: Vector) -> Vector:
        """0 where it is not known."""
        if self.diagonal is None:
            return 0 * tree.ones_like(x)
        return self.diagonal.diagonal(self.f, self.f.at(x))


class Scaled(Node):
    """The model in the variables of a scaling, which is constant on each block of g and of h."""

    def __init__(self, model: Model, scaling: Any) -> None:
        self.model, self.scaling = model, scaling

    @property
    def terms(self) -> ThreeTerms:
        model, scaling, both = self.model, self.scaling, cast(Any, Partial(Scaled.smooth, self))
        return ThreeTerms(
            None if model.f is None else Plain(both, model.f.supplied),
            term_in(model.g, scaling.z),
            map_in(model.A, scaling),
            term_in(model.h, scaling.x),
        )

    def smooth(self, x: Vector) -> tuple[Array, Vector]:
        """f(x) and ∇f(x)."""
        f, scale = self.model.f, self.scaling.x
        point = f.at(times(x, scale))
        return f.value(point), times(f.gradient(point)[0], scale)

    def forward(self, x: Vector) -> Vector:
        """Kx."""
        return pair(self.terms.A.forward(x), x)

    def adjoint(self, y: Vector) -> Vector:
        """K*y."""
        return self.terms.A.adjoint(y.tree.g) + y.tree.h

    def prox(self, v: Vector, step: Array) -> Vector:
        """That of G."""
        terms = self.terms
        return pair(terms.g.prox(v.tree.g, step), terms.h.prox(v.tree.h, step))

    def linearised_prox(self, v: Vector, step: Array) -> tuple[Vector, Map]:
        """`prox` and its derivative J, which is the same in any units that keep the blocks."""
        units = pair(self.scaling.z, self.scaling.x)
        at, steps = times(v, units).tree, times(step * units, units).tree
        z, of_g = self.model.g.linearised(at.g, steps.g)
        x, of_h = self.model.h.linearised(at.h, steps.h)
        return over(pair(z, x), units), lambda d: pair(of_g(d.tree.g), of_h(d.tree.h))

    def linearised_gradient(self, x: Vector) -> tuple[Vector, Map]:
        """∇f(x) and the product with ∇²f(x)."""
        if self.model.hessian is None:
            return tree.zeros_like(x), tree.zeros_like
        scale = self.scaling.x
        gradient, product = self.model.hessian(times(x, scale))
        return times(gradient, scale), lambda d: times(product(times(d, scale)), scale)

    def hessian_diagonal(self, x: Vector) -> Vector:
        scale = self.scaling.x
        return times(times(self.model.hessian_diagonal(times(x, scale)), scale), scale)
