"""Bounds on F(x) − F*, from a point and its multipliers alone.

With multipliers for its linear maps, and its smooth terms replaced by their tangents, a convex
problem falls apart into pieces min h(u) + ⟨slope, u⟩, one for each proximable term. Their minima
add up to at most F*. Each is bounded here with one prox, on the assumption that the solution is no
further from the point than the point is from 0. The method's step length does not enter, so neither
a collapsed step nor its rounding errors can pass for optimality.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import ROUNDING, divide, finite_or_zero, first_usable, ratio
from fomjax._base.tree import Map, Scalar, Vector, ones_like, over, times
from fomjax._components.scaling import norm_in, prox_in, weights
from fomjax._components.stopping.scales import PROBE_SHARE
from fomjax._engine.accuracy import Certificate
from fomjax._oracles.proximable import Proximable, negligible_step

TIGHT, MAX_SEARCHES = 1e-3, 256
"""A bound is refined until it is this share of the objective, by at most so many line searches."""
NEARBY = 16
"""Random changes to n terms add up to 1/√n of their sum. This factor makes up for most of that."""
VANISHING_ROW = 1e-3
"""The share of the mean row's terms that stands in for those of a constraint, where they vanish."""


def nearby(x: Vector, seed: Array) -> Vector:
    """A random point at a share of x's largest entry from it. It keeps x ≥ 0 in its orthant."""
    return x + jax.tree.map(jnp.abs, noise_like(x, seed)) * (tree.largest(x) * PROBE_SHARE)


def linearised_gap(
    h: Any, x: Vector, slope: Vector, value: Array, scales: Vector | None = None
) -> Array:
    """How far h + ⟨slope, ·⟩ can fall from an x in its domain, where the objective has this value.

    At p = prox_{th}(x − t·slope), r = (x − p)/t is a subgradient. So the fall is at most that from
    x to p, plus ‖r‖‖x‖. The step t is ‖x‖² over the size of the objective's terms, so that rounding
    x costs no more than rounding those does.

    Along a short column the solution may be far further off than ‖x‖. A method that has not scaled
    its columns gives their `scales`, and ‖r‖‖x‖ is then taken in those too.
    """
    return _long_step(h, x, slope, value, scales, None)[0]


def _long_step(
    h: Any, x: Vector, slope: Vector, value: Array, scales: Vector | None, metric: Vector | None
) -> tuple[Array, Vector, Array]:
    """The bound, p, and ‖x − p‖²/t."""
    eps, weight = tree.epsilon(x), weights(metric)
    peak = first_usable(tree.largest(times(x, weight)), 1)  # which keeps the squares in range
    scaled = lambda v: times(v, weight) * (1 / peak)
    moduli = tuple(jax.tree.map(jnp.abs, v) for v in (x, slope))
    square, linear = tree.inner_products((scaled(x), scaled(x)), moduli)
    radius, size = peak * jnp.sqrt(square), jnp.abs(value) + linear
    t = jnp.minimum(divide(radius, size) * radius, eps * jnp.finfo(size.dtype).max)
    t = first_usable(t, negligible_step(x))

    p = prox_in(h, x, slope, t, metric)
    square, descent = tree.inner_products((scaled(x - p), scaled(x - p)), (slope, x - p))
    fall, step_norm = h.value(x) - h.value(p) + descent, peak * jnp.sqrt(square)
    beyond = (step_norm + jnp.where(size > 0, eps * radius, 0)) / t * radius
    if scales is not None:
        r = over(x - p, metric) / t
        beyond = jnp.maximum(beyond, tree.norm(times(r, scales)) * tree.norm(over(x, scales)))
    return jnp.abs(fall) + beyond, p, step_norm / t * step_norm


class _Tangent(NamedTuple):
    """A tangent's slope, the search that led to it, the gain of all, and the best bound."""

    slope: Vector
    direction: Vector
    rate: Array
    gain: Array
    gap: Array
    searches: Array


def smooth_gap(
    f: Any, h: Any, point: Any, value: Array, scales: Vector | None, metric: Vector | None
) -> Array:
    """`linearised_gap` for the tangent of a smooth term f at a point, in the metric of the steps.

    Rounding x to float32 leaves a slope along the stiff directions that is large and worth nothing.
    So there the tangent is moved by conjugate gradients, to points that are never rounded.
    """
    x, slope = point.x, f.gradient(point)[0]
    if tree.real_dtype(x) == jnp.float64:
        return _long_step(h, x, slope, value, scales, metric)[0]
    radius, goal = norm_in(x, metric), TIGHT * jnp.abs(value)

    def search(k: _Tangent) -> _Tangent:
        gap, p, rate = _long_step(h, x, k.slope, value, scales, metric)
        direction = p - x + rate / k.rate * k.direction
        longest = radius / norm_in(direction, metric)
        probe = f.difference_step * longest
        change = (f.gradient(f.at(x + probe * direction))[0] - slope) / probe
        share = jnp.minimum(rate / jnp.maximum(tree.inner(change, direction), 0), longest)
        bounds = k.gain + share * rate, jnp.fmin(k.gap, k.gain + gap)
        return _Tangent(k.slope + share * change, direction, rate, *bounds, k.searches + 1)

    def is_loose(k: _Tangent) -> Array:
        return (k.searches == 0) | ((k.gap > goal) & (k.gain < goal) & (k.searches < MAX_SEARCHES))

    unknown = jnp.full_like(value, jnp.inf)
    start = _Tangent(slope, tree.zeros_like(x), unknown, 0 * value, unknown, jnp.int32(0))
    return control.while_loop(is_loose, search, start).gap


