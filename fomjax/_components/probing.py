"""The sizes of the terms that a linear map adds up, which its results alone do not show."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from fomjax._base.random import noise_like
from fomjax._base.tree import Map, Vector, times


def term_sizes(apply: Map, v: Vector, probes: int) -> Vector:
    """About √Σⱼ|aᵢⱼvⱼ|² for each row i, from products with v times noise."""
    draws = jax.vmap(lambda seed: apply(times(v, noise_like(v, seed))))(jnp.arange(1, probes + 1))
    return jax.tree.map(lambda draw: 1.25 * jnp.mean(jnp.abs(draw), 0), draws)  # 1/E|N(0, 1)|
