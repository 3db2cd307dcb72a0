"""Checks of a certificate that f(x) + g(Ax) + h(x) has no solution.

A method that diverges offers the last change of its multiplier or of its point (Banjac et al.,
2019). Each check is a backward error, taken entry by entry: the certificate must be exact for an A
whose entries differ from the given ones by little more than rounding. So no choice of units, and no
solution however far away, can pass for the lack of one.

The candidates should be in units that even out A, where a negligible entry can be told by its size.
The `terms` are `ThreeTerms` whose g and h can `pool` sizes over their blocks.
"""

from __future__ import annotations

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import LONG_SUM_ROUNDING, SUM_ROUNDING, finite_or_zero, first_usable
from fomjax._base.tree import Scalar, Vector, ones_like, times
from fomjax._components.probing import term_sizes
from fomjax._components.stopping import certificates
from fomjax._components.three_terms import ThreeTerms
from fomjax._terms.steps import far

PROBES = 4
"""Enough that the terms of a sum are seldom taken for a tenth of what they are."""
NEGLIGIBLE = 0.65
"""An entry of a candidate below this power of ε of the largest is what is left of a transient."""
BEYOND, IN_RANGE = 0.75, 0.9
"""As powers of the largest number: a length that stands for infinity, being past 1e20 even in
float32, and the largest value that may be met on the way."""
NEARER = 1 / 3
"""From this power of 1/ε away, a projection's rounding errors are well within the margin."""
MARGIN = 0.5
"""The inequality that a certificate proves must hold by this power of ε of its terms."""


def cleaned(v: Any) -> Any:
    """With largest entry 1, and without the negligible ones."""
    v = v / first_usable(tree.largest(v), 1)
    return zero_within(v, ones_like(v) * tree.epsilon(v) ** NEGLIGIBLE)


def zero_within(v: Vector, bound: Vector) -> Vector:
    """v, less its entries that are within the bound."""
    return jax.tree.map(lambda entry, most: jnp.where(jnp.abs(entry) <= most, 0, entry), v, bound)


def without_rounding(sums: Any, terms: Any) -> Any:
    """The sums, less those that may be nothing but the rounding of terms of these sizes."""
    return zero_within(sums, terms * (LONG_SUM_ROUNDING * tree.epsilon(sums)))


def _is_rounding(sums: Vector, terms: Vector) -> Array:
    return tree.largest(without_rounding(sums, terms)) == 0


def _spread(term: Any, v: Vector) -> Vector:
    """The size at which a projection that moves by v rounds each entry of a block."""
    return term.pool(jax.tree.map(jnp.abs, v))


def _normal(term: Any, inside: Vector, y: Vector, length: Array) -> tuple[Vector, Array, Array]:
    """The part of y along which the term's domain is bounded, its support there, and its terms.

    Only a projection from afar shows that the domain is bounded, but for a cone its rounding errors
    are as large as `length`. So the support is also read from nearer by, and the larger counts.
    """
    eps = tree.epsilon(y)
    reaches = length * jnp.array([1 / eps, eps**-NEARER], length.dtype)
    ends = lax.map(lambda reach: term.into_domain(inside + reach * y), reaches)
    furthest, nearer = (jax.tree.map(operator.itemgetter(i), ends) for i in (0, 1))
    normal = (inside + reaches[0] * y - furthest) / reaches[0]
    normal = zero_within(normal, jax.tree.map(jnp.abs, y) * (SUM_ROUNDING * eps))
    support = jnp.maximum(*tree.inner_products((normal, furthest), (normal, nearer)))
    return normal, support, tree.absolute_inner(normal, furthest)


def infeasibility(terms: Any, x: Vector, z: Vector, y: Vector) -> tuple[Array, Vector]:
    """Whether a y near this one has ⟨y, Ax − z⟩ > 0 on the domains of h and g, and that y.

    x and z are points of those domains, as near each other as the method has come.
    """
    A, length = terms.A, first_usable(tree.largest((x, z)), 1)
    y, of_g, g_size = _normal(terms.g, z, cleaned(y), length)
    slope, sizes = -A.adjoint(y), term_sizes(A.adjoint, y, PROBES)
    normal, of_h, h_size = _normal(terms.h, x, without_rounding(slope, sizes), length)
    size = g_size + h_size + tree.absolute_inner(sizes, x)
    separates = of_g + of_h < -(tree.epsilon(y) ** MARGIN) * size
    return separates & _is_rounding(slope - normal, sizes + _spread(terms.h, normal)), y


