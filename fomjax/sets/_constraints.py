"""Sets given by linear constraints, or by a bound on a product."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators import factored, halfspaces
from fomjax._operators import product as _product
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import coarsest_epsilon, tolerance
from fomjax._terms.set import Set, SetEntry, set_recipe


def _negligible(distance: Array, x: PyTree, normals: PyTree) -> Array:
    # A projection that should be zero can stop where its corrections underflow.
    underflow = jnp.finfo(distance.dtype).tiny / tree.epsilon(x)
    return distance - tolerance(x, normals) * tree.norm(x) <= underflow  # false for an infinite x


def _in_halfspace(x: PyTree, a: PyTree, b: Array) -> Array:
    halfspaces.require_normal(a, x, "the normal a")
    return _negligible(tree.inner(a, x) - b, x, a)


_HALFSPACE = set_recipe("halfspace", _in_halfspace, halfspaces.halfspace)


def halfspace(a: PyTree, b: Scalar) -> Set:
    """{⟨a, x⟩ ≤ b}. a has exactly the shape of x."""
    return SetEntry(_HALFSPACE, *halfspaces.halfspace_parameters(a, b))


_TWO_HALFSPACES = set_recipe(
    "two_halfspaces",
    lambda x, a1, b1, a2, b2, *_: _in_halfspace(x, a1, b1) & _in_halfspace(x, a2, b2),
    halfspaces.two_halfspaces,
)


def two_halfspaces(a1: PyTree, b1: Scalar, a2: PyTree, b2: Scalar) -> Set:
    """{⟨a1, x⟩ ≤ b1, ⟨a2, x⟩ ≤ b2}. The normals have the shape of x, and may be parallel."""
    return SetEntry(_TWO_HALFSPACES, *halfspaces.two_halfspaces_parameters(a1, b1, a2, b2))


def _in_affine_set(x: Array, Q: Array, c: Array, b: Array) -> Array:
    return _negligible(tree.norm(factored.affine_excess(x, Q, c, b)), x, Q)


_AFFINE = set_recipe("affine_set", _in_affine_set, factored.affine_set)


def affine_set(A: Any, b: Any) -> Set:
    """{Ax = b}, for A of full row rank, which is made dense and factored now.

    For a large, sparse or rank-deficient A, give `sets.point(b)` and A to `adlpmm` or `fdpg`.
    """
    return SetEntry(_AFFINE, *factored.affine_parameters(A, b))


def _in_product(x: PyTree, radius: Array) -> Array:
    logs = jnp.log(inputs.real_vector(x)[0])
    slack = tolerance(x) + 8 * coarsest_epsilon(x) * jnp.mean(jnp.abs(logs))
    return jnp.mean(logs) + slack >= jnp.log(radius) / len(logs)  # NaN unless every entry is > 0


_PRODUCT = set_recipe("product", _in_product, _product.product)


def product(radius: Scalar) -> Set:
    """{x > 0, Πxᵢ ≥ radius}."""
    return SetEntry(_PRODUCT, _product.product_bound(radius))
