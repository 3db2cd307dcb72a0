"""The values and proxes of conjugates that are not themselves entries of the catalogue."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes, tree
from fomjax._base.scalars import divide
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import clip, modulus, phase, soft_threshold, tolerance
from fomjax._operators.groups import Groups


def _clip_modulus(v: Array, bound: Array) -> Array:
    if not jnp.iscomplexobj(v):
        return clip(v, -bound, bound)
    return jnp.where((jnp.abs(v) <= bound) & (bound > 0), v, bound * phase(v))


def onto_linf_ball(y: PyTree, bounds: PyTree) -> PyTree:
    """The projection onto {|yᵢ| ≤ boundᵢ}."""
    return jax.tree.map(_clip_modulus, y, shapes.fit(bounds, y, "weights"))


def in_linf_ball(y: PyTree, bounds: PyTree) -> Array:
    holds = lambda v, bound: jnp.all(jnp.abs(v) <= bound * (1 + tolerance(y)))
    return checks.all_of(jax.tree.leaves(jax.tree.map(holds, y, shapes.fit(bounds, y, "weights"))))


def onto_group_balls(y: PyTree, radii: Array, *, groups: Groups) -> PyTree:
    """The projection onto {‖yₖ‖₂ ≤ radiusₖ for each group k}."""
    (flat, restore), index = inputs.vector(y), groups.index(y)
    norms = groups.norms(flat, index)
    inside = (norms <= radii) & (radii > 0)
    factors = jnp.where(inside, 1, radii / jnp.where(inside | (norms == 0), 1, norms))
    return restore(flat * factors[index])


def in_group_balls(y: PyTree, radii: Array, *, groups: Groups) -> Array:
    return jnp.all(groups.norms(inputs.vector(y)[0], groups.index(y)) <= radii * (1 + tolerance(y)))


def _finite(bound: Array) -> Array:
    return jnp.where(jnp.isinf(bound), 0, bound)


def _over_box(y: PyTree, lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    checks.require_real(y, "x")
    return y, shapes.fit(lower, y, "lower"), shapes.fit(upper, y, "upper")


def box_support(y: PyTree, lower: PyTree, upper: PyTree) -> Array:
    """max ⟨x, y⟩ over a box, whose bounds may be infinite."""

    def value(v: Array, low: Array, high: Array) -> Array:
        corner = jnp.where(v > 0, high, jnp.where(v < 0, low, clip(0 * v, low, high)))
        return jnp.where(jnp.isinf(corner), jnp.inf, _finite(corner) * v) + 0 * _finite(low)

    return tree.total(jax.tree.map(value, *_over_box(y, lower, upper)))


def box_support_prox(y: PyTree, lower: PyTree, upper: PyTree, alpha: Scalar) -> PyTree:
    """y minus its projection onto α times the box."""
    times = lambda bound: jnp.where(jnp.isinf(bound), bound, alpha * _finite(bound))

    def prox(v: Array, low: Array, high: Array) -> Array:
        low, high = times(low), times(high) + 0 * _finite(low)
        return jnp.where((low < v) & (v < high), 0, v - jnp.where(v >= high, high, low))

    return jax.tree.map(prox, *_over_box(y, lower, upper))


def elastic_conjugate(y: PyTree, l1: PyTree, l2: PyTree) -> Array:
    """Σ (|yᵢ| − l1ᵢ)₊²/(2·l2ᵢ). Where l2ᵢ = 0, it is the constraint |yᵢ| ≤ l1ᵢ."""

    def value(v: Array, a: Array, b: Array) -> Array:
        excess = soft_threshold(v, a)
        outside = (b == 0) & (modulus(excess) > tolerance(y) * a)
        return jnp.where(outside, jnp.inf, jnp.real(divide(excess, b) * jnp.conj(excess)) / 2)

    return tree.total(jax.tree.map(value, y, shapes.fit(l1, y, "l1"), shapes.fit(l2, y, "weights")))


def elastic_conjugate_prox(y: PyTree, l1: PyTree, l2: PyTree, alpha: Scalar) -> PyTree:
    def prox(v: Array, a: Array, b: Array) -> Array:
        within = _clip_modulus(v, a)
        return within + (v - within) * divide(b, b + alpha)

    return jax.tree.map(prox, y, shapes.fit(l1, y, "l1"), shapes.fit(l2, y, "weights"))