def _recession(term: Any, inside: Vector, d: Vector) -> tuple[Vector, Array, Array]:
    """The part of d along which the term's domain is unbounded, the slope there, and its terms.

    The slope is taken twice, far out, and a term that levels off is charged the difference.
    """
    most = float(jnp.finfo(tree.real_dtype(d)).max)
    mixed, start = times(d, noise_like(ones_like(d))), term.value(inside)

    def go(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Vector, Array]]:
        k, reach = carry  # the first pass finds how far the values stay in range
        way = jax.tree.map(lambda d, m: lax.select_n(k, d, d, d / 2, m, -m), d, mixed)
        end = term.into_domain(inside + reach * way)
        rise = (term.value(end) - start) / reach
        furthest = jnp.clip(most**IN_RANGE / jnp.abs(rise), reach, most**BEYOND)
        return (k + 1, jnp.where(k == 0, furthest, reach)), ((end - inside) / reach, rise)

    ways, rises = control.scan(go, (jnp.int32(0), jnp.full_like(start, far(d))), 5)[1]
    _, whole, halfway, *_ = rises
    slope = 2 * (whole - halfway) + jnp.abs(whole - 2 * halfway)
    return jax.tree.map(lambda way: way[1], ways), slope, jnp.abs(finite_or_zero(rises[1:])).max()


def _smooth_recession(terms: ThreeTerms, x: Vector, d: Vector) -> tuple[Scalar, Scalar]:
    """The slope of f far along d, and its terms. A curvature that is rounding counts as none."""
    if terms.f is None:
        return 0.0, 0.0
    gradient, reach = terms.gradient(x), jnp.maximum(far(d), tree.largest(x) / tree.epsilon(d))
    turn = lambda d: terms.gradient(x + reach * d) - gradient
    change, sizes = turn(d), jax.tree.map(finite_or_zero, term_sizes(turn, d, PROBES))
    rise = jnp.abs(tree.inner(change, d)) + tree.epsilon(d) * tree.absolute_inner(change, d)
    slope = tree.inner(gradient, d) + jnp.where(_is_rounding(change, sizes), 0, rise)
    return slope, tree.absolute_inner(gradient, d)


def is_feasible(terms: ThreeTerms, x: Vector) -> Array:
    """Whether an x in the domain of h has Ax in that of g, nearly."""
    Ax = terms.A.forward(x)
    violation = certificates.row_violation(terms.A.forward, x, Ax, terms.g.into_domain(Ax))
    return violation <= tree.epsilon(x) ** NEGLIGIBLE


def is_descent_ray(terms: Any, x: Vector, d: Vector) -> Array:
    """Whether the objective falls without bound along a direction near d, from any feasible point.

    x is any point of moderate size at which f is finite.
    """
    A, d, eps = terms.A, cleaned(d), tree.epsilon(d)
    z = terms.g.into_domain(A.forward(x))
    d, of_h, h_size = _recession(terms.h, terms.h.into_domain(x), d)
    d = zero_within(d, ones_like(d) * eps**NEGLIGIBLE)
    sizes = term_sizes(A.forward, d, PROBES)
    image = without_rounding(A.forward(d), sizes)
    allowed, of_g, g_size = _recession(terms.g, z, image)
    of_f, f_size = _smooth_recession(terms, x, d)
    slope = of_f + of_g + of_h
    falls = (slope < -(eps**MARGIN) * (f_size + g_size + h_size)) & jnp.isfinite(slope)
    if terms.f is not None:
        # A sum of squares may be flat to rounding, and yet its values show that it is bounded.
        value = lambda x: terms.f.value(terms.f.at(x))
        here = value(x)
        step = SUM_ROUNDING * (jnp.abs(here) + tree.largest(x) * f_size) / -slope
        falls &= value(x + step * d) - here <= step * (of_f - slope / 2)
    return falls & _is_rounding(image - allowed, sizes + _spread(terms.g, image))
