"""The checks that operators and catalogue entries share.

A parameter that is traced and invalid comes back as NaN, and every operator spreads a NaN
parameter to its result. So an entry pays for its checks once, not at each prox.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from fomjax._base import checks, shapes
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common.pieces import flatten


def point(x: PyTree) -> PyTree:
    return checks.as_tree(x, "x")


def vector(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """`flatten`, for an operator that needs at least one entry."""
    flat, restore = flatten(x)
    if not flat.size:
        raise ValueError(f"x must have at least one entry, got shape {shapes.of(x)}")
    return flat, restore


def real_vector(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    checks.require_real(x, "x")
    return vector(x)


def checked(tree: PyTree, holds: Callable[[Any], Any], message: str) -> PyTree:
    valid = checks.all_of(checks.require(holds, message, leaf) for leaf in jax.tree.leaves(tree))
    return checks.nan_unless(valid, tree)


def real(value: PyTree, name: str) -> PyTree:
    tree = checks.as_parameter(value, name)
    checks.require_real(tree, name)
    return tree


def data(value: PyTree, name: str) -> PyTree:
    """An array or pytree of finite numbers."""
    tree = checks.as_parameter(value, name)
    checks.require_finite(tree, name)
    return tree


def real_data(value: PyTree, name: str) -> PyTree:
    return data(real(value, name), name)


def number(value: Scalar, name: str) -> Array:
    """One finite real number."""
    return checked(
        checks.as_scalar(value, name), lambda v: abs(v) < np.inf, f"{name} must be finite"
    )


def weights(value: PyTree, name: str = "weights") -> PyTree:
    """An array or pytree of finite non-negative numbers."""
    message = f"{name} must be non-negative and finite"
    return checked(real(value, name), lambda v: (v >= 0) & (v < np.inf), message)


def amount(value: Scalar, name: str) -> Array:
    """One finite non-negative number."""
    return weights(checks.as_scalar(value, name), name)


def step(alpha: Scalar) -> Array:
    return amount(alpha, "alpha")


def limit(value: PyTree, name: str) -> PyTree:
    """Non-negative bounds, which may be infinite."""
    return checked(real(value, name), lambda v: v >= 0, f"{name} must be non-negative")


def ball_radius(radius: Scalar) -> Array:
    return limit(checks.as_scalar(radius, "radius"), "radius")


def bounds(lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
    """The corners of a box that is not empty."""
    lower, upper = real(lower, "lower"), real(upper, "upper")
    message = "the bounds are crossed or NaN: they need lower <= upper, lower < inf, upper > -inf"

    def ordered(low: Any, high: Any) -> Any:
        rank = max(low.ndim, high.ndim)
        low, high = (v.reshape((1,) * (rank - v.ndim) + v.shape) for v in (low, high))
        return (low <= high) & (low < np.inf) & (high > -np.inf)

    pairs = shapes.paired(lower, upper, "lower", "upper")
    valid = checks.all_of(checks.require(ordered, message, *pair) for pair in pairs)
    return checks.nan_unless(valid, lower), upper


def rank(k: Scalar) -> Array:
    """How many of the largest values to take."""
    message = "k must be a whole number, at least 1"
    return checked(checks.as_scalar(k, "k"), lambda k: (k >= 1) & (k % 1 == 0), message)


def rank_within(k: Array, count: int, things: str) -> Array:
    return checked(k, lambda k: k <= count, f"k must be at most the number of {things}, {count}")


def matrix(X: PyTree, name: str, *, square: bool = False) -> Array:
    if not isinstance(X, jax.Array) or X.ndim != 2 or (square and X.shape[0] != X.shape[1]):
        raise ValueError(
            f"{name} must be a {'square' if square else '2-D'} matrix, got shape {shapes.of(X)}"
        )
    if not X.size:
        raise ValueError(f"{name} must have at least one entry, got shape {X.shape}")
    return X
