"""Boxes cut by one linear constraint: simplices, ℓ1 balls and their relatives."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import shapes, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators import sections
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import tolerance
from fomjax._terms.set import Set, SetEntry, set_recipe
from fomjax.sets._simple import in_box


def _in_section(
    x: PyTree, a: PyTree, b: Array, lower: PyTree, upper: PyTree, *, equality: bool
) -> Array:
    terms = jax.tree.map(jnp.multiply, shapes.fit(a, x, "a"), x)
    excess, size = tree.total(terms) - b, tree.total(jax.tree.map(jnp.abs, terms))
    # The search accepts `tolerance` relative to size + |b|, and this sum is rounded differently.
    on_cut = (jnp.abs(excess) if equality else excess) - 2.5 * tolerance(x) * size <= 0
    return on_cut & in_box(x, lower, upper)


_HYPERPLANE_BOX = set_recipe("hyperplane_box", _in_section, sections.section)
_HALFSPACE_BOX = set_recipe("halfspace_box", _in_section, sections.section)


def _section(a: PyTree, b: Scalar, lower: PyTree, upper: PyTree, equality: bool) -> Set:
    a, b, lower, upper = sections.section_parameters(a, b, lower, upper)
    if all(leaf.ndim for leaf in jax.tree.leaves(a)):  # then a has the shape of x
        sections.require_nonempty(a, a, b, lower, upper, equality, "b")
    recipe = _HYPERPLANE_BOX if equality else _HALFSPACE_BOX
    return SetEntry(recipe, a, b, lower, upper, equality=equality)


def hyperplane_box(a: PyTree, b: Scalar, lower: PyTree = -np.inf, upper: PyTree = np.inf) -> Set:
    """{⟨a, x⟩ = b, lower ≤ x ≤ upper}. a is a number or has exactly the shape of x."""
    return _section(a, b, lower, upper, equality=True)


def halfspace_box(a: PyTree, b: Scalar, lower: PyTree = -np.inf, upper: PyTree = np.inf) -> Set:
    """{⟨a, x⟩ ≤ b, lower ≤ x ≤ upper}. a is a number or has exactly the shape of x."""
    return _section(a, b, lower, upper, equality=False)


def _in_simplex(
    x: PyTree, radius: Array, lower: PyTree, upper: PyTree, *, equality: bool, plain: bool
) -> Array:
    return _in_section(x, 1.0, radius, lower, upper, equality=equality)


_SIMPLEX = set_recipe("simplex", _in_simplex, sections.simplex, bounded=True)


def simplex(
    radius: Scalar = 1.0, *, equality: bool = True, lower: PyTree = 0.0, upper: PyTree = np.inf
) -> Set:
    """{Σxᵢ = radius, lower ≤ x ≤ upper}, or with Σxᵢ ≤ radius if `equality` is False.

    Example:
        >>> print(sets.simplex(upper=0.5).project([3.0, 1.0, 1.0]))
        [0.5  0.25 0.25]
    """
    parameters, options = sections.simplex_parameters(radius, lower, upper, equality)
    return SetEntry(_SIMPLEX, *parameters, **options)


def _in_l1_ball(x: PyTree, radius: Array) -> Array:
    return tree.total(jax.tree.map(jnp.abs, x)) <= radius * (1 + tolerance(x))


_L1_BALL = set_recipe("l1_ball", _in_l1_ball, sections.l1_ball, bounded=True)


def l1_ball(radius: Scalar = 1.0) -> Set:
    """{‖x‖₁ ≤ radius}."""
    return SetEntry(_L1_BALL, inputs.ball_radius(radius))


def _in_l1ball_box(x: PyTree, weights: PyTree, radius: Array, upper: PyTree) -> Array:
    weights = shapes.fit(weights, x, "weights")
    return _in_section(jax.tree.map(jnp.abs, x), weights, radius, 0.0, upper, equality=False)


_L1BALL_BOX = set_recipe("l1ball_box", _in_l1ball_box, sections.l1ball_box, bounded=True)


def l1ball_box(weights: PyTree = 1.0, radius: Scalar = 1.0, upper: PyTree = np.inf) -> Set:
    """{Σ wᵢ|xᵢ| ≤ radius, |xᵢ| ≤ upper}, for weights w ≥ 0."""
    return SetEntry(_L1BALL_BOX, *sections.l1ball_box_parameters(weights, radius, upper))
