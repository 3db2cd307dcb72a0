"""Sums of functions, and the prox of a sum where it is known exactly.

What a sum keeps depends on the structure and shapes of its terms alone, so it is the same under
`jit`. Each rule applies one prox after another (Yu 2013, "On decomposing the proximal map").
"""

from __future__ import annotations

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators.common.pieces import tolerance
from fomjax._terms import steps
from fomjax._terms.calculus import Scaled, Shifted, Tilted
from fomjax._terms.function import INHERITED, ZERO, Entry, Function
from fomjax._terms.separable import Along, Separable
from fomjax._terms.steps import Step


class Pair(Function):
    """x ↦ f(x) + h(x). Subclasses say what its prox is."""

    def __init__(self, f: Function, h: Function) -> None:
        self._f, self._h = f, h

    def _value(self, x: PyTree) -> Array:
        return self._f._value(x) + self._h._value(x)

    def _grad(self, x: PyTree) -> PyTree:
        return (Vector(self._f._grad(x)) + Vector(self._h._grad(x))).tree

    def _has(self, trait: str) -> bool:
        if trait in INHERITED:
            return self._f._has(trait) or self._h._has(trait)
        shared = trait in ("prox", "smooth", "entrywise")
        return shared and self._f._has(trait) and self._h._has(trait)


class Sum(Pair):
    """A sum as it was written."""

    def _merged(self) -> Function | None:
        """The same function, arranged so that it has a prox, or None if no rule gives one."""
        return _merge(summands(self))

    def _prox(self, x: PyTree, alpha: Step) -> PyTree:
        merged = self._merged()
        assert merged is not None
        return merged._prox(x, alpha)

    def _grad_conj(self, y: PyTree) -> PyTree:
        merged = self._merged()
        assert merged is not None
        rest, quadratic = _peel(merged)
        return merged._grad_conj(y) if quadratic is None else _minimiser(rest, quadratic, y)

    def _has(self, trait: str) -> bool:
        if trait not in ("prox", "grad_conj"):
            return super()._has(trait)
        merged = self._merged()
        return merged is not None and (trait == "prox" or _has_minimiser(merged))


class InTurn(Pair):
    """A sum whose prox is that of f, followed by that of h."""

    def _prox(self, x: PyTree, alpha: Step) -> PyTree:
        return self._h._prox(self._f._prox(x, alpha), alpha)


class Clipped(InTurn):
    """A convex entrywise f plus a box h. On a line, the constrained minimiser is the nearest."""

    def _prox(self, x: PyTree, alpha: Step) -> PyTree:
        result = super()._prox(x, alpha)
        if not (self._f._has("set") or self._f._has("barrier")):
            return result
        meet = checks.compute(_domains_meet, *checks.frozen((self._f, self._h)), _zeros(x))
        message = "the sum is infinite everywhere: its box misses the domain of its other terms"
        return checks.nan_unless(checks.require_flag(meet, message), result)


class Damped(Pair):
    """f plus a quadratic h of curvature w, whose prox is prox_{αf/(1 + αw)} after prox_{αh}."""

    def _prox(self, x: PyTree, alpha: Step) -> PyTree:
        shorter = steps.combine(lambda t, w: t / (1 + t * w), alpha, _curvature(self._h, x))
        return self._f._prox(self._h._prox(x, alpha), shorter)


def summands(f: Function) -> list[Function]:
    """The terms of a sum in order, with its factors handed down and its tilts as terms."""
    if isinstance(f, Sum):
        return summands(f._f) + summands(f._h)
    if isinstance(f, Scaled):
        return [f._replace(_f=term) for term in summands(f._f)]
    if isinstance(f, Tilted):
        return [*summands(f._f), f._replace(_f=Entry(ZERO))]
    return [f]


def _merge(terms: list[Function]) -> Function | None:
    if len(terms) == 1:
        return terms[0] if terms[0]._has("prox") else None
    if (by_parts := _part_by_part(terms)) is not None and by_parts._has("prox"):
        return by_parts
    for fits, rule, allows in _RULES:
        for place in reversed(range(len(terms))):
            if fits(terms[place]):
                rest = _merge(terms[:place] + terms[place + 1 :])
                return rule(rest, terms[place]) if rest is not None and allows(rest) else None
    return _with_l1(terms)


def _with_l1(terms: list[Function]) -> Function | None:
    """The sparse group lasso (Simon et al. 2013) and the fused lasso (Friedman et al. 2007)."""
    is_l1 = lambda f: _is_made_of(f, {"l1"})
    l1, others = [f for f in terms if is_l1(f)], [f for f in terms if not is_l1(f)]
    if len(others) > 1:
        return None
    if all(_is_made_of(f, {"euclidean_norm", "group_l1", "l1"}) for f in others):
        return functools.reduce(InTurn, l1 + others)
    if _is_made_of(others[0], {"total_variation_1d"}) and all(map(_has_one_weight, l1)):
        return functools.reduce(InTurn, others + l1)
    return None


