"""The convex conjugate f*(y) = sup ⟨x, y⟩ − f(x), carried through the calculus.

Each rule is turned into its dual, so that Moreau's identity is used only on the innermost function.
Outside a shift by b it would lose α·b to rounding. `functions._conjugates` adds the closed forms.
"""

from __future__ import annotations

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._terms.calculus import Composed, Derived, Scaled, Shifted, Tilted
from fomjax._terms.function import Function, nonconvex_entry, require_oracle
from fomjax._terms.moreau import Moreau, Polar
from fomjax._terms.separable import Along, AlongSet, Separable, SeparableSet
from fomjax._terms.set import Set
from fomjax._terms.steps import Step
from fomjax._terms.sums import Sum


def conjugate(f: Function) -> Function:
    if (name := nonconvex_entry(f)) is not None:
        raise TypeError(f"conjugate needs a convex function, but {name} is not convex")
    if isinstance(f, Conjugate):
        return f._primal
    if not f._has("grad_conj"):
        require_oracle(f, "prox", "a function to conjugate")
    dual = dual_form(f)
    return (ConjugateSet if isinstance(dual, Set) else Conjugate)(dual, f)


class Conjugate(Derived):
    """The conjugate `_f` of `_primal`, which it keeps so that f** is f itself."""

    def __init__(self, dual: Function, primal: Function) -> None:
        self._f, self._primal = dual, primal

    def _value(self, y: PyTree) -> Array:
        return self._f._value(y)

    def _grad(self, y: PyTree) -> PyTree:
        return self._f._grad(y)

    def _prox(self, y: PyTree, alpha: Step) -> PyTree:
        return self._f._prox(y, alpha)

    def _grad_conj(self, x: PyTree) -> PyTree:
        return self._f._grad_conj(x)


class ConjugateSet(Set, Conjugate):
    pass


class Perspective(Derived):
    """y ↦ c·f(y/c), which is the conjugate of c·f*.

    At c = 0 it is the indicator of {0} if f* is finite, and otherwise the limit as c → 0.
    """

    _static: ClassVar = ("_is_finite",)

    def __init__(self, f: Function, c: Scalar, is_finite: bool) -> None:
        self._f, self._c, self._is_finite = f, c, is_finite

    def _factors(self, y: PyTree) -> tuple[Scalar, Scalar]:
        """The divisor of the argument, and the factor on the result."""
        c = checks.nan_unless(checks.is_concrete(self._c) or self._c >= 0, self._c)
        divisor = jnp.where(c == 0, tree.epsilon(y) ** 2, c)
        return divisor, c if self._is_finite else divisor

    def _value(self, y: PyTree) -> Array:
        divisor, factor = self._factors(y)
        value = self._f._value((Vector(y) / divisor).tree)
        outside = jnp.where(factor == 0, tree.largest(y) != 0, value == jnp.inf)
        finite = factor * jnp.where(outside | (factor == 0), 0, value)
        return finite + jnp.where(outside, jnp.inf, 0)

    def _grad(self, y: PyTree) -> PyTree:
        return self._f._grad((Vector(y) / self._factors(y)[0]).tree)

    def _prox(self, y: PyTree, alpha: Step) -> PyTree:
        divisor, factor = self._factors(y)
        y, alpha = jax.tree.map(lambda leaf: leaf / divisor, (y, alpha))
        return (Vector(self._f._prox(y, alpha)) * factor).tree

    def _grad_conj(self, x: PyTree) -> PyTree:
        return (Vector(self._f._grad_conj(x)) * self._c).tree


class PerspectiveSet(Set, Perspective):
    pass


@functools.singledispatch
def dual_form(f: Function) -> Function:
    """f*, in terms of the simplest functions that are known to give it."""
    return Moreau(f)


@dual_form.register
def _of_conjugate(f: Conjugate) -> Function:
    return f._primal


def has_edge(f: Function) -> bool:
    """Whether 0·f may still restrict x. A prox from the user may clip, and not say so."""
    is_users = lambda part: type(part) is Function
    return f._has("set") or f._has("barrier") or any(map(is_users, jax.tree.leaves(f, is_users)))


def _perspective(f: Function, c: Scalar) -> Perspective:
    """The conjugate of c·f."""
    if isinstance(f, Set):  # which c does not change, unless it is NaN
        c = checks.compute(lambda c: 1 + 0 * c, c)
    dual, is_finite = dual_form(f), not has_edge(f)
    is_set = isinstance(dual, Set) or (is_finite and checks.is_number(c, 0))
    return (PerspectiveSet if is_set else Perspective)(dual, c, is_finite)


@dual_form.register
def _of_scaled(f: Scaled) -> Function:
    return _perspective(f._f, f._c)


@dual_form.register
def _of_shifted(f: Shifted) -> Function:
    return dual_form(f._f).tilt(f._b)


@dual_form.register
def _of_tilted(f: Tilted) -> Function:
    return dual_form(f._f).shift(f._c)


@dual_form.register
def _of_separable(f: Separable) -> Function:
    terms = [dual_form(term) for term in f._terms]
    is_set = all(isinstance(term, Set) for term in terms)
    return (SeparableSet if is_set else Separable)(terms, f._structure)


@dual_form.register
def _of_along(f: Along) -> Function:
    if f._weigh is None:
        dual, weigh = dual_form(f._f), None
    else:
        whole = _perspective(f._f, f._weigh._c)
        dual, weigh = whole._f, whole._replace(_f=None)
    return (AlongSet if isinstance(dual, Set) else Along)(dual, f._axis, weigh)


@dual_form.register
def _of_sum(f: Sum) -> Function:
    return _by_identity(f, f._f, f._h)


@dual_form.register
def _of_composed(f: Composed) -> Function:
    return _by_identity(f, f._f)


def _by_identity(f: Function, *parts: Function) -> Function:
    """A function is positively homogeneous exactly if its conjugate is a set."""
    return Polar(f) if all(isinstance(dual_form(part), Set) for part in parts) else Moreau(f)
