"""Penalties that depend on the order of the entries: by size, along a line, or on a grid."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import flatten, modulus
from fomjax._operators.ordered import isotonic, taut_string
from fomjax._terms.function import Entry, Function, Recipe
from fomjax._terms.linear import BuiltIn
from fomjax.functions._calculus import along
from fomjax.functions._vectors import euclidean_norm, l1


def _one_for_each(weights: Array, x: PyTree) -> Array:
    if weights.ndim and len(weights) != tree.size(x):
        raise ValueError(
            f"weights has {len(weights)} entries but x has {tree.size(x)}: "
            "give a single number, or a weight for each rank"
        )
    return weights


def _sorted_value(x: PyTree, weights: Array) -> Array:
    return jnp.sum(jnp.flip(_one_for_each(weights, x)) * jnp.sort(modulus(inputs.vector(x)[0])))


def _sorted_prox(x: PyTree, weights: Array, alpha: Scalar) -> PyTree:
    return isotonic.sorted_l1(x, _one_for_each(weights, x), alpha)


_SORTED_L1 = Recipe("sorted_l1", _sorted_value, _sorted_prox)


def sorted_l1(weights: PyTree) -> Function:
    """Σ wᵢ|x|₍ᵢ₎, where |x|₍₁₎ ≥ |x|₍₂₎ ≥ … are the sorted moduli: the penalty of SLOPE and OSCAR.

    The prox is exact, in O(n log n) time. Any array or pytree counts as one long vector.

    Args:
        weights: w₁ ≥ … ≥ wₙ ≥ 0, as many as x has entries, or one number for all.

    Example:
        >>> print(functions.sorted_l1([3.0, 1.0, 1.0]).prox([4.0, -5.0, 0.5], 1.0))
        [ 2.5 -2.5  0. ]
    """
    weights = inputs.weights(weights)
    if not isinstance(weights, jax.Array) or weights.ndim:
        weights = checks.compute(lambda w: flatten(w)[0], weights)
        message = "weights must not increase: the first is for the largest entry"
        weights = inputs.checked(weights, lambda w: w[1:] <= w[:-1], message)
    return Entry(_SORTED_L1, weights)


def _signals(x: PyTree) -> PyTree:
    checks.require_real(x, "x")
    if not all(leaf.ndim for leaf in jax.tree.leaves(x)):
        raise ValueError(f"x must have an axis to take differences along, got shape {shapes.of(x)}")
    return x


def _variation_value(x: PyTree) -> Array:
    return tree.total(jax.tree.map(lambda v: modulus(jnp.diff(v)), _signals(x)))


def _variation_prox(x: PyTree, alpha: Scalar) -> PyTree:
    return jax.tree.map(lambda v: taut_string.total_variation_1d(v, alpha), _signals(x))


_VARIATION = Recipe("total_variation_1d", _variation_value, _variation_prox)


def total_variation_1d() -> Function:
    """Σ |xᵢ₊₁ − xᵢ| along the last axis, summed over the other axes and the leaves of a pytree.

    The prox is exact, in O(n) time, and piecewise constant.

    Example:
        >>> print(functions.total_variation_1d().prox([1.0, 0.0, 5.0, 6.0], 2.0))
        [1.5 1.5 4.5 4.5]
    """
    return Entry(_VARIATION)


class ForwardDifferences(BuiltIn):
    """The differences along some axes, stacked on a new first axis. They are 0 at the far edge."""

    _static: ClassVar = ("axes",)

    def __init__(self, axes: tuple[int, ...]) -> None:
        self.axes, self._norm = axes, checks.as_scalar(2 * math.sqrt(len(axes)), "norm")

    def _axes_of(self, x: PyTree) -> list[int]:
        if not isinstance(x, jax.Array) or not x.size:
            raise ValueError(f"x must be one array with entries, got shape {shapes.of(x)}")
        axes = [axis % x.ndim for axis in self.axes if -x.ndim <= axis < x.ndim]
        if len(set(axes)) < len(self.axes):
            raise ValueError(
                f"axes is {self.axes} but x has shape {x.shape}: they must be distinct axes of x. "
                "For a signal, use total_variation_1d()"
            )
        return axes

    def _forward(self, x: PyTree) -> Array:
        return jnp.stack([_padded(jnp.diff(x, axis=a), a, 0, 1) for a in self._axes_of(x)])

    def _adjoint(self, y: PyTree, like: PyTree) -> Array:
        def part(v: Array, axis: int) -> Array:
            inner = lax.slice_in_dim(v, 0, -1, axis=axis)
            return _padded(inner, axis, 1, 0) - _padded(inner, axis, 0, 1)

        first, *rest = (part(v, axis) for v, axis in zip(y, self._axes_of(y[0]), strict=True))
        return sum(rest, first)


def _padded(v: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(v, [(before, after) if a == axis else (0, 0) for a in range(v.ndim)])


def total_variation(axes: int | Sequence[int] = (0, 1), isotropic: bool = True) -> Function:
    """Σ ‖(∇x)ᵢ‖ over the pixels i of an image or a volume (Rudin, Osher and Fatemi 1992).

    ∇ takes forward differences, which are 0 at the far edge. The function is a norm composed with
    ∇, so it has no prox: `minimize` splits it.

    Args:
        axes: Those to take differences along. Any other, such as colour, is summed over.
        isotropic: Whether the norm at each pixel is the Euclidean one, or else ℓ1.

    Example:
        >>> print(functions.total_variation()([[0.0, 3.0], [4.0, 3.0]]))
        6.0
    """
    given: Any = tuple(axes) if isinstance(axes, Sequence) else (axes,)
    if not all(isinstance(a, numbers.Integral) and not isinstance(a, bool) for a in given):
        raise TypeError(f"axes must be a Python int or a tuple of them, got {axes!r}")
    if not 0 < len(given) == len(set(given)):
        raise ValueError(f"axes must name at least one axis, and none twice, got {axes!r}")
    norm = along(euclidean_norm(), 0) if checks.as_flag(isotropic, "isotropic") else l1()
    return norm.compose(ForwardDifferences(tuple(map(int, given))))
