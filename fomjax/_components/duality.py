"""Parts of the optimality conditions of methods with a dual."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import finite_or_zero, first_usable
from fomjax._base.tree import Prox, Scalar, Vector, normalise, over, times
from fomjax._oracles.smooth import Smooth


def conjugate_prox(prox: Prox, v: Vector, step: Scalar) -> Vector:
    """prox_{step·g*}(v), by Moreau's identity. Its slope is exactly 0 where that of `prox` is 1."""
    q = v / step
    return step * (q - prox(q, 1 / step))


def balanced_steps(
    f: Smooth, x: Vector, y: Vector, unit: Vector, norm: Array, most: Array
) -> tuple[Array, Array]:
    """Steps t for x, in these units, and ρ for y, with tρ‖A‖² = 1.

    They make x and y weigh alike, but that ρ stays below `most` and t below f's inverse curvature.
    """
    f, x, y = lax.stop_gradient((f, x, y))
    size = tree.norm(over(x, unit))
    reach = first_usable(size, 1) * tree.epsilon(x) ** 0.25
    nudge = times(normalise(noise_like(x))[0], unit) * reach
    turn = f.gradient(f.at(x + nudge))[0] - f.gradient(f.at(x))[0]
    curvature = finite_or_zero(tree.norm(times(turn, unit)) / reach)
    even = jnp.fmin(tree.norm(y) / size / norm, most)
    rho = first_usable(jnp.maximum(even, curvature / norm / norm), most)
    return 1 / (rho * norm * norm), rho