def split_gap(g: Any, image: Vector, y: Vector, value: Array) -> tuple[Array, Vector]:
    """The part of the gap that is due to g(image), with the dual y; and the nearest feasible z.

    It also covers how far the value of an infeasible point may lie below the optimum.
    """
    z = g.into_domain(image)
    drift = ROUNDING * negligible_step(z) * tree.largest(y)  # of a feasible point, in that prox
    z = jax.tree.map(lambda a, b: jnp.where(jnp.abs(a - b) <= drift, a, b), image, z)
    return linearised_gap(g, z, -y, value) + tree.absolute_inner(y, image - z), z


def random_signs(x: Vector) -> Vector:
    """x with its entries' signs drawn afresh, so that sums over them do not cancel."""
    return jax.tree.map(lambda v, draw: v * jnp.sign(draw.real), x, noise_like(x))


def row_violation(forward: Map, x: Vector, image: Vector, z: Vector) -> Array:
    """The worst |Ax − z|ᵢ over Σⱼ|aᵢⱼxⱼ| + |zᵢ|, with that sum estimated from below."""
    size = lambda a, b, c: jnp.maximum(jnp.abs(a), jnp.abs(b)) + jnp.abs(c)
    rows = jax.tree.map(size, image, forward(random_signs(x)), z)
    least = VANISHING_ROW * tree.total(rows) / max(tree.size(rows), 1)
    share = lambda miss, row: ratio(jnp.abs(miss), jnp.maximum(row, least))
    return tree.largest(jax.tree.map(share, image - z, rows))


def excess(constraints: Callable[[Vector], Array], x: Vector) -> Array:
    """`row_violation` for constraints(x) ≤ 0, as if they were affine."""
    values, at_origin = constraints(x), finite_or_zero(constraints(0 * x))
    forward = lambda x: Vector(finite_or_zero(constraints(x)) - at_origin)
    nearest = Vector(jnp.minimum(values, 0) - at_origin)
    return row_violation(forward, x, Vector(values - at_origin), nearest)


def certificate(
    value: Array,
    gap: Array,
    x: Vector,
    terms: Callable[[Vector], Sequence[Scalar]],
    pairs: Sequence[tuple[Vector, Vector]],
    *,
    domain: Proximable | None = None,
    vanished: Scalar = False,
    value_scale: Scalar = 0.0,
    violation: Scalar = 0.0,
) -> Certificate:
    """A gap, with the sizes that it is held against where F is near 0.

    The data are the objective's `terms` at 0 or, where those vanish, at x with random signs. What
    cancels is Σ|point||slope| over the `pairs`, but no more than the terms come to at a point near
    x in the `domain`: multipliers that are not unique can be of any size. At a kink they can also
    be too small, and there the rise of F under a slight change of x counts.

    If x has `vanished`, so have its terms and those of the constraints, and `value_scale` counts.
    """

    def sizes() -> tuple[Array, Array]:
        change, slight = times(x, noise_like(ones_like(x))), ROUNDING * tree.epsilon(x) ** 0.5
        near = x + change / 2 if domain is None else domain.into_domain(x + change / 2)
        probes = tree.zeros_like(x), random_signs(x), near, x + slight * change, x

        def evaluate(k: Array) -> tuple[Array, tuple[Scalar, Scalar]]:
            values = terms(jax.tree.map(lambda *choices: lax.select_n(k, *choices), *probes))
            return k + 1, (sum(jnp.abs(finite_or_zero(value)) for value in values), sum(values))

        _, (magnitudes, sums) = control.scan(evaluate, jnp.int32(0), len(probes))
        (at_zero, at_signs, at_near, _, _), (*_, changed, here) = magnitudes, sums
        linear = sum(tree.absolute_inner(*pair) for pair in pairs)
        rise = finite_or_zero(jnp.abs(changed - here)) / slight
        cancelled = jnp.maximum(jnp.minimum(linear, NEARBY * at_near), jnp.minimum(rise, at_zero))
        return first_usable(at_zero, at_signs + jnp.where(vanished, value_scale, 0)), cancelled

    return Certificate(value, gap, sizes, jnp.where(vanished, 0, violation))
