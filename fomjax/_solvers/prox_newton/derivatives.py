"""The Hessian of f as a matrix and the slope of the prox of g, over the entries of x in a row."""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from fomjax._base import control, kernel
from fomjax._base.tree import Vector
from fomjax._components.hessian_diagonal import EXACT, HessianDiagonal
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.smooth import Point, Smooth
from fomjax._tracing.capture import Oracle


def flat(x: Vector) -> Array:
    return ravel_pytree(x)[0]


def shaped(entries: Array, like: Vector) -> Vector:
    return ravel_pytree(like)[1](entries)


def hessian_oracle(f: Smooth, like: Vector) -> Oracle:
    """x ↦ ∇²f(x)."""

    def hessian(x: Vector) -> Array:
        entries, gradient = flat(x), lambda v: flat(f.gradient(f.at(shaped(v, x)))[0])
        units = control.vary(jnp.eye(entries.size, dtype=entries.dtype), control.varying_axes(x))
        return jax.vmap(lambda unit: jax.jvp(gradient, (entries,), (unit,))[1])(units)

    return Oracle(hessian, like)


def prox_oracle(g: Scalable, like: Vector) -> Oracle:
    """(v, steps) ↦ the prox of an entrywise g at v, and its slope in each entry."""

    def with_slope(v: Array, steps: Array) -> tuple[Array, Array]:
        prox = lambda v: flat(g.block_prox(shaped(v, like), shaped(steps, like)))
        return jax.jvp(prox, (v,), (jnp.ones_like(v),))

    return Oracle(with_slope, flat(like), flat(like))


class ByMatrix(HessianDiagonal):
    """The diagonal of the whole Hessian, which is faster to form than a column at a time."""

    cost: ClassVar = EXACT

    def __init__(self, hessian: Oracle) -> None:
        self.hessian = hessian

    def diagonal(self, f: Smooth, point: Point) -> Vector:
        return shaped(kernel.diagonal(self.hessian(point.x)), point.x)
