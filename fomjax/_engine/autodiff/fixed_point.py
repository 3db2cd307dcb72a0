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

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from fomjax._base import control, tree
from fomjax._base.node import Node
from fomjax._base.tree import Map, PyTree, Scalar, Vector
from fomjax._engine.method import Splitting
from fomjax._tracing.capture import Oracle


def negate_dual(u: Vector) -> Vector:
    """S."""
    x, dual = u.tree
    return Vector((x, jax.tree.map(jnp.negative, dual)))


def primal(u: Vector) -> PyTree:
    return u.tree[0]


class FixedPointResidual:
    """R of a `Splitting`. Points are in the user's units, and their changes in the metric."""

    def __init__(self, splitting: Splitting) -> None:
        self.splitting, self.steps = splitting, Vector(splitting.steps)
        self.scale = jax.tree.map(jnp.sqrt, self.steps)

    def __call__(self, u: Vector) -> Vector:
        return self.to_metric(u - self.step(u))

    def to_metric(self, u: Vector) -> Vector:
        return _times(jax.tree.map(jnp.reciprocal, self.scale), u)

    def from_metric(self, u: Vector) -> Vector:
        return _times(self.scale, u)

    def _forward(self, u: Vector) -> Vector:
        return Vector(self.splitting.forward(*u.tree))

    def _backward(self, v: Vector) -> Vector:
        return Vector(self.splitting.backward(*v.tree))

    def forward_step(self, u: Vector) -> Vector:
        return u - _times(self.steps, self._forward(u))

    def step(self, u: Vector) -> Vector:
        return self._backward(self.forward_step(u))

    def linearise(self, u: Vector) -> tuple[Map, Map]:
        """The derivatives of the proxes and of the forward map, as pytrees."""
        forward, of_forward = jax.linearize(self._forward, u)
        return jax.linearize(self._backward, u - _times(self.steps, forward))[1], of_forward

    def jacobian(self, of_backward: Map, of_forward: Map) -> Jacobian:
        J = lambda d: self.to_metric(of_backward(self.from_metric(d)))
        return Jacobian(J, of_forward, self.scale, self.splitting.is_small_qp)


class Jacobian(Node):
    """M, by linear maps of a `Vector` that holds a pair (x, dual).

    K is scale·F·scale. The two are kept apart since a batch may share F, but never its steps.
    """

    _static: ClassVar = ("is_small_qp",)

    def __init__(
        self, J: Map, F: Map, scale: Vector | None = None, is_small_qp: bool = False
    ) -> None:
        self.J, self.F, self.scale, self.is_small_qp = J, F, scale, is_small_qp

    def __call__(self, u: Vector) -> Vector:
        # u − J(u − Ku) would round away a small K.
        return (u - self.J(u)) + self.J(self.K(u))

    def K(self, u: Vector) -> Vector:
        return _times(self.scale, self.F(_times(self.scale, u)))

    def captured(self, like: Vector) -> Jacobian:
        return self._replace(J=Oracle(self.J, like), F=Oracle(self.F, _times(self.scale, like)))

    def reduce(self, b: Vector, transposed: bool = False) -> Vector:
        """The right side for W that stands for Mu = b, or for Mᵀu = b."""
        return self.J(b) if transposed else negate_dual(self.J(b - self.K(b)))

    def recover(self, b: Vector, w: Vector, transposed: bool = False) -> Vector:
        """That u, from the solution w for W."""
        z = self.J(w)
        return b + (negate_dual(z - self.K(z)) if transposed else z)


class SymmetricForm(Node):
    """W + shift·S. The shift is that of a proximal point step, and makes W regular."""

    def __init__(self, M: Jacobian, shift: Scalar) -> None:
        self.M, self.shift = M, shift

    def __call__(self, w: Vector) -> Vector:
        z = self.M.J(w)
        return negate_dual(self.M.J((w - z) + self.M.K(z)) + w * self.shift)

    def with_matrix(self, like: Vector) -> tuple[SymmetricForm, Array, float] | None:
        """This map with F as a matrix, that matrix, and the share of multiplications it saves."""
        F = self.M.F
        if not isinstance(F, Oracle) or tree.size(like) ** 2 >= F.program.products:
            return None
        if control.is_split(like) or any(map(jnp.iscomplexobj, jax.tree.leaves(like))):
            return None
        formed = _Matrix(F)
        saving = 1 - formed.columns.size / F.program.products
        return self._replace(M=self.M._replace(F=formed)), formed.columns, saving


class _Matrix(Node):
    def __init__(self, linear: Oracle) -> None:
        # From types alone: a batch shares the matrix only if it depends on no instance's values.
        flat, unravel = ravel_pytree(linear.zeros())
        units = control.vary(jnp.eye(flat.size, dtype=flat.dtype), control.varying_axes(flat))
        self.columns = jax.vmap(lambda unit: ravel_pytree(linear(unravel(unit)))[0])(units)

    def __call__(self, u: Vector) -> Vector:
        flat, unravel = ravel_pytree(u)
        return unravel(flat @ self.columns)


def _times(factors: Vector | None, u: Vector) -> Vector:
    """Each factor applies to all of the part of u that stands in its place."""

    def times(factor: Array, part: PyTree) -> PyTree:
        return tree.cast_like(jax.tree.map(lambda leaf: leaf * factor, part), part)

    return u if factors is None else jax.tree.map(times, factors, u)
