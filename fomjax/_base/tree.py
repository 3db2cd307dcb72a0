"""Arithmetic on pytrees, each seen as one long vector."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree: TypeAlias = Any
Scalar: TypeAlias = Any
"""A Python number, a NumPy scalar or a JAX array of shape ()."""

T = TypeVar("T")

LONG = 4096
"""From this length on, XLA's CPU back end hands a sum to a vectorised library."""


def real_dtype(tree: PyTree) -> np.dtype:
    """The real floating type in which to do scalar work for these leaves."""
    return jnp.finfo(jnp.result_type(float, *jax.tree.leaves(tree))).dtype


def epsilon(tree: PyTree) -> float:
    """The spacing of floating-point numbers at 1, in the precision of these leaves."""
    return float(jnp.finfo(real_dtype(tree)).eps)


def size(tree: PyTree) -> int:
    """The number of entries."""
    return sum(int(np.prod(jnp.shape(leaf))) for leaf in jax.tree.leaves(tree))


def _fold(combine: Callable[[Any, Any], Any], parts: Iterable[Any], empty: Any) -> Any:
    parts = list(parts)
    return functools.reduce(combine, parts) if parts else empty


def total(tree: PyTree) -> Array:
    """The sum of all entries."""
    return _fold(operator.add, map(jnp.sum, jax.tree.leaves(tree)), 0.0)


def _real_product(a: Array, b: Array) -> Array:
    if jnp.iscomplexobj(a) and jnp.iscomplexobj(b):
        return a.real * b.real + a.imag * b.imag
    return jnp.real(a) * jnp.real(b)


def inner(a: PyTree, b: PyTree) -> Array:
    """The real inner product Re⟨a, b⟩."""
    return total(jax.tree.map(_real_product, a, b))


def absolute_inner(a: PyTree, b: PyTree) -> Array:
    """Σ|aᵢ||bᵢ|: an inner product whose terms cannot cancel."""
    return total(jax.tree.map(lambda p, q: jnp.abs(p) * jnp.abs(q), a, b))


def _sums(*terms: Array) -> Sequence[Array]:
    if terms[0].size >= LONG or len({term.dtype for term in terms}) > 1:
        return [jnp.sum(term) for term in terms]
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    add = lambda a, b: tuple(map(operator.add, a, b))
    return jax.lax.reduce(terms, zeros, add, range(terms[0].ndim))


def inner_products(*pairs: tuple[PyTree, PyTree]) -> tuple[Array, ...]:
    """`inner` of each pair, all of one shape. Short arrays take a single pass."""
    products = [jax.tree.leaves(jax.tree.map(_real_product, a, b)) for a, b in pairs]
    parts = [_sums(*terms) for terms in zip(*products, strict=True)]
    return tuple(_fold(operator.add, (part[i] for part in parts), 0.0) for i in range(len(pairs)))


def largest(tree: PyTree) -> Array:
    """The largest modulus of an entry."""
    peaks = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree))
    return _fold(jnp.maximum, peaks, 0.0)


def root(square: Array) -> Array:
    """The square root, with derivative 0 rather than NaN at 0."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def norm(tree: PyTree) -> Array:
    """The Euclidean norm. Its squares neither overflow nor underflow; its slope at 0 is 0."""
    peak = jax.lax.stop_gradient(largest(tree))
    scale = jnp.where((peak > 0) & (peak < jnp.inf), peak, 1)
    scaled = jax.tree.map(lambda leaf: leaf / scale, tree)
    return scale * root(inner(scaled, scaled))


def squares_fit(tree: PyTree) -> bool:
    """Whether squares stay in range at any scale that a problem may have."""
    return real_dtype(tree) == jnp.float64


def fast_norm(tree: PyTree) -> Array:
    """The norm as a constant, in a single pass where the precision allows."""
    tree = jax.lax.stop_gradient(tree)
    return jnp.sqrt(inner(tree, tree)) if squares_fit(tree) else norm(tree)


def all_finite(tree: PyTree) -> Array:
    """Whether no entry is NaN or infinite."""
    flags = (jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree))
    return _fold(operator.and_, flags, np.True_)  # which, unlike True, ~ can negate


def where(condition: Scalar, a: T, b: T) -> T:
    """`a` if the scalar condition holds, else `b`, leaf by leaf."""
    if isinstance(condition, bool):
        return a if condition else b
    return jax.tree.map(lambda p, q: p if p is q else jnp.where(condition, p, q), a, b)


def zeros_like(tree: T) -> T:
    return jax.tree.map(jnp.zeros_like, tree)


def conjugate(tree: T) -> T:
    return jax.tree.map(jnp.conj, tree)


def cast_like(tree: T, like: PyTree) -> T:
    """Give each leaf the dtype of its partner; a real partner keeps the real part."""

    def cast(leaf: Array, partner: Array) -> Array:
        dtype = jnp.result_type(partner)
        return jnp.asarray(leaf if dtype.kind == "c" else jnp.real(leaf), dtype)

    return jax.tree.map(cast, tree, like)


@jax.tree_util.register_pytree_node_class
class Vector:
    """A pytree with `+`, `-` and scalar `*` and `/`, so that recurrences read as on paper."""

    __slots__ = ("tree",)
    __array_ufunc__ = None  # makes NumPy scalars defer to __rmul__

    def __init__(self, tree: PyTree) -> None:
        self.tree = tree

    def __add__(self, other: Vector) -> Vector:
        return jax.tree.map(operator.add, self, other)

    def __sub__(self, other: Vector) -> Vector:
        return jax.tree.map(operator.sub, self, other)

    def __neg__(self) -> Vector:
        return jax.tree.map(operator.neg, self)

    def __mul__(self, scalar: Scalar) -> Vector:
        return jax.tree.map(lambda leaf: scalar * leaf, self)

    __rmul__ = __mul__

    def __truediv__(self, scalar: Scalar) -> Vector:
        return jax.tree.map(lambda leaf: leaf / scalar, self)

    def tree_flatten(self) -> tuple[tuple[PyTree], None]:
        return (self.tree,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[PyTree]) -> Vector:
        return cls(*children)


def normalise(v: Vector) -> tuple[Vector, Array]:
    """v/‖v‖, or 0 at 0, and ‖v‖."""
    length = norm(v)
    return v / jnp.where(length > 0, length, 1), length


def times(v: Vector, scale: Vector | None) -> Vector:
    return v if scale is None else jax.tree.map(operator.mul, v, scale)


def over(v: Vector, scale: Vector | None) -> Vector:
    return v if scale is None else jax.tree.map(operator.truediv, v, scale)


def ones_like(v: Vector) -> Vector:
    return jax.tree.map(lambda leaf: jnp.ones_like(leaf, real_dtype(leaf)), v)


Map: TypeAlias = Callable[[Vector], Vector]
Prox: TypeAlias = Callable[[Vector, Scalar], Vector]
