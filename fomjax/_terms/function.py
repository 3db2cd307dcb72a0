"""`Function`, the value that stands for one term of a model, and its calculus."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, tree, variables
from fomjax._base.control import full_precision
from fomjax._base.node import Node, hold
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import coarsest_epsilon, tolerance, with_value
from fomjax._terms.linear import LinearMap, as_linear_map

SCALAR_SHAPES = ((), (1, 1))
"""The second is what cᵀx gives for columns."""

INHERITED = ("grad", "set", "barrier", "nonconvex")
"""The traits that a sum or a composition has if any of its parts does."""


class Function(Node):
    """A function f together with its oracles. It is a pytree.

    Calculus rules build new functions and keep whichever oracles the rule allows: `c * f`,
    `f + h`, `f.shift(b)`, `f.tilt(c)` and `f.compose(A)`.

    Args:
        value: x ↦ f(x).
        grad: x ↦ ∇f(x), a subgradient if f is not smooth, or the Jacobian (rows first) if f is
            vector-valued. By default it comes from automatic differentiation.
        prox: (x, α) ↦ argmin_u α·f(u) + ½‖u − x‖².
        grad_conj: y ↦ ∇f*(y) = argmax_u ⟨u, y⟩ − f(u).

    Example:
        >>> f = fom.Function(lambda x: jnp.sum(x**2), prox=lambda x, alpha: x / (1 + 2 * alpha))
        >>> print((2 * f).prox(jnp.array([5.0]), 1.0))
        [1.]
    """

    def __init__(
        self,
        value: Callable[[Any], Any],
        *,
        grad: Callable[[Any], Any] | None = None,
        prox: Callable[[Any, Any], Any] | None = None,
        grad_conj: Callable[[Any], Any] | None = None,
    ) -> None:
        given = {"grad": grad, "prox": prox, "grad_conj": grad_conj}
        self._given = {name: hold(f, name) for name, f in given.items() if f is not None}
        self._given["value"] = hold(value, "value")
        if self._has("set") and prox is None:
            raise TypeError("a Set needs a prox: build one with sets.from_projection(project)")

    @full_precision()
    def __call__(self, x: PyTree) -> Array:
        """f(x)."""
        with variables.split(x, "x").in_use() as x:
            return self._value(x)

    @full_precision()
    def grad(self, x: PyTree) -> PyTree:
        """∇f(x): a subgradient where f is not smooth, the Jacobian if f is vector-valued."""
        with (parts := variables.split(x, "x")).in_use() as x:
            return parts.as_gradient(self._grad(x))

    @full_precision()
    def prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        """argmin_u α·f(u) + ½‖u − x‖²."""
        require_oracle(self, "prox", "this function")
        alpha = inputs.step(alpha)
        valid = checks.is_concrete(alpha) or alpha >= 0  # a projection would ignore a NaN
        with (parts := variables.split(x, "x")).in_use() as x:
            return parts.join(checks.nan_unless(valid, self._prox(x, alpha)))

    @full_precision()
    def grad_conj(self, y: PyTree) -> PyTree:
        """∇f*(y) = argmax_u ⟨u, y⟩ − f(u)."""
        require_oracle(self, "grad_conj", "this function")
        with (parts := variables.split(y, "y")).in_use() as y:
            return parts.join(self._grad_conj(y))

    def shift(self, b: PyTree) -> Function:
        """The function x ↦ f(x − b)."""
        return Shifted(self, b)

    def tilt(self, c: PyTree) -> Function:
        """The function x ↦ f(x) + ⟨c, x⟩."""
        return Tilted(self, c)

    def compose(self, A: Any) -> Function:
        """The function x ↦ f(Ax), for a matrix, a `LinearMap` or a linear callable. No prox."""
        return self if A is None else Composed(self, as_linear_map(A, "A"))

    def __mul__(self, c: Scalar) -> Function:
        return Scaled(self, c)

    def __rmul__(self, c: Scalar) -> Function:
        return self * c

    def __truediv__(self, c: Scalar) -> Function:
        name = "the divisor of a function"
        c = inputs.checked(checks.as_scalar(c, name), lambda c: c > 0, f"{name} must be positive")
        return self * (1 / c)

    def __add__(self, other: Any) -> Function:
        if isinstance(other, numbers.Number) and other == 0:  # the start of the built-in sum
            return self
        return Sum(self, as_function(other, "the other term of a sum"))

    __radd__ = __add__

    # What subclasses override and solvers call. These take arrays and trust alpha.

    def _value(self, x: PyTree) -> Array:
        return self._given["value"](variables.whole(x))

    def _grad(self, x: PyTree) -> PyTree:
        return self._point_from("grad", x) if self._has("grad") else differentiate(self._value, x)

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        return self._point_from("prox", x, alpha)

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._point_from("grad_conj", y)

    def _point_from(self, oracle: str, x: PyTree, *rest: Scalar) -> PyTree:
        return variables.variables_in(self._given[oracle](variables.whole(x), *rest), x)

    def _has(self, trait: str) -> bool:
        """Whether f has a trait.

        The traits are "prox", "grad_conj", "grad" (a gradient from the user, which may disagree
        with the values), "set" (f holds an indicator, so it is not finite), "barrier" (f is
        infinite outside an open domain), "smooth_convex" (f is known to be both, everywhere) and
        "nonconvex" (f holds a catalogue entry that is not convex).
        """
        return trait in self._given

    def _split(self) -> tuple[Function, LinearMap | None]:
        """(h, A) with f = h∘A, so that a solver can carry Ax. None is the identity."""
        return self, None


def differentiate(value: Callable[[PyTree], Array], x: PyTree) -> PyTree:
    """The mathematical gradient (or Jacobian), which is the conjugate of JAX's."""

    def floating(x: PyTree) -> Array:  # a constant function may return a Python int
        return jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, value(x))

    result, pull = jax.vjp(floating, x)
    if isinstance(result, jax.Array) and result.shape in SCALAR_SHAPES:
        return tree.conjugate(pull(jnp.ones_like(result))[0])
    return tree.conjugate(jax.jacrev(floating)(x))


