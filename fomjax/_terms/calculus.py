"""The rules that make a function from one other: scaling, shift, tilt and composition."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import coarsest_epsilon, tolerance, with_value
from fomjax._terms import steps, tight
from fomjax._terms.function import INHERITED, Function
from fomjax._terms.linear import LinearMap
from fomjax._terms.steps import Step


class Derived(Function):
    """A function made from one other, `_f`, whose traits it keeps."""

    _f: Function

    def _has(self, trait: str) -> bool:
        return self._f._has(trait)


def _into_domain(f: Function, y: PyTree, rounding: Array) -> PyTree:
    """y, moved into the domain of f if it is no further out than `rounding`."""
    f, start = checks.frozen((f, y))
    nearest = jax.lax.stop_gradient(f._prox(start, 0.0))
    close = tree.norm((Vector(nearest) - Vector(start)).tree) <= rounding
    return jax.tree.map(with_value, y, tree.cast_like(tree.where(close, nearest, start), y))


class Scaled(Derived):
    """x ↦ c·f(x)."""

    def __init__(self, f: Function, c: Scalar) -> None:
        self._f, self._c = f, inputs.amount(c, "the factor c in c * f")

    def _checked(self, result: PyTree) -> PyTree:
        return checks.nan_unless(checks.is_concrete(self._c) or self._c >= 0, result)

    def _value(self, x: PyTree) -> Array:
        value = self._f._value(x)
        if self._has("set"):  # 0·∞ is ∞ here, as the prox still projects; and no ∞ in a slope
            outside = value == jnp.inf
            return self._checked(jnp.where(outside, value, self._c * jnp.where(outside, 0, value)))
        return self._checked(self._c * value)

    def _grad(self, x: PyTree) -> PyTree:
        return (Vector(self._f._grad(x)) * self._checked(self._c)).tree

    def _prox(self, x: PyTree, alpha: Step) -> PyTree:
        return self._checked(self._f._prox(x, jax.tree.map(lambda t: self._c * t, alpha)))

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._f._grad_conj((Vector(y) / self._checked(self._c)).tree)

    def _split(self) -> tuple[Function, LinearMap | None]:
        h, A = self._f._split()
        return self._replace(_f=h), A


class Shifted(Derived):
    """x ↦ f(x − b)."""

    def __init__(self, f: Function, b: PyTree) -> None:
        self._f, self._b = f, inputs.data(b, "b")

    def _offset(self, x: PyTree) -> Vector:
        return Vector(shapes.fit(self._b, x, "b"))

    def _value(self, x: PyTree) -> Array:
        y = (Vector(x) - self._offset(x)).tree
        if self._has("set") and self._has("prox"):
            # Adding b and taking it off again rounds at the scale of b, of which the set knows
            # nothing.
            x, start = checks.frozen((x, y))
            rounding = 2 * coarsest_epsilon(x) * tree.norm(x) + tolerance(x) * tree.norm(start)
            y = _into_domain(self._f, y, rounding)
        return self._f._value(y)

    def _grad(self, x: PyTree) -> PyTree:
        return self._f._grad((Vector(x) - self._offset(x)).tree)

    def _prox(self, x: PyTree, alpha: Step) -> PyTree:
        b = self._offset(x)
        return (Vector(self._f._prox((Vector(x) - b).tree, alpha)) + b).tree

    def _grad_conj(self, y: PyTree) -> PyTree:
        return (Vector(self._f._grad_conj(y)) + self._offset(y)).tree


class Tilted(Derived):
    """x ↦ f(x) + ⟨c, x⟩."""

    def __init__(self, f: Function, c: PyTree) -> None:
        self._f, self._c = f, inputs.data(c, "c")

    def _slope(self, x: PyTree) -> Vector:
        return Vector(shapes.fit(self._c, x, "c"))

    def _value(self, x: PyTree) -> Array:
        return self._f._value(x) + tree.inner(self._slope(x).tree, x)

    def _grad(self, x: PyTree) -> PyTree:
        return (Vector(self._f._grad(x)) + self._slope(x)).tree

    def _prox(self, x: PyTree, alpha: Step) -> PyTree:
        moved = steps.each(lambda t, v, c: v - t * c, alpha, x, self._slope(x).tree)
        return self._f._prox(moved, alpha)

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._f._grad_conj((Vector(y) - self._slope(y)).tree)


def _dimension(x: PyTree) -> int:
    """The number of real coordinates."""
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(x))


class Composed(Derived):
    """x ↦ f(Ax). If AA* = cI, its prox is x + A*(prox_{cαf}(Ax) − Ax)/c."""

    def __init__(self, f: Function, A: LinearMap) -> None:
        self._f, self._A = f, A

    def _value(self, x: PyTree) -> Array:
        y = self._A._forward(x)
        if self._has("prox") and (self._has("set") or self._has("barrier")):
            # The prox is in the domain only as nearly as A is tight.
            y = _into_domain(self._f, y, tight.allowance(x) * tree.norm(checks.frozen(y)))
        return self._f._value(y)

    def _grad(self, x: PyTree) -> PyTree:
        return self._A._adjoint(self._f._grad(self._A._forward(x)), x)

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        return checks.nan_unless(self._A._check_tight(x), self._trusting_prox(x, alpha))

    def _trusting_prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        A, c = self._A, self._A._tight
        y = A._forward(x)
        p = self._f._prox(y, c * alpha)
        # If A is square then A*A = cI too, and nothing need cancel.
        if _dimension(y) == _dimension(jax.eval_shape(A._adjoint, y, x)):
            return (Vector(A._adjoint(p, x)) / c).tree
        return (Vector(x) + Vector(A._adjoint((Vector(p) - Vector(y)).tree, x)) / c).tree

    def _has(self, trait: str) -> bool:
        if trait == "prox":
            return self._A._tight is not None and self._f._has(trait)
        return trait in (*INHERITED, "smooth") and self._f._has(trait)

    def _split(self) -> tuple[Function, LinearMap | None]:
        return self._f, self._A
