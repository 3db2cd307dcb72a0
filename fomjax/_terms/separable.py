"""Sums over the parts of a variable: the leaves of a pytree, or the slices of an array."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._terms.calculus import Derived
from fomjax._terms.function import INHERITED, Function
from fomjax._terms.set import Set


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
