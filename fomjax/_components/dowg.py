"""Distance over weighted gradients, or DoWG (Khaled, Mishchenko and Jin, 2023).

The step is r²/√Σ(rᵢ‖gᵢ‖)², where r is the furthest that the method has been from its start. With
momentum, each gradient also carries the weight a = (k + 1)/2 of its step.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import SUM_ROUNDING, hypot
from fomjax._base.tree import Vector

FIRST_DISTANCE = 1e-6
"""The first r over the problem's rough size: small, as r grows fast and never shrinks."""


class DowgState(NamedTuple):
    """r and √Σ(rᵢaᵢ‖gᵢ‖)². Both are 0 before the first step."""

    max_distance: Array
    root_sum: Array

    def update(self, r: Array, a: Array, grad_norm: Array) -> DowgState:
        return DowgState(r, hypot(self.root_sum, r * a * grad_norm))

    @property
    def step(self) -> Array:
        return self.max_distance * (self.max_distance / self.root_sum)


def first_distance(x: Vector, *lengths: Array) -> Array:
    """A small share of the least of those lengths that are known, but one that moves x."""
    known = jnp.stack([jnp.where(length > 0, length, jnp.inf) for length in lengths]).min()
    resolution = SUM_ROUNDING * tree.epsilon(x) * lax.stop_gradient(tree.norm(x))
    return jnp.maximum(FIRST_DISTANCE * jnp.where(known < jnp.inf, known, 1), resolution)
