"""Sets, which are functions that can also project and test membership."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, tree, variables
from fomjax._base.control import full_precision
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import settle
from fomjax._terms.calculus import Composed, Scaled, Shifted
from fomjax._terms.function import Entry, Function, Recipe


class Set(Function):
    """A closed convex set, as its indicator function: 0 on the set and ∞ elsewhere.

    Its prox is the projection. `s.shift(b)` is the set moved by b, and `c * s` is the same set.
    """

    @full_precision()
    def project(self, x: PyTree) -> PyTree:
        """The point of the set that is nearest to x."""
        with (parts := variables.split(x, "x")).in_use() as x:
            return parts.join(self._prox(x, 1.0))

    @full_precision()
    def contains(self, x: PyTree, tol: Scalar | None = None) -> Array:
        """Whether x is in the set.

        Args:
            x: The point.
            tol: The distance from the set that is allowed, relative to ‖x‖. By default only
                rounding is allowed for, as in the set's value.
        """
        with variables.split(x, "x").in_use() as x:
            if tol is None:
                return self._value(x) == 0
            distance = tree.norm((Vector(x) - Vector(self._prox(x, 1.0))).tree)
        return (distance <= inputs.amount(tol, "tol") * tree.norm(x)) & (distance < jnp.inf)

    def shift(self, b: PyTree) -> Set:
        """The set moved by b."""
        return ShiftedSet(self, b)

    def __mul__(self, c: Scalar) -> Set:
        return ScaledSet(self, c)

    def _has(self, trait: str) -> bool:
        if trait in ("nonconvex", "entrywise"):
            return super()._has(trait)
        return trait in ("prox", "set")


class SetEntry(Set, Entry):
    """A catalogue set."""

    def __repr__(self) -> str:
        return f"<Set {self._recipe.name}>"


class ShiftedSet(Set, Shifted):
    pass


class ScaledSet(Set, Scaled):
    pass


class ComposedSet(Set, Composed):
    """{x: Ax is in the set}, for a tight A."""

    def _trusting_prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        return settle(lambda x, moved: Composed._trusting_prox(moved, x, 1.0), x, self)


def set_recipe(
    name: str, holds: Callable[..., Any], project: Callable[..., PyTree], **traits: Any
) -> Recipe:
    """The recipe of a set. Both functions take the point and then the set's parameters."""

    def value(x: PyTree, *parameters: PyTree, **options: Any) -> Array:
        frozen = checks.frozen(parameters)
        inside = holds(lax.stop_gradient(x), *frozen, **options)
        return jnp.where(inside, 0, jnp.inf).astype(tree.real_dtype(x))

    def prox(x: PyTree, *parameters_and_alpha: PyTree, **options: Any) -> PyTree:
        return project(x, *parameters_and_alpha[:-1], **options)

    return Recipe(name, value, prox, grad=lambda x, *_, **__: tree.zeros_like(x), **traits)
