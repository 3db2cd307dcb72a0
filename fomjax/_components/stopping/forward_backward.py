"""The step z = prox_{tg}(y − t∇f(y)), and the residual that says how near z is to optimal.

The residual is r = ‖z − y‖/t, the length of a subgradient of f + g at z up to a factor of two,
over the least of three scales. Each is blind somewhere that another is not:

- The size of the gradient, ‖∇f(y)‖ + ‖∇f(0)‖. It does not depend on t, so a collapsed step earns
  nothing. Unless f is quadratic, ‖∇f(0)‖ is estimated at x₀, and a far start inflates it.
- ‖z‖/t + ‖∇f(y)‖, which asks that the step be small beside the point. Where f has flattened
  since the start, t is far too short, so the curvature along the step counts too.
- √(V/t), where V is the objective's size at the start plus its fall since. It asks that a step
  gain little, and catches a good start far from the origin.

With a metric, the step is a diagonal matrix t·metric, and every norm is that of the metric.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import finite_or_zero, first_usable
from fomjax._base.tree import Vector, times
from fomjax._components.line_search import Trial
from fomjax._components.scaling import norm_in, prox_in
from fomjax._oracles.smooth import Point, Smooth

# The second and third scales only guard the first, so they are given some room.
GUARD = 4


class Scales(NamedTuple):
    """The sizes that make the residual relative.

    Attributes:
        gradient: ‖∇f(0)‖ if f is quadratic and that is not 0, else ‖∇f(x₀)‖ + ‖∇²f(x₀)x₀‖.
        value: |F(x₀)| plus the fall of F since.
        reach: The size of the first start of all. Where the solution is 0 it is the only scale.
        curvature: The gradient's scale over ‖x₀‖.
        size: The latest ‖z‖.
        slope: The latest ‖∇f(y)‖.
        strain: t times the last positive curvature that a step could measure.
        mark: ‖∇f(y)‖ when the search last began anew.
    """

    gradient: Array
    value: Array
    reach: Array
    curvature: Array
    size: Array
    slope: Array
    strain: Array
    mark: Array

    def after(self, earlier: Scales) -> Scales:
        """These, with what an earlier solve of the same problem had seen."""
        value = jnp.maximum(self.value, earlier.value)
        return self._replace(value=value, reach=earlier.reach, mark=earlier.mark)


def survey(f: Smooth, start: Point, g_value: Array, metric: Vector | None) -> tuple[Scales, Array]:
    """The scales at the start, and an estimate of 1/L."""
    f, start, g_value = lax.stop_gradient((f, start, g_value))
    gradient, f_value = f.gradient(start)[0], f.value(start)
    dual_norm = lambda v: norm_in(v, metric, dual=True)
    size, slope = norm_in(start.x, metric), dual_norm(gradient)
    nudge = f.secant
    nearby = f.gradient(f.at(start.x * (1 - nudge)))[0]
    stiffness = finite_or_zero(dual_norm(nearby - gradient) / nudge)
    at_origin = dual_norm(nearby) if nudge == 1 else 0.0
    value = jnp.abs(f_value + finite_or_zero(g_value))

    estimate = first_usable(
        size / stiffness, jnp.abs(f_value) / slope / slope, size / slope, 1 / slope, 1
    )
    curvature = finite_or_zero((slope + stiffness) / size)
    steepness = jnp.where(at_origin > 0, at_origin, slope + stiffness)
    scales = Scales(steepness, value, size, curvature, size, slope, jnp.ones_like(size), slope)
    return scales, estimate


class Attempt(NamedTuple):
    """A trial point and its measurements.

    Attributes:
        uphill: Whether the move from x to z goes against the step from y: the cue to restart.
        defined: Whether y is in the domain of f.
    """

    z: Point
    trial: Trial
    uphill: Array
    defined: Array


def attempt(
    f: Smooth, g: Any, x: Vector, y: Point, t: Array, scales: Scales, metric: Vector | None
) -> Attempt:
    """Step from y, which momentum extrapolated from the iterate x."""
    gradient, known = f.gradient(y)
    z = f.at(prox_in(g, y.x, gradient, t, metric))
    bend = f.bend(y, known, z)

    # Dividing by the last step's size keeps the squares in range without a pass for the maximum.
    t, x, y_x, z_x, gradient = lax.stop_gradient((t, x, y.x, z.x, gradient))
    unit = scales.size + t * scales.slope
    too_large = unit > tree.epsilon(unit) * jnp.finfo(unit.dtype).max  # 1/unit would flush to 0
    unit = jnp.where(too_large, jnp.nan, jnp.where(unit > 0, unit, 1))
    moves = z_x - y_x, z_x, t * times(gradient, metric), z_x - x
    d, w, p, onward = (v * (1 / unit) for v in moves)
    inverse = jax.tree.map(jnp.reciprocal, metric)  # one division serves all four sums
    pairs = (d, d), (w, w), (p, p), (d, onward)
    squares = tree.inner_products(*((times(a, inverse), b) for a, b in pairs))
    move, size, pull = (unit * jnp.sqrt(square) for square in squares[:3])
    defined = jnp.isfinite(pull + sum(jax.tree.leaves(known)[:1]))
    return Attempt(z, Trial(bend, move, size, pull), squares[3] < 0, defined)


def measure(
    f: Smooth, scales: Scales, trial: Trial, t: Array, metric: Vector | None
) -> tuple[Scales, Array, Array]:
    """The scales after an accepted step, its residual, and the rounding level of the residual."""
    bend, move, size, pull = trial
    t, eps = lax.stop_gradient(t), tree.epsilon(move)
    value = scales.value + move * (move / (2 * t))

    # All in units of x, which is to say multiplied by t.
    by_point = GUARD * (size + pull)
    if f.may_flatten:
        strain = lax.stop_gradient(bend.by_slopes) / (move * (move / (2 * t)))
        strain = jnp.where((strain > 0) & (move > 4 * eps * size), strain, scales.strain)
        scales = scales._replace(strain=strain)
        by_point = GUARD * (size * jnp.minimum(strain / eps**0.25, 1) + pull)
    # Jacobi's metric has unit curvature, so there the terms of the gradient are as large as z.
    by_gradient = t * jnp.maximum(scales.gradient, 0 if metric is None else size) + pull
    by_gradient = jnp.where(by_gradient > 0, by_gradient, by_point)  # f is flat: it has no scale
    # Near an optimal value of 0 the third scale must not ask for more than rounding allows.
    by_value = jnp.maximum(GUARD * jnp.sqrt(t) * jnp.sqrt(value), eps**0.25 * GUARD * size)
    floor = eps * scales.reach * jnp.minimum(1, t * scales.curvature)
    scale = jnp.maximum(jnp.minimum(by_gradient, jnp.minimum(by_point, by_value)), floor)

    noise = jnp.where(scale > 0, eps / 2 * (size + pull) / scale, 0)
    residual = jnp.where(move == 0, 0, move / scale) + noise
    return scales._replace(value=value, size=size, slope=pull / t), residual, noise
