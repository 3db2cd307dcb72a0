"""Functions that are defined through a prox: the Moreau envelope, and the distance to a set."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import tolerance
from fomjax._terms import steps
from fomjax._terms.calculus import Derived, Scaled, Shifted
from fomjax._terms.conjugate import dual_form
from fomjax._terms.function import Function, require_oracle
from fomjax._terms.moreau import Moreau, Polar
from fomjax._terms.set import Set
from fomjax._terms.steps import Step


class Envelope(Derived):
    """x ↦ min_u f(u) + ‖u − x‖²/(2μ)."""

    def __init__(self, f: Function, mu: Scalar) -> None:
        require_oracle(f, "prox", "a function to smooth")
        is_positive = lambda mu: (mu > 0) & (mu < jnp.inf)
        mu = checks.as_scalar(mu, "mu")
        self._f, self._mu = f, inputs.checked(mu, is_positive, "mu must be positive and finite")

    def _value(self, x: PyTree) -> Array:
        p = self._f._prox(x, self._mu)
        way = Vector(x) - Vector(p)
        penalty = tree.inner(way, way / self._mu) / 2
        return penalty if isinstance(self._f, Set) else self._f._value(p) + penalty

    def _grad(self, x: PyTree) -> PyTree:
        # x − prox(x) is lost in rounding where μ is small beside x. The conjugate's prox is not.
        f, x = _unshifted(self._f, x)
        if not (f._has("set") or f._has("nonconvex")):
            dual, is_indirect = dual_form(f), lambda part: isinstance(part, Moreau | Polar)
            if not any(map(is_indirect, jax.tree.leaves(dual, is_indirect))):
                return dual._prox((Vector(x) / self._mu).tree, 1 / self._mu)
        return ((Vector(x) - Vector(f._prox(x, self._mu))) / self._mu).tree

    def _prox(self, x: PyTree, alpha: Step) -> PyTree:
        mu = self._mu
        p = self._f._prox(x, jax.tree.map(lambda t: t + mu, alpha))
        return steps.each(lambda t, v, p: mu / (t + mu) * v + t / (t + mu) * p, alpha, x, p)

    def _grad_conj(self, y: PyTree) -> PyTree:
        return (Vector(self._f._grad_conj(y)) + Vector(y) * self._mu).tree

    def _has(self, trait: str) -> bool:
        if trait == "smooth":
            return not self._f._has("nonconvex")
        return trait in ("prox", "grad_conj", "entrywise", "nonconvex") and self._f._has(trait)


def _unshifted(f: Function, x: PyTree) -> tuple[Function, PyTree]:
    """f without its shift b, and x − b, which is exact only before both are divided by μ."""
    if isinstance(f, Shifted):
        return _unshifted(f._f, (Vector(x) - f._offset(x)).tree)
    if isinstance(f, Scaled):
        inner, x = _unshifted(f._f, x)
        return f._replace(_f=inner), x
    return f, x


class Distance(Function):
    """x ↦ ‖x − P(x)‖₂, where P projects on a set."""

    def __init__(self, a_set: Set) -> None:
        self._set = a_set

    def _value(self, x: PyTree) -> Array:
        distance = tree.norm((Vector(x) - Vector(self._set._prox(x, 1.0))).tree)
        # In the set, x − P(x) may be rounding error, whose direction is no subgradient.
        is_small = distance <= tolerance(x) * tree.norm(x)
        return jnp.where(
            is_small & (self._set._value(x) == 0), lax.stop_gradient(distance), distance
        )

    def _prox(self, x: PyTree, alpha: Scalar) -> PyTree:
        nearest = self._set._prox(x, 1.0)
        way = Vector(nearest) - Vector(x)
        distance = tree.norm(way.tree)
        arrives = distance < alpha
        direction = way / jnp.where(arrives | (distance == 0), 1, distance)
        return tree.where(arrives, nearest, (Vector(x) + direction * alpha).tree)

    def _has(self, trait: str) -> bool:
        return trait == "prox" or (trait == "nonconvex" and self._set._has(trait))
