"""Callables as maps: a user's, which may hold an offset, and those known to be linear."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import jax

from fomjax._base.tree import PyTree
from fomjax._terms.linear import BuiltIn, LinearMap, _is_function, as_linear_map, derived_adjoint


class AffineMap(LinearMap):
    """x ↦ Ax + b, from a bare callable given to `compose`. Its adjoint is that of A.

    A and b can be told apart only once the shape of x is known.
    """


class Trusted(BuiltIn):
    """A callable that is linear by construction, or has been checked."""

    _static: ClassVar = ("_apply",)

    def __init__(self, apply: Callable[[PyTree], PyTree]) -> None:
        self._apply = apply

    def _forward(self, x: PyTree) -> PyTree:
        return self._apply(x)

    def _adjoint(self, y: PyTree, like: PyTree) -> PyTree:
        return derived_adjoint(self._apply, y, like)


def as_inner_map(A: Any, name: str) -> LinearMap:
    """`as_linear_map`, but a bare callable may be affine."""
    is_bare = _is_function(A) and not isinstance(A, LinearMap)
    return AffineMap(A) if is_bare else as_linear_map(A, name)


def holds_affine_map(f: Any) -> bool:
    is_affine = lambda part: isinstance(part, AffineMap)
    return any(map(is_affine, jax.tree.leaves(f, is_affine)))
