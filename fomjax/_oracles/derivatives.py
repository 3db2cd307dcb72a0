"""The derivatives of a gradient and of a prox, for Newton's method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fomjax._base import tree
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Vector, ones_like
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.user import scalar_like
from fomjax._tracing.capture import Oracle


def linearised(function: Callable[..., Vector], like: Vector, *rest: Any) -> Oracle:
    """(v, *rest) ↦ the function's result, and its derivative in v as an oracle.

    Where JAX has no forward derivative, as for a callback, a difference stands in.
    """

    def exactly(v: Vector, *rest: Any) -> tuple[Vector, Oracle]:
        result, product = jax.linearize(lambda v: function(v, *rest), v)
        derivative = Oracle(product, v)
        if derivative.program.uses("custom_lin"):  # which would fail only when it is compiled
            raise TypeError("a custom_vjp has no forward derivative")
        return result, derivative

    def by_differences(v: Vector, *rest: Any) -> tuple[Vector, Oracle]:
        result, length = function(v, *rest), first_usable(tree.largest(v), 1)

        def product(d: Vector) -> Vector:
            step = tree.epsilon(v) ** 0.5 * length / first_usable(tree.largest(d), 1)
            return (function(v + step * d, *rest) - result) / step

        return result, Oracle(product, v)

    try:
        return Oracle(exactly, like, *rest)
    except (TypeError, ValueError, NotImplementedError):
        return Oracle(by_differences, like, *rest)


class Semismooth(Scalable):
    """A proximable term with a step for each block, of which there may be only one.

    Attributes:
        linearised: (v, steps) ↦ `block_prox` there, and an element of its generalised Jacobian.
    """

    _static: ClassVar[Any] = (*Scalable._static, "_is_divided")

    def __init__(self, g: Any, name: str, like: Vector) -> None:
        super().__init__(g, name, like)
        self._is_divided = self.has_blocks  # which a copy in other units could not tell
        self.linearised = linearised(self.block_prox, like, ones_like(like) * scalar_like(like))

    def pool(self, sizes: Vector) -> Vector:
        if self._is_divided:
            return super().pool(sizes)
        mean = tree.total(sizes) / max(tree.size(sizes), 1)
        return jax.tree.map(lambda leaf: jnp.zeros_like(leaf) + mean, sizes)

    def block_prox(self, v: Vector, steps: Vector) -> Vector:
        if self._is_divided:
            return super().block_prox(v, steps)
        return self.prox(v, tree.largest(steps))
