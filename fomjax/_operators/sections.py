"""Projections onto a box cut by one linear constraint: simplices, ℓ1 balls and their relatives."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import coarsest_epsilon, flatten_like, on_moduli
from fomjax._operators.common.threshold import cut_box, cut_simplex


def require_nonempty(
    x: PyTree, a: PyTree, b: Scalar, lower: PyTree, upper: PyTree, equality: bool, name: str
) -> None:
    """Refuse concrete parameters that leave no point shaped as x. The search finds traced ones."""
    if not checks.is_concrete(a, b, lower, upper):
        return
    with jax.ensure_compile_time_eval():
        named = {"a": a, "lower": lower, "upper": upper}
        parts = [jax.tree.leaves(shapes.fit(v, x, key)) for key, v in named.items()]
    reach, size = np.zeros(2), np.zeros(2)
    for leaf, *part in zip(jax.tree.leaves(x), *parts, strict=True):
        slope, low, high = np.broadcast_arrays(*(np.asarray(v, float) for v in part))
        ends = np.sort([slope * np.where(slope == 0, 0, v) for v in (low, high)], axis=0)
        terms = ends.reshape(2, -1) * (leaf.size // max(slope.size, 1)) if leaf.size else [[], []]
        reach, size = reach + np.sum(terms, axis=1), size + np.sum(np.abs(terms), axis=1)
    slack = 8 * coarsest_epsilon(x, a, b, lower, upper) * size
    if float(b) < reach[0] - slack[0] or (equality and float(b) > reach[1] + slack[1]):
        raise ValueError(
            f"the set is empty: {name} is {float(b):g}, but between lower and upper the sum that "
            f"it constrains runs from {reach[0]:g} to {reach[1]:g}"
        )


@functools.partial(jax.jit, static_argnames="equality")
def _section(
    x: PyTree, a: PyTree, b: Array, lower: PyTree, upper: PyTree, equality: bool
) -> PyTree:
    flat, restore = inputs.real_vector(x)
    a, lower = flatten_like(a, x, "a"), flatten_like(lower, x, "lower")
    upper = flatten_like(upper, x, "upper")
    return restore(cut_box(flat, a, b, lower, upper, equality=equality).point)


def section(
    x: PyTree, a: PyTree, b: Array, lower: PyTree, upper: PyTree, *, equality: bool, name: str = "b"
) -> PyTree:
    shapes.require_as(a, x, "a")
    require_nonempty(x, a, b, lower, upper, equality, name)
    return _section(x, a, b, lower, upper, equality)


def section_parameters(a: PyTree, b: Scalar, lower: PyTree, upper: PyTree) -> tuple[PyTree, ...]:
    return inputs.real_data(a, "a"), inputs.number(b, "b"), *inputs.bounds(lower, upper)


def proj_hyperplane_box(
    x: PyTree, a: PyTree, b: Scalar, lower: PyTree = -np.inf, upper: PyTree = np.inf
) -> PyTree:
    """The projection onto {⟨a, x⟩ = b, lower ≤ x ≤ upper}, which is clip(x − νa) for some ν.

    Example:
        >>> print(fom.proj_hyperplane_box([2.0, 0.0], [1.0, 1.0], 1.0, 0.0, 0.75))
        [0.75 0.25]
    """
    return section(inputs.point(x), *section_parameters(a, b, lower, upper), equality=True)


def proj_halfspace_box(
    x: PyTree, a: PyTree, b: Scalar, lower: PyTree = -np.inf, upper: PyTree = np.inf
) -> PyTree:
    """The projection onto {⟨a, x⟩ ≤ b, lower ≤ x ≤ upper}, which is clip(x − νa) for some ν ≥ 0.

    Example:
        >>> print(fom.proj_halfspace_box([2.0, 0.0], [1.0, 1.0], 1.0, 0.0, 0.75))
        [0.75 0.  ]
    """
    return section(inputs.point(x), *section_parameters(a, b, lower, upper), equality=False)


@functools.partial(jax.jit, static_argnames="equality")
def _plain_simplex(
    x: PyTree, radius: Array, lower: Scalar, upper: Scalar, equality: bool
) -> PyTree:
    flat, restore = inputs.real_vector(x)
    radius = checks.nan_unless((lower == 0) & (upper == np.inf), radius)
    return restore(cut_box(flat, 1.0, radius, lower, upper, equality=equality, simplex=True).point)


def simplex(
    x: PyTree, radius: Array, lower: PyTree, upper: PyTree, *, equality: bool, plain: bool
) -> PyTree:
    if plain:
        return _plain_simplex(x, radius, lower, upper, equality)
    return section(x, 1.0, radius, lower, upper, equality=equality, name="radius")


def simplex_parameters(
    radius: Scalar, lower: PyTree, upper: PyTree, equality: bool
) -> tuple[tuple[PyTree, ...], dict[str, Any]]:
    """The parameters and options of `simplex`. It is plain if its bounds are 0 and ∞."""
    lower, upper = inputs.bounds(lower, upper)
    from_zero = checks.is_number(lower, 0)
    radius = (inputs.amount if from_zero else inputs.number)(radius, "radius")
    plain = from_zero and checks.is_number(upper, np.inf)
    return (radius, lower, upper), {
        "equality": checks.as_flag(equality, "equality"),
        "plain": plain,
    }


def proj_simplex(x: PyTree, radius: Scalar = 1.0, equality: bool = True) -> PyTree:
    """The projection onto {x ≥ 0, Σxᵢ = radius}, or with Σxᵢ ≤ radius if `equality` is False.

    Example:
        >>> print(fom.proj_simplex([1.2, 0.9, -3.0]))
        [0.65 0.35 0.  ]
    """
    radius, equality = inputs.amount(radius, "radius"), checks.as_flag(equality, "equality")
    return _plain_simplex(inputs.point(x), radius, 0.0, np.inf, equality)


@jax.jit
def l1_ball(x: PyTree, radius: Array) -> PyTree:
    flat, restore = inputs.vector(x)
    return restore(on_moduli(lambda m: cut_simplex(m, radius, equality=False).point, flat))


def proj_l1_ball(x: PyTree, radius: Scalar = 1.0) -> PyTree:
    """The projection onto {‖x‖₁ ≤ radius}.

    Example:
        >>> print(fom.proj_l1_ball([2.0, -2.0, 0.5]))
        [ 0.5 -0.5  0. ]
    """
    return l1_ball(inputs.point(x), inputs.ball_radius(radius))


@jax.jit
def l1ball_box(x: PyTree, weights: PyTree, radius: Array, upper: PyTree) -> PyTree:
    flat, restore = inputs.vector(x)
    w, u = flatten_like(weights, x, "weights"), flatten_like(upper, x, "upper")
    zero = jnp.zeros((), tree.real_dtype(x))
    return restore(on_moduli(lambda m: cut_box(m, w, radius, zero, u, equality=False).point, flat))


def l1ball_box_parameters(weights: PyTree, radius: Scalar, upper: PyTree) -> tuple[PyTree, ...]:
    return inputs.weights(weights), inputs.ball_radius(radius), inputs.limit(upper, "upper")


def proj_l1ball_box(
    x: PyTree, weights: PyTree = 1.0, radius: Scalar = 1.0, upper: PyTree = np.inf
) -> PyTree:
    """The projection onto {Σ wᵢ|xᵢ| ≤ radius, |xᵢ| ≤ upper}, for weights w ≥ 0.

    Example:
        >>> print(fom.proj_l1ball_box([3.0, -2.0], 1.0, 2.0, 1.25))
        [ 1.25 -0.75]
    """
    return l1ball_box(inputs.point(x), *l1ball_box_parameters(weights, radius, upper))
