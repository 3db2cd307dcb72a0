"""Sets that are not convex."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators import nonconvex
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import tolerance
from fomjax._operators.common.spectral import singular_values
from fomjax._operators.singular_values import singular_rank
from fomjax._terms.set import Set, SetEntry, set_recipe


def _is_sparse(x: PyTree, k: Array) -> Array:
    flat, _ = inputs.vector(x)
    k = inputs.rank_within(k, flat.size, "entries")
    return (jnp.count_nonzero(flat) <= k) & tree.all_finite(flat)


_SPARSE = set_recipe("sparse", _is_sparse, nonconvex.sparse, nonconvex=True)


def sparse(k: Scalar) -> Set:
    """The points with at most k entries that are not 0.

    The projection keeps the k of largest modulus, and among equals the first. The set is not
    convex: `prox_gradient` (then iterative hard thresholding) and `fista` take it, and find a
    stationary point.

    Example:
        >>> print(sets.sparse(2).project([1.0, -3.0, 1.0]))
        [ 1. -3.  0.]
    """
    return SetEntry(_SPARSE, inputs.rank(k))


def _has_low_rank(X: Array, k: Array) -> Array:
    values = singular_values(X)
    rank = jnp.count_nonzero(values > tolerance(X) * values[-1])
    return (rank <= singular_rank(k, X)) & tree.all_finite(values)


_LOW_RANK = set_recipe("low_rank", _has_low_rank, nonconvex.low_rank, nonconvex=True)


def low_rank(k: Scalar) -> Set:
    """The matrices of rank at most k. The projection keeps the k largest singular values.

    The set is not convex: `prox_gradient` and `fista` take it, and find a stationary point.

    Example:
        >>> print(sets.low_rank(1).contains([[1.0, 2.0], [3.0, 6.0]]))
        True
    """
    return SetEntry(_LOW_RANK, inputs.rank(k))


def _on_sphere(x: PyTree, radius: Array) -> Array:
    return jnp.abs(tree.norm(x) - radius) <= tolerance(x) * radius


_SPHERE = set_recipe("sphere", _on_sphere, nonconvex.sphere, nonconvex=True)


def sphere(radius: Scalar = 1.0) -> Set:
    """{‖x‖₂ = radius}. The projection of 0 has `radius` as its first entry.

    The set is not convex: `prox_gradient` and `fista` take it, and find a stationary point.

    Example:
        >>> print(sets.sphere(10.0).project([3.0, 4.0]))
        [6. 8.]
    """
    return SetEntry(_SPHERE, inputs.amount(radius, "radius"))
