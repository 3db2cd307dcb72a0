"""Prox maps that level off the largest entries.

Each function here is the support function of a box section C, so by Moreau's identity its prox is
x minus the projection of x onto αC.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import on_moduli, phase, soft_threshold, with_value
from fomjax._operators.common.threshold import Cut, cut_box, cut_simplex


def _level_off(x: Array, alpha: Scalar, project: Callable[[Array], Cut]) -> tuple[Array, Array]:
    """x − project(α), and whether the cut binds."""
    # At α = 0 the set is a point, which loses the slope in α. A tiny set still has it.
    info = jnp.finfo(jnp.result_type(x, alpha))
    size = jnp.where(alpha == 0, float(info.tiny / info.eps**2), alpha)
    cut = project(size)
    rest = x - cut.point
    levelled = with_value(rest, jnp.where(cut.free, cut.level, rest))  # so that ties are exact
    unmoved = x - alpha * lax.stop_gradient(cut.point / size)
    return jnp.where(alpha == 0, unmoved, levelled), cut.active | (alpha == 0)


@jax.jit
def maximum(x: PyTree, alpha: Scalar) -> PyTree:
    flat, restore = inputs.real_vector(x)
    project = lambda size: cut_simplex(flat, size, equality=True, strict=True)
    return restore(_level_off(flat, alpha, project)[0])


def prox_max(x: PyTree, alpha: Scalar) -> PyTree:
    """The prox of α·max(x₁, …, xₙ): min(x, ν), where the parts above ν sum to α.

    Example:
        >>> print(fom.prox_max([4.0, 3.0, 0.0], 3.0))
        [2. 2. 0.]
    """
    return maximum(inputs.point(x), inputs.step(alpha))


@jax.jit
def linf(x: PyTree, alpha: Scalar) -> PyTree:
    def shrink(m: Array) -> Array:
        project = lambda size: cut_simplex(m, size, equality=False, strict=True)
        levelled, active = _level_off(m, alpha, project)
        return jnp.where(active, levelled, 0)

    flat, restore = inputs.vector(x)
    return restore(on_moduli(shrink, flat))


def prox_linf(x: PyTree, alpha: Scalar) -> PyTree:
    """The prox of α‖x‖∞: x minus its projection onto the ℓ1 ball of radius α.

    Example:
        >>> print(fom.prox_linf([4.0, -3.0, 1.0], 3.0))
        [ 2. -2.  1.]
    """
    return linf(inputs.point(x), inputs.step(alpha))


@jax.jit
def level_largest(x: PyTree, k: Array, alpha: Scalar) -> PyTree:
    flat, restore = inputs.real_vector(x)
    project = lambda size: cut_box(flat, 1.0, k * size, 0.0, size, equality=True, strict=True)
    return restore(_level_off(flat, alpha, project)[0])


def sum_k_largest(x: PyTree, k: Array, alpha: Scalar) -> PyTree:
    return level_largest(x, inputs.rank_within(k, tree.size(x), "entries"), alpha)


def prox_sum_k_largest(x: PyTree, k: Scalar, alpha: Scalar) -> PyTree:
    """The prox of α times the sum of the k largest entries.

    It is x minus its projection onto {Σyᵢ = kα, 0 ≤ y ≤ α}.

    Example:
        >>> print(fom.prox_sum_k_largest([9.0, 3.0, 2.0], 2, 2.0))
        [7.  1.5 1.5]
    """
    return sum_k_largest(inputs.point(x), inputs.rank(k), inputs.step(alpha))


@jax.jit
def level_largest_moduli(x: PyTree, k: Array, alpha: Scalar) -> PyTree:
    def shrink(m: Array) -> Array:
        project = lambda size: cut_box(m, 1.0, k * size, 0.0, size, equality=False, strict=True)
        levelled, active = _level_off(m, alpha, project)
        return jnp.where(active, levelled, soft_threshold(m, alpha))

    flat, restore = inputs.vector(x)
    return restore(on_moduli(shrink, flat))


def sum_k_largest_abs(x: PyTree, k: Array, alpha: Scalar) -> PyTree:
    return level_largest_moduli(x, inputs.rank_within(k, tree.size(x), "entries"), alpha)


def prox_sum_k_largest_abs(x: PyTree, k: Scalar, alpha: Scalar) -> PyTree:
    """The prox of α times the sum of the k largest |xᵢ|.

    It is x minus its projection onto {‖y‖₁ ≤ kα, ‖y‖∞ ≤ α}.

    Example:
        >>> print(fom.prox_sum_k_largest_abs([-9.0, 3.0, -2.0], 2, 2.0))
        [-7.   1.5 -1.5]
    """
    return sum_k_largest_abs(inputs.point(x), inputs.rank(k), inputs.step(alpha))


@jax.jit
def l1_squared(x: PyTree, alpha: Scalar) -> PyTree:
    def shrink(m: Array) -> Array:
        # The threshold t solves t = 2α·Σ(mᵢ − t)₊. One more coordinate, which starts at 0 and has
        # no bounds, turns that into a section through the origin.
        root = jnp.sqrt(2 * jnp.where(alpha == 0, 1, alpha))
        normal = jnp.append(root * jnp.ones_like(m), 1)
        lower = jnp.append(jnp.zeros_like(m), -jnp.inf)
        shrunk = cut_box(jnp.append(m, 0), normal, 0.0, lower, jnp.inf, equality=True).point[:-1]
        level = 2 * alpha * jnp.sum(m) * (1 - 2 * alpha * jnp.sum(m != 0).astype(m.dtype))
        unmoved = m - jnp.where(alpha == 0, level, 0) * phase(m)
        return jnp.where(alpha == 0, unmoved, shrunk)

    flat, restore = inputs.vector(x)
    return restore(on_moduli(shrink, flat))


def prox_l1_squared(x: PyTree, alpha: Scalar) -> PyTree:
    """The prox of α‖x‖₁²: soft thresholding at the level 2α‖p‖₁, where p is the result.

    Example:
        >>> print(fom.prox_l1_squared([3.0, 1.0], 1.0))
        [1. 0.]
    """
    return l1_squared(inputs.point(x), inputs.step(alpha))
