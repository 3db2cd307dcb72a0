"""Sums of functions."""

from __future__ import annotations

from jax import Array

from fomjax._base.tree import PyTree, Vector
from fomjax._terms.function import INHERITED, Function


class Sum(Function):
    """x ↦ f(x) + h(x)."""

    def __init__(self, f: Function, h: Function) -> None:
        self._f, self._h = f, h

    def _value(self, x: PyTree) -> Array:
        return self._f._value(x) + self._h._value(x)

    def _grad(self, x: PyTree) -> PyTree:
        return (Vector(self._f._grad(x)) + Vector(self._h._grad(x))).tree

    def _has(self, trait: str) -> bool:
        if trait in ("smooth", "entrywise"):
            return self._f._has(trait) and self._h._has(trait)
        return trait in INHERITED and (self._f._has(trait) or self._h._has(trait))