def require_oracle(f: Function, oracle: str, name: str) -> None:
    if not f._has(oracle):
        raise TypeError(
            f"{name} has no {oracle}: use an entry of fomjax.functions or fomjax.sets that has "
            f"one, or Function(value, {oracle}=...). Sums and compositions have none"
        )


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The oracles of one kind of catalogue entry. Make each once, at module level.

    Each takes the point, then the entry's parameters, then (for the prox) alpha, and the entry's
    static options by keyword. Without `grad`, the gradient comes from differentiating `value`.
    `entrywise` says that the function is a sum over the entries of a real x.
    """

    name: str
    value: Callable[..., Array]
    prox: Callable[..., PyTree] | None = None
    grad: Callable[..., PyTree] | None = None
    grad_conj: Callable[..., PyTree] | None = None
    smooth_convex: bool = False
    barrier: bool = False
    entrywise: bool = False
    nonconvex: bool = False


class Entry(Function):
    """A catalogue function: a recipe, with its parameters as the leaves of the pytree."""

    _static: ClassVar = ("_recipe", "_options")

    def __init__(self, recipe: Recipe, *parameters: PyTree, **options: Any) -> None:
        self._recipe, self._parameters, self._options = recipe, parameters, tuple(options.items())

    def _run(self, oracle: Any, x: PyTree, *last: Scalar) -> Any:
        return oracle(x, *self._parameters, *last, **dict(self._options))

    def _value(self, x: PyTree) -> Array:
        return self._run(self._recipe.value, x)

    def _grad(self, x: PyTree) -> PyTree:
        if self._recipe.grad is None:
            return differentiate(self._value, x)
        return self._run(self._recipe.grad, x)

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        return self._run(self._recipe.prox, x, alpha)

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._run(self._recipe.grad_conj, y)

    def _has(self, trait: str) -> bool:
        return trait not in ("grad", "set") and bool(getattr(self._recipe, trait))

    def __repr__(self) -> str:
        return f"<Function {self._recipe.name}>"


ZERO = Recipe("zero", lambda x: jnp.zeros((), tree.real_dtype(x)), lambda x, alpha: x)


def as_function(f: Any, name: str) -> Function:
    """A `Function` from a `Function`, a bare callable, or None for zero."""
    if f is None:
        return Entry(ZERO)
    if isinstance(f, Function):
        return f
    if not callable(f):
        raise TypeError(f"{name} must be a Function, a callable or None, got {type(f).__name__}")
    module = getattr(f, "__module__", None) or ""
    if module.startswith("fomjax._operators"):
        kind, _, entry = f.__name__.partition("_")
        catalogue = "sets" if kind == "proj" else "functions"
        raise TypeError(f"{name} is the operator {f.__name__}: use {catalogue}.{entry}(...)")
    if module.startswith(("fomjax.functions", "fomjax.sets")):
        raise TypeError(f"{name} is the constructor {f.__name__}: call it, as {f.__name__}(...)")
    return Function(f)


class Derived(Function):
    """A function made from one other, `_f`, whose traits it keeps."""

    _f: Function

    def _has(self, trait: str) -> bool:
        return self._f._has(trait)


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

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        return self._checked(self._f._prox(x, self._c * alpha))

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
        return Vector(checks.fit(self._b, x, "b"))

    def _value(self, x: PyTree) -> Array:
        y = (Vector(x) - self._offset(x)).tree
        if self._has("set") and self._has("prox"):
            # Adding b and taking it off again rounds at the scale of b, of which the set knows
            # nothing. A point that is no further out than that is moved back in.
            f, x, start = checks.frozen((self._f, x, y))
            nearest = jax.lax.stop_gradient(f._prox(start, 0.0))
            rounding = 2 * coarsest_epsilon(x) * tree.norm(x) + tolerance(x) * tree.norm(start)
            close = tree.norm((Vector(nearest) - Vector(start)).tree) <= rounding
            y = jax.tree.map(with_value, y, tree.cast_like(tree.where(close, nearest, start), y))
        return self._f._value(y)

    def _grad(self, x: PyTree) -> PyTree:
        return self._f._grad((Vector(x) - self._offset(x)).tree)

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        b = self._offset(x)
        return (Vector(self._f._prox((Vector(x) - b).tree, alpha)) + b).tree

    def _grad_conj(self, y: PyTree) -> PyTree:
        return (Vector(self._f._grad_conj(y)) + self._offset(y)).tree


class Tilted(Derived):
    """x ↦ f(x) + ⟨c, x⟩."""

    def __init__(self, f: Function, c: PyTree) -> None:
        self._f, self._c = f, inputs.data(c, "c")

    def _slope(self, x: PyTree) -> Vector:
        return Vector(checks.fit(self._c, x, "c"))

    def _value(self, x: PyTree) -> Array:
        return self._f._value(x) + tree.inner(self._slope(x).tree, x)

    def _grad(self, x: PyTree) -> PyTree:
        return (Vector(self._f._grad(x)) + self._slope(x)).tree

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        return self._f._prox((Vector(x) - self._slope(x) * alpha).tree, alpha)

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._f._grad_conj((Vector(y) - self._slope(y)).tree)


class Composed(Derived):
    """x ↦ f(Ax)."""

    def __init__(self, f: Function, A: LinearMap) -> None:
        self._f, self._A = f, A

    def _value(self, x: PyTree) -> Array:
        return self._f._value(self._A._forward(x))

    def _grad(self, x: PyTree) -> PyTree:
        return self._A._adjoint(self._f._grad(self._A._forward(x)), x)

    def _has(self, trait: str) -> bool:
        return trait in INHERITED and self._f._has(trait)

    def _split(self) -> tuple[Function, LinearMap | None]:
        return self._f, self._A


class Sum(Function):
    """x ↦ f(x) + h(x)."""

    def __init__(self, f: Function, h: Function) -> None:
        self._f, self._h = f, h

    def _value(self, x: PyTree) -> Array:
        return self._f._value(x) + self._h._value(x)

    def _grad(self, x: PyTree) -> PyTree:
        return (Vector(self._f._grad(x)) + Vector(self._h._grad(x))).tree

    def _has(self, trait: str) -> bool:
        return trait in INHERITED and (self._f._has(trait) or self._h._has(trait))
