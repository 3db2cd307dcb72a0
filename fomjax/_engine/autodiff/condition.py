"""The optimality condition R(u) = 0 at u = (x, dual), and the structure of its Jacobian.

R(u) is u minus a forward-backward step from u. In the metric of that step's lengths,

    M = ∂R/∂u = I − J + JK,

where J is the Jacobian of the proxes and K that of the forward map. J is symmetric, and so is SK,
where S changes the sign of the dual. So W = SMJ is symmetric too, and

    M⁻¹ = I + J W⁺ SJ(I − K).

A Krylov method for W needs about as many steps as an accelerated solve. One for the normal
equations of M needs the square of that, since a difference operator enters M's spectrum squared.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fomjax._base import tree
from fomjax._base.node import Node
from fomjax._base.tree import Map, PyTree, Scalar, Vector
from fomjax._engine.method import Splitting
from fomjax._tracing.capture import Oracle


def flip(u: Vector) -> Vector:
    """S."""
    x, dual = u.tree
    return Vector((x, jax.tree.map(jnp.negative, dual)))


def primal(u: Vector) -> PyTree:
    return u.tree[0]


class Jacobian(Node):
    """M, as the two linear maps J and K of a `Vector` that holds a pair (x, dual)."""

    def __init__(self, J: Map, K: Map) -> None:
        self.J, self.K = J, K

    def __call__(self, u: Vector) -> Vector:
        # u − J(u − Ku) would round away a small K.
        return (u - self.J(u)) + self.J(self.K(u))

    def captured(self, like: Vector) -> Jacobian:
        return Jacobian(Oracle(self.J, like), Oracle(self.K, like))

    def reduce(self, b: Vector, transposed: bool = False) -> Vector:
        """The right side for W that stands for Mu = b, or for Mᵀu = b."""
        return self.J(b) if transposed else flip(self.J(b - self.K(b)))

    def recover(self, b: Vector, w: Vector, transposed: bool = False) -> Vector:
        """That u, from the solution w for W."""
        z = self.J(w)
        return b + (flip(z - self.K(z)) if transposed else z)


class Symmetric(Node):
    """W + shift·S. The shift is that of a proximal point step, and makes W regular."""

    def __init__(self, M: Jacobian, shift: Scalar) -> None:
        self.M, self.shift = M, shift

    def __call__(self, w: Vector) -> Vector:
        z = self.M.J(w)
        return flip(self.M.J((w - z) + self.M.K(z)) + w * self.shift)


class Condition:
    """R and M of a `Splitting`. Points are in the user's units, and their changes in the metric."""

    def __init__(self, splitting: Splitting) -> None:
        self.splitting, self.steps = splitting, Vector(splitting.steps)
        self.units = jax.tree.map(jnp.sqrt, self.steps)

    def to_metric(self, u: Vector) -> Vector:
        return _scale(jax.tree.map(jnp.reciprocal, self.units), u)

    def from_metric(self, u: Vector) -> Vector:
        return _scale(self.units, u)

    def _forward(self, u: Vector) -> Vector:
        return Vector(self.splitting.forward(*u.tree))

    def _backward(self, v: Vector) -> Vector:
        return Vector(self.splitting.backward(*v.tree))

    def argument(self, u: Vector) -> Vector:
        """Where the proxes are taken."""
        return u - _scale(self.steps, self._forward(u))

    def residual(self, u: Vector) -> Vector:
        return self.to_metric(u - self._backward(self.argument(u)))

    def linearise(self, u: Vector) -> tuple[Callable[[Vector], Vector], Callable[[Vector], Vector]]:
        """The derivatives of the proxes and of the forward map, as pytrees."""
        force, of_forward = jax.linearize(self._forward, u)
        return jax.linearize(self._backward, u - _scale(self.steps, force))[1], of_forward

    def jacobian(self, of_backward: Map, of_forward: Map) -> Jacobian:
        return Jacobian(
            lambda d: self.to_metric(of_backward(self.from_metric(d))),
            lambda d: self.from_metric(of_forward(self.from_metric(d))),
        )


def _scale(factors: Vector, u: Vector) -> Vector:
    def times(factor: Any, part: PyTree) -> PyTree:
        return tree.cast_like(jax.tree.map(lambda leaf: leaf * factor, part), part)

    return jax.tree.map(times, factors, u)
