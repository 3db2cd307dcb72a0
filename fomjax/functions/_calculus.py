"""Sums over the parts of a variable: the leaves of a pytree, or the slices of an array."""

from __future__ import annotations

import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from fomjax import _checks as checks
from fomjax._function import INHERITED, Derived, Function, as_function
from fomjax._set import Set
from fomjax._tree import PyTree, Scalar


class Separable(Function):
    """x ↦ Σ fᵢ(xᵢ)."""

    _static: ClassVar = ("_structure",)

    def __init__(self, terms: list[Function], structure: Any) -> None:
        self._terms, self._structure = terms, structure

    def _each(self, oracle: Callable[[Function, PyTree], Any], x: PyTree) -> list[Any]:
        try:
            parts = self._structure.flatten_up_to(x)
        except (TypeError, ValueError):
            raise ValueError(
                f"x has shape {checks.shapes(x)} but the separable function has the structure "
                f"{self._structure}: x needs one part in the place of each function"
            ) from None
        return [oracle(f, part) for f, part in zip(self._terms, parts, strict=True)]

    def _value(self, x: PyTree) -> Array:
        return functools.reduce(operator.add, self._each(lambda f, v: f._value(v), x))

    def _grad(self, x: PyTree) -> PyTree:
        return self._structure.unflatten(self._each(lambda f, v: f._grad(v), x))

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        return self._structure.unflatten(self._each(lambda f, v: f._prox(v, alpha), x))

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._structure.unflatten(self._each(lambda f, v: f._grad_conj(v), y))

    def _has(self, trait: str) -> bool:
        quantifier = any if trait in INHERITED else all
        return quantifier(f._has(trait) for f in self._terms)


class SeparableSet(Set, Separable):
    pass


def separable(tree_of_functions: PyTree) -> Function:
    """Σ fᵢ(xᵢ) over the parts of a pytree x. If every fᵢ is a set, this is their product set.

    Args:
        tree_of_functions: A pytree with a function (or None, for zero) in the place of each part.

    Example:
        >>> g = functions.separable({"w": functions.l1(), "bias": None})
        >>> print(g.prox({"w": 3.0, "bias": 3.0}, 1.0)["w"])
        2.0
    """
    leaves, structure = jax.tree.flatten(
        tree_of_functions, is_leaf=lambda f: f is None or callable(f)
    )
    if not leaves:
        raise ValueError(f"separable needs at least one function, got {tree_of_functions!r}")
    terms = [as_function(f, "each part of a separable function") for f in leaves]
    return (SeparableSet if all(isinstance(f, Set) for f in terms) else Separable)(terms, structure)


class Along(Derived):
    """x ↦ Σ f(s) over the slices s of x that run along an axis."""

    _static: ClassVar = ("_axis",)

    def __init__(self, f: Function, axis: int) -> None:
        self._f, self._axis = f, axis

    def _each(self, oracle: Callable[[Any], Any], x: PyTree, *, to_slices: bool = True) -> PyTree:
        leaves = jax.tree.leaves(x)
        rank = leaves[0].ndim
        if not -rank <= self._axis < rank:
            raise ValueError(f"axis is {self._axis} but x has shape {checks.shapes(x)}")
        axis = self._axis % rank
        if len({(v.ndim, v.shape[:axis], v.shape[axis + 1 :]) for v in leaves}) > 1:
            raise ValueError(
                f"x has shape {checks.shapes(x)}: its arrays must agree off axis {self._axis}"
            )
        # Each other axis is mapped where it lies, so that nothing is transposed.
        for other in reversed(range(rank)):
            if other != axis:
                position = int(other > axis)
                oracle = jax.vmap(oracle, position, position if to_slices else 0)
        return oracle(x)

    def _value(self, x: PyTree) -> Array:
        return jnp.sum(self._each(self._f._value, x, to_slices=False))

    def _grad(self, x: PyTree) -> PyTree:
        return self._each(self._f._grad, x)

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        return self._each(lambda v: self._f._prox(v, alpha), x)

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._each(self._f._grad_conj, y)


class AlongSet(Set, Along):
    pass


def along(f: Any, axis: int) -> Function:
    """Σ f(s) over the 1-D slices s of x along `axis`, as `numpy.apply_along_axis` takes them.

    `along(euclidean_norm(), axis)` is the group lasso and, on an image's gradient, isotropic total
    variation. If f is a set, so is the result. If x is a pytree, f gets a slice of every leaf.

    Example:
        >>> rows = functions.along(functions.euclidean_norm(), axis=1)
        >>> print(rows([[3.0, 4.0], [0.0, 2.0]]))
        7.0
    """
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
        raise TypeError(f"axis must be a Python int, got {axis!r}")
    f = as_function(f, "f")
    return (AlongSet if isinstance(f, Set) else Along)(f, int(axis))
