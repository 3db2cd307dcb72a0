"""The default of `prox_subgradient`: the steps of `dowg`, Nesterov's momentum, AdaGrad's scales.

With a = (k + 1)/2 at step k, it steps from y = x + ((a⁻ − 1)/a)(x − x⁻). The first step only
brings x into the domain of g, and the second starts the sums.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import divide, finite_or_zero, hypot
from fomjax._base.tree import Vector, ones_like, over, times
from fomjax._components.dowg import FIRST_DISTANCE, DowgState, first_distance
from fomjax._components.scaling import adagrad_scales
from fomjax._operators.common.pieces import modulus


class Adaptation(NamedTuple):
    """What the rule keeps.

    Attributes:
        anchor: The first point that came from the prox.
        g_subgradient, g_value: What the last prox found.
        root_sums: For each entry, √Σ(aᵢ·its subgradients)².
        damping: A factor on the step, halved whenever a step leaves the domain of f.
    """

    x_prev: Vector
    anchor: Vector
    g_subgradient: Vector
    g_value: Array
    dowg: DowgState
    root_sums: Vector
    damping: Array

    @classmethod
    def start(cls, x: Vector, g_value: Array) -> Adaptation:
        zero = jnp.zeros((), tree.real_dtype(x))
        dowg = DowgState(zero, zero)
        return cls(x, x, tree.zeros_like(x), g_value, dowg, 0 * ones_like(x), zero + 1)


def _momentum(state: Any) -> tuple[Array, Vector]:
    """a, and (a⁻ − 1)(x − x⁻)."""
    k = jnp.maximum(state.steps, 1).astype(state.adaptation.damping.dtype)
    weight = jnp.where(state.failures > 0, 0, jnp.maximum(k / 2 - 1, 0))
    return (k + 1) / 2, weight * (state.x - state.adaptation.x_prev)


def extrapolated(state: Any) -> Vector:
    a, move = _momentum(state)
    return state.x + move / a


def step_length(
    g: Any, state: Any, y: Vector, f_y: Array, d: Vector
) -> tuple[Array, Any, Adaptation]:
    """t, a factor on it for each entry if they differ, and what to keep."""
    old, (a, move), scale, is_starting = state.adaptation, _momentum(state), None, state.steps < 2
    if g.has_blocks:
        weight = jnp.where(is_starting, 0, a)
        add = lambda h, d, s: hypot(h, weight * jnp.maximum(modulus(d), modulus(s)))
        old = old._replace(root_sums=jax.tree.map(add, old.root_sums, d, old.g_subgradient))
        scale = adagrad_scales(g.pool(old.root_sums))
    last, grad_norm = old.dowg.max_distance, tree.norm(times(d, scale))
    r = jnp.clip(tree.norm(over(state.x + move - old.anchor, scale)), last, 2 * last)
    # What g cancels of d moves nothing. Leaving it out lets the step settle if f is smooth.
    net_norm = jnp.minimum(grad_norm, tree.norm(times(d + old.g_subgradient, scale)))
    going = old._replace(dowg=old.dowg.update(r, a, net_norm))

    y_norm, g_y = tree.norm(y), jnp.abs(finite_or_zero(old.g_value))
    span = jnp.where(state.steps == 0, y_norm, last / FIRST_DISTANCE)
    r = first_distance(y, span, divide(jnp.abs(f_y) + g_y, grad_norm))
    starting = old._replace(anchor=y, dowg=DowgState(r, r * jnp.where(grad_norm > 0, grad_norm, 1)))

    new = tree.where(is_starting, starting, going)
    return new.damping * new.dowg.step, None if scale is None else times(scale, scale), new
