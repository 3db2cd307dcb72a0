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
from fomjax import _model as model
from fomjax import _tree as tree
from fomjax._function import INHERITED, Derived, Function, as_function
from fomjax._set import Set
from fomjax._tree import PyTree, Scalar


class Separable(Function):
    """x ↦ Σ fᵢ(xᵢ)."""

    _static: ClassVar = ("_structure",)

    def __init__(self, terms: list[Function], structure: Any) -> None:
        self._terms, self._structure = terms, structure

    def _pairs(self, x: PyTree) -> list[tuple[Function, PyTree]]:
        try:
            parts = self._structure.flatten_up_to(x)
        except (TypeError, ValueError):
            raise ValueError(
                f"x has shape {checks.shapes(x)} but the separable function has the structure "
                f"{self._structure}: x needs one part in the place of each function"
            ) from None
        return list(zip(self._terms, parts, strict=True))

    def _each(self, oracle: Callable[[Function, PyTree], PyTree], x: PyTree) -> PyTree:
        def apply(f: Function, part: PyTree) -> PyTree:
            if not tree.size(part):  # empty, masked out, or not a variable
                return part
            array = checks.unwrapped(part)
            result = oracle(f, array)
            return result if array is part else jax.tree.map(lambda _: result, part)

        return self._structure.unflatten(apply(f, part) for f, part in self._pairs(x))

    def _value(self, x: PyTree) -> Array:
        values = [f._value(checks.unwrapped(part)) for f, part in self._pairs(x) if tree.size(part)]
        return functools.reduce(operator.add, values or [jnp.zeros((), tree.real_dtype(x))])

    def _grad(self, x: PyTree) -> PyTree:
        return self._each(lambda f, v: f._grad(v), x)

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        return self._each(lambda f, v: f._prox(v, alpha), x)

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._each(lambda f, v: f._grad_conj(v), y)

    def _has(self, trait: str) -> bool:
        quantifier = any if trait in INHERITED else all
        return quantifier(f._has(trait) for f in self._terms)


class SeparableSet(Set, Separable):
    pass


class _Unmarked(Function):
    """A bare callable in a model: a term if it meets a variable, and else an activation."""

    _static: ClassVar = ("_name",)

    def __init__(self, value: Callable[[Any], Any], name: str) -> None:
        super().__init__(value)
        self._name = name

    def _has(self, trait: str) -> bool:
        return trait == "prox"

    def _point_from(self, oracle: str, x: PyTree, *rest: Scalar) -> PyTree:
        raise TypeError(f"{self._name} has no {oracle}: use an entry of fomjax.functions or sets")


def _is_pattern(node: Any) -> bool:
    """Whether a pytree that can be called holds terms, rather than being one."""
    if isinstance(node, jax.tree_util.Partial):
        return False
    if not (model.is_model(node) or checks.is_wrapper(node)):
        return False
    parts = jax.tree.leaves(node, is_leaf=lambda f: f is None or isinstance(f, Function))
    if any(isinstance(f, Function) for f in parts):
        return True
    return bool(parts) and all(f is None or callable(f) for f in parts)


def _is_term(node: Any) -> bool:
    return node is None or (callable(node) and not _is_pattern(node))


def _terms(pattern: PyTree, name: str) -> list[Function]:
    """The terms in order. A model's settings, counters and keys may stand where they stood."""
    terms = []
    for path, node in jax.tree.leaves_with_path(pattern, lambda f: f is None or callable(f)):
        if not _is_pattern(node):
            terms.append(as_function(node, name + jax.tree_util.keystr(path)))
            continue
        for inner, f in jax.tree.leaves_with_path(node, _is_term):
            label = name + jax.tree_util.keystr((*path, *inner))
            term = as_function(f if callable(f) or model.is_float_array(f) else None, label)
            terms.append(_Unmarked(f, label) if callable(f) and term is not f else term)
    return terms


def separable(tree_of_functions: PyTree) -> Function:
    """Σ fᵢ(xᵢ) over the parts of a pytree x. If every fᵢ is a set, this is their product set.

    Args:
        tree_of_functions: A pytree with a function (or None, for zero) in the place of each part.
            It may be an Equinox or Flax model, with functions in the place of its weights.

    Example:
        >>> g = functions.separable({"w": functions.l1(), "bias": None})
        >>> print(g.prox({"w": 3.0, "bias": 3.0}, 1.0)["w"])
        2.0
    """
    terms = _terms(tree_of_functions, "tree_of_functions")
    if not terms:
        raise ValueError(f"separable needs at least one function, got {tree_of_functions!r}")
    structure = jax.tree.structure(tree_of_functions, _is_term)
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
