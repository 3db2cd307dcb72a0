"""The projection onto the positive vectors whose product is at least a bound."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import checks, control, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import implicit_root
from fomjax._operators.entrywise import positive_root

_MAX_PASSES = 200


def product_bound(radius: Scalar) -> Array:
    message = "radius, the bound on the product, must be positive and finite"
    return inputs.checked(
        checks.as_scalar(radius, "radius"), lambda r: (r > 0) & (r < np.inf), message
    )


def _excess(s: Array, x: Array, target: Array) -> Array:
    return jnp.mean(jnp.log(positive_root(x, s))) - target


def _find_root(x: Array, target: Array, needed: Array) -> Array:
    """Newton's method in log s, which bisects when it leaves the bracket or slows down."""
    eps = tree.epsilon(x)

    def narrow(carry: Any) -> Any:
        s, left, right, last_step, passes, _ = carry
        p = positive_root(x, s)
        logs = jnp.log(p)
        excess = jnp.mean(logs) - target
        left, right = jnp.where(excess < 0, s, left), jnp.where(excess < 0, right, s)
        step = excess / jnp.mean(2 / (1 + (p / s) ** 2))
        newton = s * jnp.exp(-step)
        fast = (left < newton) & (newton < right) & (2 * jnp.abs(step) <= last_step)
        trial = jnp.where(fast, newton, jnp.sqrt(left) * jnp.sqrt(right))
        going = jnp.abs(excess) > eps * (1 + jnp.mean(jnp.abs(logs)))
        going &= (left < trial) & (trial < right) & (passes < _MAX_PASSES)
        last_step = jnp.where(fast, jnp.abs(step), jnp.inf)
        return jnp.where(going, trial, s), left, right, last_step, passes + 1, going

    mean = jnp.exp(target)  # at the upper end of the bracket, every entry reaches this
    right = jnp.sqrt(mean) * jnp.sqrt(mean - jnp.minimum(jnp.min(x), 0))
    left, unlimited = (jnp.full_like(right, v) for v in (jnp.finfo(x.dtype).tiny, jnp.inf))
    start = (right, left, right, unlimited, jnp.int32(0), needed)
    return control.while_loop(lambda carry: carry[5], narrow, start)[0]


@jax.jit
def product(x: PyTree, radius: Array) -> PyTree:
    flat, restore = inputs.real_vector(x)
    flat = flat.astype(jnp.result_type(flat, radius))
    target = (jnp.log(radius) / flat.size).astype(flat.dtype)
    inside = jnp.mean(jnp.log(flat)) >= target  # false for the NaN of a negative entry
    outside, target = jnp.where(inside, 0, flat), jnp.where(inside, 0, target)
    s = _find_root(*lax.stop_gradient((outside, target)), ~inside)
    s = implicit_root(_excess, s, outside, target)
    return restore(jnp.where(inside, flat, positive_root(outside, s)))


def proj_product(x: PyTree, radius: Scalar) -> PyTree:
    """The projection onto {x > 0, Πxᵢ ≥ radius}: (x + √(x² + 4ν))/2 for some ν ≥ 0.

    Example:
        >>> print(fom.proj_product([0.0, 0.0], 4.0))
        [2. 2.]
    """
    return product(inputs.point(x), product_bound(radius))
