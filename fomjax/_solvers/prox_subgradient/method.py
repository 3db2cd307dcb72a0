"""The proximal subgradient method (Beck, 2017, chapter 9), with steps t that are fixed beforehand:

    x⁺ = prox_{tg}(x − t·f′(x)).

Without such steps, `adaptive` chooses them and adds momentum.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import SUM_ROUNDING, divide
from fomjax._base.tree import Vector, over, times
from fomjax._components import resuming
from fomjax._components.best_point import Best, off_the_kink
from fomjax._components.line_search import Backtracking
from fomjax._components.scaling import prox_in
from fomjax._engine import options
from fomjax._engine.method import RUNNING, Method, Report, Result, Snapshot
from fomjax._engine.solution import Status
from fomjax._oracles.user import capture, scalar
from fomjax._solvers.prox_subgradient import adaptive
from fomjax._solvers.prox_subgradient.adaptive import Adaptation
from fomjax._tracing.capture import Oracle

MAX_FAILURES = 60
"""Halvings of a step that leaves the domain of f: more than the digits of float64."""


class ProxSubgradientState(NamedTuple):
    x: Vector
    best: Best
    steps: Array
    failures: Array
    adaptation: Adaptation


class ProxSubgradient(Method):
    name: ClassVar = "prox_subgradient"
    ends_at_max_iter: ClassVar = True

    def __init__(self, f: Oracle, g: Any, schedule: Oracle | None) -> None:
        self.f, self.g, self.schedule = f, g, schedule

    def step(self, state: ProxSubgradientState) -> tuple[ProxSubgradientState, Report]:
        x, best, steps, failures, old = state
        y = x if self.schedule else adaptive.extrapolated(state)
        # A failed trial is repeated without momentum, then beside x, with ever shorter steps.
        is_beside = failures >= 2
        y = tree.where(is_beside, y + _nudge(y), y)
        f_y, d = self.f(y)
        if self.schedule:
            t, metric, new = self.schedule(steps), None, old
        else:
            t, metric, new = adaptive.step_length(self.g, state, y, f_y, d)
        z = prox_in(self.g, y, d, t, metric)
        f_z, g_z = self.f(z)[0], self.g.value(z)

        value = f_z + g_z
        best, taken = best.offer(z, value)
        residual = jnp.where(taken, _residual(y, z, d, t * times(d, metric), t, g_z), 1)
        of_g = over(y - z, metric) * divide(1, t) - d
        new = new._replace(x_prev=x, g_subgradient=of_g, g_value=g_z)
        moved = ProxSubgradientState(z, best, steps + 1, jnp.int32(0), new)

        defined = jnp.isfinite(f_y) & tree.all_finite(d)
        accepted = defined & jnp.isfinite(f_z) & (value > -jnp.inf)
        damped = old._replace(damping=old.damping * jnp.where(defined, 0.5, 1))
        retry = state._replace(failures=failures + 1, adaptation=damped)
        hopeless = ~accepted & ((is_beside & ~defined) | (failures >= MAX_FAILURES))
        hopeless |= defined & ~tree.all_finite(z) | (value == -jnp.inf)
        status = jnp.where(hopeless, int(Status.NON_FINITE), RUNNING)
        return tree.where(accepted, moved, retry), Report(value, residual, 0.0, t, accepted, status)

    def objective(self, x: Vector) -> Array:
        return self.f(x)[0] + self.g.value(x)

    def _cold_start(self, x: Vector) -> ProxSubgradientState:
        count = jnp.int32(0)
        adaptation = Adaptation.start(x, self.g.value(x))
        return ProxSubgradientState(x, Best.none(x), count, count, adaptation)

    def init(self, x0: Vector, warm_state: ProxSubgradientState | None) -> ProxSubgradientState:
        if (old := warm_state) is None:
            return self._cold_start(x0)
        best = old.best
        x, is_warm, _ = resuming.choose_point(self.objective, self.g, x0, best.x, best.value)
        x = self.g.into_domain(x)  # a set may have changed, and be given with the value 0
        best, _ = Best.none(x).offer(x, self.objective(x))
        resumed = old._replace(best=best, failures=jnp.int32(0))
        state = tree.where(is_warm & tree.all_finite(old.x), resumed, self._cold_start(x0))
        if self.schedule:
            return state
        # The scales of other data, or of a solve with a given step, would mislead.
        same = state.best.agrees_with(old.best) & (old.adaptation.dowg.max_distance > 0)
        return tree.where(same, state, self._cold_start(state.best.x)._replace(best=state.best))

    def result(self, state: ProxSubgradientState) -> Result:
        return Result(state.best.x, state.best.value, state)

    def snapshot(self, state: ProxSubgradientState) -> Snapshot:
        return Snapshot(state.x, self.objective(state.x))


def _nudge(x: Vector) -> Vector:
    """A move that is just too large for squares to underflow or for x to round it away."""
    info = jnp.finfo(tree.real_dtype(x))
    size = SUM_ROUNDING * float(info.eps) * tree.largest(x) + SUM_ROUNDING * float(info.tiny) ** 0.5
    return lax.stop_gradient(size) * off_the_kink(x)


def _residual(
    y: Vector, z: Vector, d: Vector, gradient_step: Vector, t: Array, g_z: Array
) -> Array:
    """The least relative change of each entry of d that makes y a fixed point, at most 1.

    Short steps prove nothing for a non-smooth f, so what rounding can hide counts as movement.
    """
    y, z, d, gradient_step, t, g_z = lax.stop_gradient((y, z, d, gradient_step, t, g_z))
    eps = tree.epsilon(y)

    def change(y: Array, z: Array, d: Array, gradient_step: Array) -> Array:
        moved, gradient_step = jnp.abs(z - y) + eps * jnp.abs(y), jnp.abs(gradient_step)
        return jnp.where(d == 0, z != y, jnp.where(moved < gradient_step, moved / gradient_step, 1))

    # Where d is 0 only g acts, and a hidden move could gain about eps·‖y‖²/t.
    idle = tree.norm(jax.tree.map(lambda y, d: jnp.where(d == 0, y, 0), y, d))
    hidden = jnp.where(t > 0, divide(eps * idle * (idle / t), jnp.abs(g_z)), 1)
    changes = jax.tree.map(change, y, z, d, gradient_step)
    return jnp.maximum(tree.largest(changes), jnp.where(hidden < 1, hidden, 1))


def step_schedule(step: Any, like: Vector) -> Oracle:
    """The step length as a function of the number of steps taken."""
    dtype = tree.real_dtype(like)
    if isinstance(step, Backtracking | str):
        raise TypeError(f"step must be a positive number, an optax schedule or None, got {step!r}")
    if not callable(step):
        alpha = options.positive(step, "step", dtype)
        return Oracle(lambda count: alpha / jnp.sqrt(count.astype(dtype) + 2), np.int32(0))

    def length(count: Array) -> Array:
        t = scalar(step(count), "step", like).astype(dtype)
        return jnp.where(t >= 0, t, jnp.nan)

    return capture("step", length, np.int32(0))
