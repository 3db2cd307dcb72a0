"""`Function`, the value that stands for one term of a model, and the catalogue's entries."""

from __future__ import annotations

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
from fomjax._terms.affine import as_inner_map
from fomjax._terms.linear import LinearMap
from fomjax._terms.recipe import Recipe

SCALAR_SHAPES = ((), (1, 1))
"""The second is what cᵀx gives for columns."""

INHERITED = ("grad", "set", "barrier", "nonconvex")
"""The traits that a sum or a composition has if any of its parts does."""

_OTHER = "the other term of a sum"


class Function(Node):
    """A function f together with its oracles. It is a pytree.

    Calculus rules build new functions and keep whichever oracles the rule allows: `c * f`,
    `f + h`, `f.shift(b)`, `f.tilt(c)`, `f.compose(A)`, `f.conjugate()` and `f.smooth(mu)`.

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
        return _rules().Shifted(self, b)

    def tilt(self, c: PyTree) -> Function:
        """The function x ↦ f(x) + ⟨c, x⟩."""
        return _rules().Tilted(self, c)

    def compose(self, A: Any) -> Function:
        """The function x ↦ f(Ax), for a matrix, a `LinearMap`, or a linear or affine callable.

        It keeps the prox only if A is a `LinearMap` with `tight`. `minimize` needs none.

        Example:
            >>> print(functions.l1().compose(lambda p: 2 * p["w"] - 1)({"w": jnp.zeros(3)}))
            3.0
        """
        return self if A is None else _rules().compose(self, as_inner_map(A, "A"))

    def conjugate(self) -> Function:
        """The convex conjugate y ↦ sup_x ⟨x, y⟩ − f(x), of a convex f with a prox.

        Its prox follows from Moreau's identity. Its value is known for norms, balls, boxes, the
        simplex, cones, most losses and any f with a `grad_conj`, and is otherwise an error to ask
        for. The conjugate of a norm or of a cone is a set.

        Example:
            >>> print(functions.l1(2.0).conjugate().project([3.0, -1.0]))
            [ 2. -1.]
        """
        return _rules().conjugate(self)

    def smooth(self, mu: Scalar) -> Function:
        """The Moreau envelope x ↦ min_u f(u) + ‖u − x‖²/(2μ), for μ > 0 and an f with a prox.

        It is finite and has a prox. If f is convex, its gradient has the Lipschitz constant 1/μ.

        Example:
            >>> print(functions.l1().smooth(2.0).grad([1.0, -5.0]))
            [ 0.5 -1. ]
        """
        return _rules().Envelope(self, mu)

    def __mul__(self, c: Scalar) -> Function:
        return _rules().Scaled(self, c)

    def __rmul__(self, c: Scalar) -> Function:
        return self * c

    def __truediv__(self, c: Scalar) -> Function:
        name = "the divisor of a function"
        c = inputs.checked(checks.as_scalar(c, name), lambda c: c > 0, f"{name} must be positive")
        return self * (1 / c)

    def __add__(self, other: Any) -> Function:
        return self if _is_zero(other) else _rules().Sum(self, as_function(other, _OTHER))

    def __radd__(self, other: Any) -> Function:
        return self if _is_zero(other) else _rules().Sum(as_function(other, _OTHER), self)

    # What subclasses override and solvers call. These take arrays and trust alpha, a `Step`.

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
        infinite outside an open domain), "smooth" (f is differentiable everywhere, which is taken
        on trust for a user's own function with no prox), "smooth_convex" (f is known to be both),
        "entrywise" (f is known to be a sum over the entries of x) and "nonconvex" (f holds a
        catalogue entry that is not convex).
        """
        if trait == "nonconvex":
            return nonconvex_entry(self) is not None
        return "prox" not in self._given if trait == "smooth" else trait in self._given

    def _split(self) -> tuple[Function, LinearMap | None]:
        """(h, A) with f = h∘A, so that a solver can carry Ax. None is the identity."""
        return self, None


def _rules() -> Any:
    """The calculus. Its classes derive from `Function`, so it can only be loaded afterwards."""
    from fomjax._terms import rules

    return rules


def _is_zero(term: Any) -> bool:
    """Whether this is the start of the built-in `sum`."""
    return isinstance(term, numbers.Number) and term == 0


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
        advice = (oracle == "prox" and _rules().why_no_prox(f)) or (
            "use an entry of fomjax.functions or fomjax.sets that has one, or "
            f"Function(value, {oracle}=...)"
        )
        raise TypeError(f"{name} has no {oracle}: {advice}")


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
        if not isinstance(alpha, Vector):
            return self._run(self._recipe.prox, x, alpha)
        if isinstance(x, jax.Array):
            return self._run(self._recipe.prox, x, alpha.tree)

        def on_leaf(leaf: Array, steps: Array, *parameters: Array) -> Array:
            return self._replace(_parameters=parameters)._prox(leaf, steps)

        def spread(parameter: PyTree) -> PyTree:
            over = lambda p, part: jax.tree.map(lambda _: checks.unwrapped(p), part)
            is_leaf = lambda p: p is None or checks.is_wrapper(p)
            return jax.tree.map(over, parameter, x, is_leaf=is_leaf)

        return jax.tree.map(on_leaf, x, alpha.tree, *map(spread, self._parameters))

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._run(self._recipe.grad_conj, y)

    def _has(self, trait: str) -> bool:
        if trait == "smooth":
            return self._recipe.smooth or self._recipe.smooth_convex
        field = "indicator" if trait == "set" else trait
        return trait != "grad" and bool(getattr(self._recipe, field))

    def __repr__(self) -> str:
        return f"<Function {self._recipe.name}>"


ZERO = Recipe(
    "zero",
    lambda x: jnp.zeros((), tree.real_dtype(x)),
    lambda x, alpha: x,
    entrywise=True,
    smooth=True,
)


def nonconvex_entry(f: Any) -> str | None:
    """The name of the first catalogue entry inside f that is not convex, however it is wrapped."""
    parts = jax.tree.leaves(f, lambda part: isinstance(part, Entry))
    recipes = (part._recipe for part in parts if isinstance(part, Entry))
    return next((recipe.name for recipe in recipes if recipe.nonconvex), None)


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
