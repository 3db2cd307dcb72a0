"""The norm of a linear map, from products with it alone."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import round_up
from fomjax._base.tree import Map, Vector, normalise

MARGIN = 1.03
"""The factor on the estimate, which approaches the norm from below."""
FEWEST_STEPS = 12
"""With log₂ n more, the estimate is within the margin on spectra that are dense at the top."""
PER_OCTAVE = 32
"""The points of the grid of bounds, which adds 2% to the margin."""


def estimate_norm(forward: Map, adjoint: Map, like: Vector) -> Array:
    """A bound on ‖A‖ that is at most 6% too large, by Lanczos bidiagonalisation. It is positive.

    From a random start, the chance of falling short by a given factor is at most a multiple of
    √n·exp(−ck) after k steps, whatever the spectrum. So k grows with log n.
    """

    def step(carry: tuple[Vector, Vector, Array]) -> tuple[tuple[Vector, Vector, Array], Array]:
        u, v, beta = carry
        u, alpha = normalise(forward(v) - beta * u)
        v, beta = normalise(adjoint(u) - alpha * v)
        return (u, v, beta), jnp.stack([alpha, beta])

    v, length = normalise(noise_like(like))
    u = tree.zeros_like(jax.eval_shape(forward, v))
    rank = max(1, min(tree.size(u), tree.size(v)))
    steps = min(2 * rank, FEWEST_STEPS + round(math.log2(max(1, tree.size(v)))))
    bands = lax.stop_gradient(control.scan(step, (u, v, 0 * length), steps)[1])
    bands = lax.optimization_barrier(bands)  # two small kernels compile faster than one large one

    # Any bound holds for A = 0. A tiny one keeps the two terms from setting each other's scale.
    return jnp.where(jnp.max(bands) == 0, tree.epsilon(bands) ** 1.5, _bidiagonal_bound(bands))


def _bidiagonal_bound(bands: Array) -> Array:
    """The least number of a grid that exceeds a bidiagonal matrix's norm by the margin.

    The norm lies between the largest entry and twice that. It is below s exactly if sI − T has
    positive pivots, where T is tridiagonal with these entries beside a diagonal of zeros.
    """
    scale = round_up(MARGIN * jnp.max(bands), 1) / 2
    candidates = jnp.asarray(np.exp2(np.arange(2 * PER_OCTAVE + 2) / PER_OCTAVE), bands.dtype)
    entries = (MARGIN / scale * bands).ravel()

    def eliminate(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        pivots, k = carry
        entry = lax.dynamic_index_in_dim(entries, k, keepdims=False)
        return (jnp.where(pivots > 0, candidates - entry**2 / pivots, 0), k + 1), None

    pivots, _ = control.scan(eliminate, (candidates, jnp.int32(0)), entries.size)[0]
    return scale * jnp.min(jnp.where(pivots > 0, candidates, candidates[-1]))
