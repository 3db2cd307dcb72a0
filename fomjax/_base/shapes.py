"""Fitting the shapes of parameters to those of a point, with errors that name both."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base.checks import is_wrapper, unwrapped
from fomjax._base.tree import PyTree


def of(tree: PyTree) -> PyTree:
    """The shape of an array, or the pytree of shapes, to compare or to show in a message."""
    return jax.tree.map(lambda leaf: tuple(jnp.shape(leaf)), tree)


def are_same(a: PyTree, b: PyTree) -> bool:
    structure: Any = jax.tree.structure(a)
    return structure == jax.tree.structure(b) and all(
        jnp.shape(p) == jnp.shape(q)
        for p, q in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    )


def fit(parameter: PyTree, x: PyTree, name: str, point: str = "x") -> PyTree:
    """Spread a parameter over the structure and shapes of `x`, never enlarging `x`.

    The parameter may be one array, or a pytree that is a prefix of the structure of `x`.
    """
    mismatch = ValueError(
        f"{name} has shape {of(parameter)} but {point} has shape {of(x)}: "
        f"give {name} as a single number or in the shape of {point}"
    )

    def spread(part: Array, leaf: Array) -> Array:
        shape = jnp.shape(leaf)
        pairs = zip(jnp.shape(part)[::-1], shape[::-1], strict=False)
        if jnp.ndim(part) > len(shape) or any(m not in (1, n) for m, n in pairs):
            raise mismatch
        return jnp.broadcast_to(part, shape) if jnp.ndim(part) else part

    def over(part: Any, subtree: PyTree) -> PyTree:
        if part is None and jax.tree.leaves(subtree):
            raise mismatch
        return jax.tree.map(lambda leaf: spread(unwrapped(part), leaf), subtree)

    try:
        return jax.tree.map(over, parameter, x, is_leaf=lambda p: p is None or is_wrapper(p))
    except ValueError:
        raise mismatch from None


def require_as(parameter: PyTree, x: PyTree, name: str, point: str = "x") -> None:
    """Refuse a parameter that `fit` would broadcast, unless it is a single number."""

    def exact(part: Array, subtree: PyTree) -> bool:
        return jnp.ndim(part) == 0 or are_same(part, subtree)

    try:
        fits = all(jax.tree.leaves(jax.tree.map(exact, parameter, x)))
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"{name} has shape {of(parameter)} but {point} has shape {of(x)}: they must be the same"
        )


def require_columns(shape: tuple[int, ...], x: PyTree) -> None:
    """Refuse an x that a matrix of this shape cannot multiply."""
    if not isinstance(x, jax.Array) or x.ndim not in (1, 2) or x.shape[0] != shape[1]:
        raise ValueError(
            f"the matrix A has shape {shape} but x has shape {of(x)}: "
            f"x (and x0) must have shape ({shape[1]},) or ({shape[1]}, k)"
        )


def paired(a: PyTree, b: PyTree, a_name: str, b_name: str) -> list[tuple[Array, Array]]:
    """The pairs of leaves that meet when two parameters are spread over the same point."""
    pairs: list[tuple[Array, Array]] = []

    def meet(p: PyTree, q: PyTree) -> None:
        if isinstance(p, jax.Array) or isinstance(q, jax.Array):
            pairs.extend((u, v) for u in jax.tree.leaves(p) for v in jax.tree.leaves(q))
        else:
            jax.tree.map(meet, p, q, is_leaf=lambda node: node is not p)

    try:
        meet(a, b)
        for u, v in pairs:
            np.broadcast_shapes(u.shape, v.shape)
    except ValueError:
        raise ValueError(
            f"{a_name} has shape {of(a)} but {b_name} has shape {of(b)}: "
            "give each as a single number or in the shape of x"
        ) from None
    return pairs
