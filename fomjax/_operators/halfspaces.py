"""Projections onto one or two half-spaces."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import settle


def require_normal(a: PyTree, x: PyTree, name: str, point: str = "x") -> None:
    checks.require_real(x, point)
    if not shapes.are_same(a, x):
        raise ValueError(
            f"{name} has shape {shapes.of(a)} but {point} has shape {shapes.of(x)}: "
            "they must be the same"
        )


@jax.jit
def _normalise(a: PyTree, b: Array) -> tuple[PyTree, Array, Array]:
    length = tree.norm(a)
    unit = jnp.where(length == 0, 1, length)
    return (Vector(a) / unit).tree, b / unit, length


def halfspace_parameters(a: PyTree, b: Scalar) -> tuple[PyTree, Array]:
    """The unit normal and the offset."""
    a, b, length = checks.compute(_normalise, inputs.real_data(a, "a"), inputs.number(b, "b"))
    message = "the half-space is empty: a is zero and b is negative"
    valid = checks.require(lambda n, b: (n > 0) | (b >= 0), message, length, b)
    return a, checks.nan_unless(valid, b)


def _halfspace_step(x: PyTree, a: PyTree, b: Array) -> PyTree:
    excess = tree.inner(a, x) - b
    return (Vector(x) - Vector(a) * jnp.where(excess <= 0, 0, excess)).tree


@jax.jit
def halfspace(x: PyTree, a: PyTree, b: Array) -> PyTree:
    require_normal(a, x, "a")
    return settle(_halfspace_step, x, a, b)


def proj_halfspace(x: PyTree, a: PyTree, b: Scalar) -> PyTree:
    """The projection onto {⟨a, x⟩ ≤ b}: x − max(⟨a, x⟩ − b, 0)·a/‖a‖².

    Example:
        >>> print(fom.proj_halfspace([3.0, 5.0], [2.0, 0.0], 2.0))
        [1. 5.]
    """
    return halfspace(inputs.point(x), *halfspace_parameters(a, b))


@jax.jit
def _wedge(a1: PyTree, b1: Array, a2: PyTree, b2: Array) -> tuple[tuple[PyTree, ...], Array, Array]:
    (a1, b1, length1), (a2, b2, length2) = _normalise(a1, b1), _normalise(a2, b2)
    cosine = tree.inner(a1, a2)
    across = Vector(a2) - Vector(a1) * cosine
    across -= Vector(a1) * tree.inner(a1, across.tree)  # once more, for nearly parallel normals
    sine, eps = tree.norm(across.tree), tree.epsilon((a1, a2))
    parallel = sine <= 8 * eps
    cosecant = jnp.where(parallel, 0, 1 / jnp.where(parallel, 1, sine))
    empty = parallel & (cosine < 0) & (b1 + b2 < -8 * eps * jnp.abs(b1))
    parameters = (a1, b1, a2, b2, (across * cosecant).tree, cosine, cosecant)
    return parameters, (length1 > 0) & (length2 > 0), ~empty


def two_halfspaces_parameters(a1: PyTree, b1: Scalar, a2: PyTree, b2: Scalar) -> tuple[PyTree, ...]:
    """Unit normals and offsets, the unit part of a2 across a1, and the angle between them."""
    a1, a2 = inputs.real_data(a1, "a1"), inputs.real_data(a2, "a2")
    require_normal(a1, a2, "a1", "a2")
    b1, b2 = inputs.number(b1, "b1"), inputs.number(b2, "b2")
    parameters, nonzero, meet = checks.compute(_wedge, a1, b1, a2, b2)
    valid = checks.require_flag(nonzero, "the normals a1 and a2 must not be zero")
    valid &= checks.require_flag(meet, "the set is empty: the two half-spaces do not meet")
    return checks.nan_unless(valid, parameters)


def _wedge_step(x: PyTree, *parameters: PyTree) -> PyTree:
    a1, b1, a2, b2, across, cosine, cosecant = parameters
    height, offset = tree.inner(a1, x), tree.inner(across, x)
    excess1, excess2 = height - b1, tree.inner(a2, x) - b2
    corner = (b2 - cosine * b1) * cosecant
    multiplier2 = (offset - corner) * cosecant
    both = (multiplier2 > 0) & (excess1 > cosine * multiplier2)

    on_edge = Vector(a1) * b1 + Vector(across) * corner
    if tree.size(x) > 2:  # in the plane the edge is one point, whose derivative is exactly zero
        on_edge += Vector(x) - Vector(a1) * height - Vector(across) * offset
    a, b = tree.where(excess2 > excess1, (a2, b2), (a1, b1))
    return tree.where(both, on_edge.tree, _halfspace_step(x, a, b + 0 * corner))


@jax.jit
def two_halfspaces(x: PyTree, *parameters: PyTree) -> PyTree:
    require_normal(parameters[0], x, "a1")
    return settle(_wedge_step, x, *parameters)


def proj_two_halfspaces(x: PyTree, a1: PyTree, b1: Scalar, a2: PyTree, b2: Scalar) -> PyTree:
    """The projection onto {⟨a1, x⟩ ≤ b1, ⟨a2, x⟩ ≤ b2}. The normals may be parallel.

    Example:
        >>> print(fom.proj_two_halfspaces([3.0, 5.0], [1.0, 0.0], 1.0, [0.0, 1.0], 2.0))
        [1. 2.]
    """
    return two_halfspaces(inputs.point(x), *two_halfspaces_parameters(a1, b1, a2, b2))
