"""The step z = prox_{tg}(y − t∇f(y)), with what a line search and a restart need to know of it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.tree import Vector, times
from fomjax._components.line_search import Trial
from fomjax._components.scaling import prox_in
from fomjax._components.stopping import gradient_mapping
from fomjax._engine.cpu.materialize import store
from fomjax._oracles.smooth import Gram, Point, Smooth


class Step(NamedTuple):
    """A trial point and its measurements.

    Attributes:
        gradient_restart: Whether ⟨z − y, z − x⟩ < 0 (O'Donoghue and Candès, 2015).
        defined: Whether y is in the domain of f.
    """

    z: Point
    trial: Trial
    gradient_restart: Array
    defined: Array


def forward_backward(
    f: Smooth, g: Any, x: Vector, y: Point, t: Array, last: gradient_mapping.State, metric: Any
) -> Step:
    """Step from y, which momentum extrapolated from the iterate x."""
    gradient, known = f.gradient(y)
    moved = prox_in(g, y.x, gradient, t, metric)
    z = f.at(moved if isinstance(f, Gram) else store(moved))  # a pool's product stores it anyway
    curvature = f.curvature(y, known, z)

    # Dividing by the last step's size keeps the squares in range without a pass for the maximum.
    t, x, y_x, z_x, gradient = lax.stop_gradient((t, x, y.x, z.x, gradient))
    scale = last.x_norm + t * last.grad_norm
    too_large = scale > tree.epsilon(scale) * jnp.finfo(scale.dtype).max  # 1/scale would be 0
    scale = jnp.where(too_large, jnp.nan, jnp.where(scale > 0, scale, 1))
    moves = z_x - y_x, z_x, t * times(gradient, metric), z_x - x
    d, w, p, onward = (v * (1 / scale) for v in moves)
    inverse = jax.tree.map(jnp.reciprocal, metric)  # one division serves all four sums
    pairs = (d, d), (w, w), (p, p), (d, onward)
    *squares, agreement = tree.inner_products(*((times(a, inverse), b) for a, b in pairs))
    trial = Trial(curvature, *(scale * jnp.sqrt(square) for square in squares))
    defined = jnp.isfinite(trial.gradient_step_norm + sum(jax.tree.leaves(known)[:1]))
    return Step(z, trial, agreement < 0, defined)