def _part_by_part(terms: list[Function]) -> Function | None:
    """One separable function, if all the terms are separable over the same parts."""

    def opened(f: Function) -> Separable | None:
        if isinstance(f, Scaled) and (inner := opened(f._f)) is not None:
            return Separable([f._replace(_f=part) for part in inner._terms], inner._structure)
        return f if isinstance(f, Separable) else None

    found = [f for f in map(opened, terms) if f is not None]
    if len(found) < len(terms) or len({f._structure for f in found}) > 1:
        return None
    columns = zip(*(f._terms for f in found), strict=True)
    return Separable([functools.reduce(Sum, column) for column in columns], found[0]._structure)


def _is_made_of(f: Function, names: set[str], also: tuple[type, ...] = ()) -> bool:
    """Whether f is only these entries and zero: scaled, over parts or slices, or under `also`."""
    if isinstance(f, Entry):
        return f._recipe is ZERO or f._recipe.name in names
    if not isinstance(f, (Scaled, Along, Separable, *also)):
        return False
    return all(_is_made_of(part, names, also) for part in _parts(f))


def _parts(f: Any) -> list[Function]:
    if isinstance(f, Separable):
        return f._terms
    return [f._f, f._h] if isinstance(f, Pair) else [f._f]


def _is_quadratic(f: Function) -> bool:
    """Whether f is a sum of one parabola or line for each entry."""
    return _is_made_of(f, {"squared_distance"}, (Shifted, Tilted, Pair))


def _has_one_weight(f: Function) -> bool:
    """Whether an `l1` or a quadratic weighs all entries alike, whatever its parameters are."""
    if isinstance(f, Entry):
        return f._recipe is ZERO or tree.size(f._parameters[-1]) == 1
    if isinstance(f, Separable) or (isinstance(f, Along) and f._weigh is not None):
        return False
    return all(map(_has_one_weight, _parts(f)))


_RULES = (
    (lambda h: _is_quadratic(h) and _has_one_weight(h), Damped, lambda f: True),
    (_is_quadratic, Damped, lambda f: f._has("entrywise")),
    (
        lambda h: _is_made_of(h, {"box", "nonnegative"}, (Shifted,)),
        Clipped,
        lambda f: f._has("entrywise") and not f._has("nonconvex"),
    ),
)
"""A kind of term that can be taken off a sum, the rule for it, and what the rest must be."""


def _zeros(x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), x)


def _domains_meet(f: Function, box: Function, zeros: PyTree) -> Array:
    """Whether the box moves neither end of the domain of f outward."""
    flags = []
    for side in (-1, 1):
        ends = f._prox(
            jax.tree.map(functools.partial(jnp.add, side * steps.far(zeros)), zeros), 0.0
        )
        for end, moved in zip(*map(jax.tree.leaves, (ends, box._prox(ends, 0.0))), strict=True):
            flags.append(~jnp.any(side * (moved - end) > tolerance(zeros) * jnp.abs(end)))
    return functools.reduce(operator.and_, flags)


def _one_weight(f: Function) -> Scalar:
    if isinstance(f, Entry):
        return 0.0 if f._recipe is ZERO else jax.tree.leaves(f._parameters[-1])[0].reshape(())
    total = functools.reduce(operator.add, map(_one_weight, _parts(f)))
    return f._c * total if isinstance(f, Scaled) else total


def _curvature(quadratic: Function, x: PyTree) -> Step:
    """The diagonal of the Hessian."""
    if _has_one_weight(quadratic):
        return _one_weight(quadratic)
    ones = jax.tree.map(jnp.ones_like, x)
    return Vector(jax.tree.map(jnp.real, jax.jvp(quadratic._grad, (ones,), (ones,))[1]))


def _peel(f: Function) -> tuple[Function | None, Function | None]:
    """A merged sum as the rest and the sum of its quadratics. Either may be missing."""
    if _is_quadratic(f):
        return None, f
    if not isinstance(f, Damped):
        return f, None
    rest, inner = _peel(f._f)
    return rest, f._h if inner is None else Pair(inner, f._h)


def _has_minimiser(merged: Function) -> bool:
    rest, quadratic = _peel(merged)
    if quadratic is None:
        return merged._has("grad_conj")
    if _is_made_of(quadratic, set(), (Shifted, Tilted, Pair)):  # it is linear
        return False
    # If the rest may curve far more than the quadratic, the formula's slope in w cancels.
    return rest is None or not any(map(rest._has, ("grad_conj", "smooth", "nonconvex")))


def _minimiser(rest: Function | None, quadratic: Function, y: PyTree) -> PyTree:
    """argmin rest(x) + quadratic(x) − ⟨y, x⟩, which is one prox of the rest."""
    w = checks.compute(_curvature, quadratic, _zeros(y))
    slope = (Vector(y) - Vector(quadratic._grad(tree.zeros_like(y)))).tree
    if rest is None:
        message = "grad_conj needs a sum that is strongly convex, with a weight on every entry"
        valid = checks.all_of(
            checks.require(lambda w: w > 0, message, v) for v in jax.tree.leaves(w)
        )
        return checks.nan_unless(valid, steps.each(lambda w, v: v / w, w, slope))
    # With no curvature, the limit is still the minimiser if the rest has one.
    step = jax.tree.map(lambda w: 1 / jnp.where(w == 0, 1 / steps.far(y), w), w)
    return rest._prox(steps.each(operator.mul, step, slope), step)
