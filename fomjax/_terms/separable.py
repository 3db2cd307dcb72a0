"""Sums over the parts of a variable: the leaves of a pytree, or the slices of an array."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree, Vector
from fomjax._terms.calculus import Derived
from fomjax._terms.function import INHERITED, Function
from fomjax._terms.set import Set
from fomjax._terms.steps import Step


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
                f"x has shape {shapes.of(x)} but the separable function has the structure "
                f"{self._structure}: x needs one part in the place of each function"
            ) from None
        return list(zip(self._terms, parts, strict=True))

    def _each(self, oracle: Callable[..., PyTree], x: PyTree, *others: list[Any]) -> PyTree:
        """oracle(f, part of x, *items), where `others` have an item for each part."""

        def apply(pair: tuple[Function, PyTree], *items: Any) -> PyTree:
            f, part = pair
            if not tree.size(part):  # empty, masked out, or not a variable
                return part
            array = checks.unwrapped(part)
            result = oracle(f, array, *items)
            return result if array is part else jax.tree.map(lambda _: result, part)

        return self._structure.unflatten(map(apply, self._pairs(x), *others))

    def _value(self, x: PyTree) -> Array:
        values = [f._value(checks.unwrapped(part)) for f, part in self._pairs(x) if tree.size(part)]
        return functools.reduce(operator.add, values or [jnp.zeros((), tree.real_dtype(x))])

    def _grad(self, x: PyTree) -> PyTree:
        return self._each(lambda f, v: f._grad(v), x)

    def _prox(self, x: PyTree, alpha: Step) -> PyTree:
        if not isinstance(alpha, Vector):
            return self._each(lambda f, v: f._prox(v, alpha), x)
        steps = [Vector(checks.unwrapped(part)) for _, part in self._pairs(alpha.tree)]
        return self._each(lambda f, v, t: f._prox(v, t), x, steps)

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._each(lambda f, v: f._grad_conj(v), y)

    def _has(self, trait: str) -> bool:
        quantifier = any if trait in INHERITED else all
        return quantifier(f._has(trait) for f in self._terms)


class SeparableSet(Set, Separable):
    pass


class Along(Derived):
    """x ↦ Σ f(s) over the slices s of x that run along an axis.

    `weigh` is None, or a rule such as `Scaled` whose `_c` has a weight for each slice and whose
    `_f` is left open.
    """

    _static: ClassVar = ("_axis",)

    def __init__(self, f: Function, axis: int, weigh: Any = None) -> None:
        self._f, self._axis, self._weigh = f, axis, weigh

    def _weights(self, shape: tuple[int, ...]) -> Array | None:
        if self._weigh is None:
            return None
        weights = self._weigh._c
        sizes = zip(weights.shape[::-1], shape[::-1], strict=False)
        if weights.ndim > len(shape) or any(m not in (1, n) for m, n in sizes):
            raise ValueError(
                f"weights has shape {weights.shape} but the slices along axis {self._axis} have "
                f"the layout {shape}: give a single number, or a weight for each slice"
            )
        return jnp.broadcast_to(weights, shape)

    def _each(self, oracle: Callable[..., Any], x: PyTree, *, to_slices: bool = True) -> PyTree:
        """oracle(weighted f, slice) for every slice."""
        leaves = jax.tree.leaves(x)
        rank = leaves[0].ndim
        if not -rank <= self._axis < rank:
            raise ValueError(f"axis is {self._axis} but x has shape {shapes.of(x)}")
        axis = self._axis % rank
        if len({(v.ndim, v.shape[:axis], v.shape[axis + 1 :]) for v in leaves}) > 1:
            raise ValueError(
                f"x has shape {shapes.of(x)}: its arrays must agree off axis {self._axis}"
            )

        def on_slice(weight: Array | None, part: PyTree) -> PyTree:
            f = self._f if weight is None else self._weigh._replace(_f=self._f, _c=weight)
            return oracle(f, part)

        # Each other axis is mapped where it lies, so that nothing is transposed.
        mapped = on_slice
        for other in reversed(range(rank)):
            if other != axis:
                position = int(other > axis)
                mapped = jax.vmap(mapped, (0, position), position if to_slices else 0)
        return mapped(self._weights(leaves[0].shape[:axis] + leaves[0].shape[axis + 1 :]), x)

    def _value(self, x: PyTree) -> Array:
        return jnp.sum(self._each(lambda f, v: f._value(v), x, to_slices=False))

    def _grad(self, x: PyTree) -> PyTree:
        return self._each(lambda f, v: f._grad(v), x)

    def _prox(self, x: PyTree, alpha: Step) -> PyTree:
        if isinstance(alpha, Vector):
            return self._each(lambda f, pair: f._prox(*pair), (x, alpha))
        return self._each(lambda f, v: f._prox(v, alpha), x)

    def _grad_conj(self, y: PyTree) -> PyTree:
        return self._each(lambda f, v: f._grad_conj(v), y)


class AlongSet(Set, Along):
    pass
