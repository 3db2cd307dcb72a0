"""The residual of a step z = prox_{tg}(y − t∇f(y)).

It is the gradient mapping ‖z − y‖/t, the length of a subgradient of f + g at z up to a factor of
two, over the least of three scales. Each is blind somewhere that another is not:

- The size of the gradient, ‖∇f(y)‖ + ‖∇f(0)‖. It does not depend on t, so a collapsed step earns
  nothing. Unless f is quadratic, ‖∇f(0)‖ is estimated at x₀, and a far start inflates it.
- ‖z‖/t + ‖∇f(y)‖, which asks that the step be small beside the point. Where f has flattened
  since the start, t is far too short, so the curvature along the step counts too.
- √(V/t), where V is the objective's size at the start plus its fall since. It asks that a step
  gain little, and catches a good start far from the origin.

With a metric, the step is a diagonal matrix t·metric, and every norm is that of the metric.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import ROUNDING, finite_or_zero, first_usable, ratio
from fomjax._base.tree import Vector
from fomjax._components.line_search import Trial
from fomjax._components.scaling import norm_in
from fomjax._components.stopping.scales import Scales
from fomjax._oracles.smooth import Point, Smooth

GUARD = 4
"""The second and third scales only guard the first, so they are given this much room."""
RESOLUTION = 0.25
"""They ask for no less than this power of ε of the point, which leaves `tol` above rounding."""


class State(NamedTuple):
    """What the residual keeps from step to step.

    Attributes:
        scales: ‖x₀‖ of the first start of all; ‖∇f(0)‖ if f is quadratic and that is not 0, else
            ‖∇f(x₀)‖ + ‖∇²f(x₀)x₀‖; and |F(x₀)| plus the fall of F since.
        first_curvature: The gradient's scale over ‖x₀‖.
        x_norm, grad_norm: The latest ‖z‖ and ‖∇f(y)‖.
        step_times_curvature: The last positive one that a step could measure.
    """

    scales: Scales
    first_curvature: Array
    x_norm: Array
    grad_norm: Array
    step_times_curvature: Array


def start(f: Smooth, x0: Point, g_value: Array, metric: Vector | None) -> tuple[State, Array]:
    """The state at x₀, and an estimate of 1/L."""
    f, x0, g_value = lax.stop_gradient((f, x0, g_value))
    gradient, f_value, h = f.gradient(x0)[0], f.value(x0), f.difference_step
    dual_norm = lambda v: norm_in(v, metric, dual=True)
    x_norm, grad_norm = norm_in(x0.x, metric), dual_norm(gradient)
    nearby = f.gradient(f.at(x0.x * (1 - h)))[0]
    Hx_norm = finite_or_zero(dual_norm(nearby - gradient) / h)
    at_origin = dual_norm(nearby) if h == 1 else 0.0
    dual = jnp.where(at_origin > 0, at_origin, grad_norm + Hx_norm)

    polyak = jnp.abs(f_value) / grad_norm / grad_norm
    step = first_usable(x_norm / Hx_norm, polyak, x_norm / grad_norm, 1 / grad_norm, 1)
    scales = Scales(x_norm, dual, jnp.abs(f_value + finite_or_zero(g_value)))
    curvature = finite_or_zero((grad_norm + Hx_norm) / x_norm)
    return State(scales, curvature, x_norm, grad_norm, jnp.ones_like(x_norm)), step


def least_scale(
    t: Array, by_gradient: Array, by_point: Array, value: Array, extent: Array
) -> Array:
    """The least of the three scales, all times t. Rounding errors go with `extent`."""
    by_point, least = GUARD * by_point, tree.epsilon(t) ** RESOLUTION * GUARD * extent
    by_value = jnp.maximum(GUARD * jnp.sqrt(t) * jnp.sqrt(value), least)
    by_gradient = jnp.where(by_gradient > 0, by_gradient, by_point)  # f is flat: it has no scale
    return jnp.minimum(by_gradient, jnp.minimum(by_point, by_value))


def residual(
    f: Smooth, state: State, trial: Trial, t: Array, metric: Vector | None
) -> tuple[State, Array, Array]:
    """The state after an accepted step, its residual, and the rounding error of the residual."""
    curvature, step_norm, x_norm, gradient_step = trial
    t, eps, scales = lax.stop_gradient(t), tree.epsilon(step_norm), state.scales
    gain = step_norm * (step_norm / (2 * t))
    scales, by_point = scales._replace(value=scales.value + gain), x_norm
    if f.may_flatten:
        seen = lax.stop_gradient(curvature.secant) / gain
        is_measured = (seen > 0) & (step_norm > ROUNDING * eps * x_norm)
        seen = jnp.where(is_measured, seen, state.step_times_curvature)
        state = state._replace(step_times_curvature=seen)
        by_point = x_norm * jnp.minimum(seen / eps**RESOLUTION, 1)
    # Jacobi's metric has unit curvature, so there the terms of the gradient are as large as z.
    by_gradient = t * jnp.maximum(scales.dual, 0 if metric is None else x_norm) + gradient_step
    scale = least_scale(t, by_gradient, by_point + gradient_step, scales.value, x_norm)
    scale = jnp.maximum(scale, eps * scales.primal * jnp.minimum(1, t * state.first_curvature))

    rounding_error = jnp.where(scale > 0, eps / 2 * (x_norm + gradient_step) / scale, 0)
    state = state._replace(scales=scales, x_norm=x_norm, grad_norm=gradient_step / t)
    return state, ratio(step_norm, scale) + rounding_error, rounding_error
