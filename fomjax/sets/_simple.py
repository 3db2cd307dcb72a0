"""Sets whose projection has a closed form, and the user's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes, tree, variables
from fomjax._base.node import hold
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators import entrywise, euclidean
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import coarsest_epsilon, tolerance
from fomjax._terms.set import Set, SetEntry, set_recipe


def _entries_match(x: PyTree, nearest: PyTree) -> Array:
    close = lambda v, p: jnp.all(jnp.abs(v - p) <= tolerance(x) * jnp.abs(p))
    return checks.all_of(jax.tree.leaves(jax.tree.map(close, x, nearest)))


def in_box(x: PyTree, lower: PyTree, upper: PyTree) -> Array:
    return _entries_match(x, entrywise.box(x, lower, upper))


_BOX = set_recipe("box", in_box, entrywise.box, entrywise=True)


def box(lower: PyTree, upper: PyTree) -> Set:
    """{lower ≤ x ≤ upper}. Bounds are numbers or shaped as x, and may be ±∞.

    Example:
        >>> print(sets.box(0, 1).project([-1.0, 0.5, 3.0]))
        [0.  0.5 1. ]
    """
    return SetEntry(_BOX, *inputs.bounds(lower, upper))


_NONNEGATIVE = set_recipe(
    "nonnegative",
    lambda x: in_box(x, 0.0, jnp.inf),
    lambda x: entrywise.box(x, 0.0, jnp.inf),
    entrywise=True,
)


def nonnegative() -> Set:
    """{x ≥ 0}."""
    return SetEntry(_NONNEGATIVE)


def _onto_point(x: PyTree, b: PyTree) -> PyTree:
    # Adding to zeros of x gives the result its shape and its precision.
    return jax.tree.map(lambda v, c: jnp.zeros_like(v) + c, x, shapes.fit(b, x, "b"))


_POINT = set_recipe(
    "point",
    lambda x, b: _entries_match(x, _onto_point(x, b)),
    _onto_point,
    entrywise=True,
    bounded=True,
)


def point(b: PyTree) -> Set:
    """{b}. As the g of a term g(Ax), it is the constraint Ax = b."""
    return SetEntry(_POINT, inputs.data(b, "b"))


def _in_ball(x: PyTree, radius: Array, center: PyTree) -> Array:
    distance = tree.norm((Vector(x) - Vector(shapes.fit(center, x, "center"))).tree)
    rounding = tolerance(x) * radius + 2 * coarsest_epsilon(x) * tree.norm(x)
    return distance - radius < rounding + jnp.finfo(distance.dtype).tiny


_BALL = set_recipe("euclidean_ball", _in_ball, euclidean.ball, bounded=True)


def euclidean_ball(radius: Scalar = 1.0, *, center: PyTree = 0.0) -> Set:
    """{‖x − center‖₂ ≤ radius}."""
    return SetEntry(_BALL, inputs.ball_radius(radius), inputs.data(center, "center"))


def _in_cone(x: PyTree) -> Array:
    base, height = euclidean.cone_parts(x)
    return tree.norm(base) <= height * (1 + tolerance(x))


_LORENTZ = set_recipe("lorentz", _in_cone, euclidean.lorentz)


def lorentz() -> Set:
    """The Lorentz (second-order) cone {(u, s): ‖u‖₂ ≤ s}. The last entry of a vector is s."""
    return SetEntry(_LORENTZ)


def _by_user(x: PyTree, project: Callable[[PyTree], PyTree]) -> PyTree:
    nearest = variables.variables_in(project(variables.whole(x)), x)
    nearest = checks.as_tree(nearest, "the result of project")
    if not shapes.are_same(nearest, x):
        raise ValueError(
            f"project returned shape {shapes.of(nearest)} for x of shape {shapes.of(x)}: "
            "it must keep the shape"
        )
    return nearest


def _is_fixed(x: PyTree, project: Callable[[PyTree], PyTree]) -> Array:
    # The user's projection may lose more to rounding than ours, so it gets a wider margin.
    moved = jax.lax.stop_gradient((Vector(_by_user(x, project)) - Vector(x)).tree)
    return tree.norm(moved) <= coarsest_epsilon(x) ** 0.5 * tree.norm(x)


_OWN = set_recipe("from_projection", _is_fixed, _by_user)


def from_projection(project: Callable[[Any], Any]) -> Set:
    """The closed convex set {x: project(x) = x}, given its Euclidean projection.

    Example:
        >>> mean_zero = sets.from_projection(lambda x: x - x.mean())
        >>> print(mean_zero.contains([1.0, -1.0]), mean_zero.contains([1.0, 1.0]))
        True False
    """
    return SetEntry(_OWN, hold(project, "project"))
