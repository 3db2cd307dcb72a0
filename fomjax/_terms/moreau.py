"""Conjugates whose prox comes from Moreau's identity, y = prox_{αf*}(y) + α·prox_{f/α}(y/α)."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Vector
from fomjax._operators.common.pieces import settle, tolerance
from fomjax._terms import steps
from fomjax._terms.calculus import Derived
from fomjax._terms.function import Function
from fomjax._terms.set import Set
from fomjax._terms.steps import Step


def least_step(y: PyTree, *, entrywise: bool = False) -> Step:
    """A step that is 0 to working precision, and by which y can still be divided."""
    far, y = steps.far(y), lax.stop_gradient(y)
    sizes = Vector(jax.tree.map(jnp.abs, y)) if entrywise else tree.largest(y)
    return jax.tree.map(lambda size: jnp.maximum(size, far**-0.5) / far, sizes)


class Moreau(Derived):
    """f*, for any convex f.

    Args:
        f: The function, with a prox or a `grad_conj`.
        known: A function whose value is that of f* on its domain.
        domain: The closure of that domain, as a set, or as zero if it is the whole space.
    """

    def __init__(
        self, f: Function, known: Function | None = None, domain: Function | None = None
    ) -> None:
        self._f, self._known, self._domain = f, known, domain

    def _closed_form(self) -> Function:
        if self._known is None:
            raise TypeError(
                f"the value of the conjugate of {self._f!r} is not known in closed form, only its "
                "prox: give a solver Function(value, prox=f.conjugate().prox) with a value of "
                "your own"
            )
        return self._known

    def _value(self, y: PyTree) -> Array:
        if self._known is None and self._f._has("grad_conj"):
            x = self._f._grad_conj(y)
            return tree.inner(y, x) - self._f._value(x)
        value = self._closed_form()._value(y)
        return value if self._domain is None else value + self._domain._value(y)

    def _grad(self, y: PyTree) -> PyTree:
        return self._f._grad_conj(y) if self._f._has("grad_conj") else self._closed_form()._grad(y)

    def _grad_conj(self, x: PyTree) -> PyTree:
        return self._f._grad(x)

    def _prox(self, y: PyTree, alpha: Step) -> PyTree:
        least = least_step(y, entrywise=self._has("entrywise"))
        step = steps.combine(lambda t, least: jnp.where(t < least, least, t), alpha, least)
        p = self._f._prox(steps.each(_divide, step, y), jax.tree.map(_divide, step))
        if self._domain is not None:  # which mends the rounding, and is all there is to do at 0
            u = self._domain._prox(steps.each(lambda t, v, p: v - t * p, alpha, y, p), 0.0)
            if not self._f._has("smooth"):
                return u
            # It is also ∇f(p), which does not cancel. The entries here have curvature 1 at most.
            return steps.each(lambda t, u, g: jnp.where(t < 1, u, g), alpha, u, self._f._grad(p))

        # Where f* is finite p stays bounded as α → 0, and the result is y − αp. Across the edge
        # of its domain p grows as 1/α, and the least step gives the limit of the product.
        lost = steps.far(y) * tree.epsilon(y)  # up to here, the least step times p is below εy
        limit = steps.each(lambda t, v, p: v - t * p, step, y, p)
        pick = lambda t, v, p, limit: jnp.where(jnp.abs(p) > lost, limit, v - t * p)
        return steps.each(pick, alpha, y, p, limit)

    def _has(self, trait: str) -> bool:
        if trait == "smooth":
            return self._f._has("grad_conj") or (
                self._known is not None and self._known._has(trait)
            )
        if trait == "set":
            if self._domain is not None:
                return self._domain._has(trait)
            return self._known is None and not self._f._has("grad_conj")
        if trait == "grad_conj":
            return self._f._has("smooth")
        return trait in ("prox", "entrywise") and self._f._has(trait)


def _divide(step: Array, v: PyTree = 1.0) -> Array:
    """v/step, with no 1/step² in its derivative, which would overflow."""
    inverse = lax.stop_gradient(1 / step)  # XLA would merge two divisions, and underflow
    return v * inverse / (step * inverse)


class Polar(Set, Derived):
    """f*, for an f that is positively homogeneous: the set ∂f(0).

    That is the dual ball of a norm, and the polar of a cone. prox_f(y) is the way from it to y.
    """

    def __init__(self, f: Function) -> None:
        self._f = f

    def _value(self, y: PyTree) -> Array:
        f, y = checks.frozen(self._f), lax.stop_gradient(y)
        distance, dtype = tree.norm(f._prox(y, 1.0)), tree.real_dtype(y)
        underflow = jnp.finfo(dtype).tiny / tree.epsilon(y)
        inside = distance - tolerance(y) * tree.norm(y) <= underflow
        return jnp.where(inside, 0, jnp.inf).astype(dtype)

    def _grad(self, y: PyTree) -> PyTree:
        return tree.zeros_like(y)

    def _prox(self, y: PyTree, alpha: Step) -> PyTree:
        return settle(lambda y, f: (Vector(y) - Vector(f._prox(y, 1.0))).tree, y, self._f)
