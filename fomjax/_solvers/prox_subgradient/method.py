"""The proximal subgradient method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import divide, hypot
from fomjax._base.tree import PyTree, Scalar, Vector, ones_like, over, times
from fomjax._components import resuming
from fomjax._components.best_point import FIRST_REACH, Best, first_reach, off_the_kink
from fomjax._components.line_search import Backtracking
from fomjax._components.scaling import prox_in
from fomjax._components.stopping.certificates import into_domain
from fomjax._engine import options
from fomjax._engine.method import RUNNING, Method, Report, Result
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution, Status
from fomjax._engine.solve import solve
from fomjax._operators.common.pieces import modulus
from fomjax._oracles import user
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.smooth import gradient_oracle
from fomjax._tracing.capture import Oracle

MAX_FAILURES = 60
"""Halvings of a step that leaves the domain of f."""


class Pace(NamedTuple):
    """What the default rule knows.

    Attributes:
        other: The previous iterate.
        anchor: The first point that came from the prox.
        pushback: The subgradient of g that the last prox found.
        g_value: The latest value of g.
        reach: r, the furthest that the method has been from the anchor.
        effort: √Σ(rᵢaᵢeᵢ)².
        pulls: For each entry, √Σ(aᵢ·its subgradients)².
        caution: A factor on the step, halved whenever a step leaves the domain of f.
    """

    other: Vector
    anchor: Vector
    pushback: Vector
    g_value: Array
    reach: Array
    effort: Array
    pulls: Vector
    caution: Array


class ProxSubgradientState(NamedTuple):
    x: Vector
    best: Best
    steps: Array
    failures: Array
    pace: Pace


class ProxSubgradient(Method):
    """The paper's method, with step lengths that are fixed beforehand."""

    name: ClassVar = "prox_subgradient"
    ends_at_max_iter: ClassVar = True

    def __init__(self, f: Oracle, g: Any, schedule: Oracle | None) -> None:
        self.f, self.g, self.schedule = f, g, schedule

    def objective(self, x: Vector) -> Array:
        return self.f(x)[0] + self.g.value(x)

    def init(self, x0: Vector, warm_state: ProxSubgradientState | None) -> ProxSubgradientState:
        if warm_state is None:
            return self.begin_at(x0)
        best = warm_state.best
        x, is_warm, _ = resuming.choose_point(self.objective, self.g, x0, best.x, best.value)
        x = into_domain(self.g, x)  # a set may have changed, and be given with the value 0
        resumed = warm_state._replace(best=Best.none(x).offer(x, self.objective(x))[0])
        resumed = resumed._replace(failures=jnp.int32(0))
        return tree.where(is_warm & tree.all_finite(warm_state.x), resumed, self.begin_at(x0))

    def begin_at(self, x: Vector) -> ProxSubgradientState:
        zero, count = jnp.zeros((), tree.real_dtype(x)), jnp.int32(0)
        pace = Pace(
            x, x, tree.zeros_like(x), self.g.value(x), zero, zero, 0 * ones_like(x), zero + 1
        )
        return ProxSubgradientState(x, Best.none(x), count, count, pace)

    def step(self, state: ProxSubgradientState) -> tuple[ProxSubgradientState, Report]:
        x, best, steps, failures, pace = state
        y = self.extrapolate(state)
        lost = failures >= 2
        y = tree.where(lost, y + _nudge(y), y)
        f_y, d = self.f(y)
        t, stretch, pace = self.length(state, y, f_y, d)
        pull = t * times(d, stretch)
        z = prox_in(self.g, y, d, t, stretch)
        f_z, g_z = self.f(z)[0], self.g.value(z)

        value = f_z + g_z
        best, taken = best.offer(z, value)
        residual = jnp.where(taken, _residual(y, z, d, pull, t, g_z), 1)
        pushback = over(y - z, stretch) * divide(1, t) - d
        pace = pace._replace(other=x, pushback=pushback, g_value=g_z)
        new = ProxSubgradientState(z, best, steps + 1, jnp.int32(0), pace)

        # A failed trial is repeated without momentum, then beside x, with ever shorter steps.
        defined = jnp.isfinite(f_y) & tree.all_finite(d)
        accepted = defined & jnp.isfinite(f_z) & (value > -jnp.inf)
        caution = state.pace.caution * jnp.where(defined, 0.5, 1)
        retry = state._replace(failures=failures + 1, pace=state.pace._replace(caution=caution))
        hopeless = ~accepted & ((lost & ~defined) | (failures >= MAX_FAILURES))
        hopeless |= defined & ~tree.all_finite(z) | (value == -jnp.inf)
        status = jnp.where(hopeless, int(Status.NON_FINITE), RUNNING)
        return tree.where(accepted, new, retry), Report(value, residual, 0.0, t, accepted, status)

    def extrapolate(self, state: ProxSubgradientState) -> Vector:
        return state.x

    def length(
        self, state: ProxSubgradientState, y: Vector, f_y: Array, d: Vector
    ) -> tuple[Array, Vector | None, Pace]:
        """The step length, and a factor on it for each entry if they differ."""
        assert self.schedule is not None
        return self.schedule(state.steps), None, state.pace

    def result(self, state: ProxSubgradientState) -> Result:
        return Result(state.best.x, state.best.value, state)


class SelfScaling(ProxSubgradient):
    """The default: Nesterov's extrapolation, with steps from the distance travelled.

    The first step only brings x into the domain of g. After it, a = (k + 1)/2 at step k.
    """

    def init(self, x0: Vector, warm_state: ProxSubgradientState | None) -> ProxSubgradientState:
        state = super().init(x0, warm_state)
        if warm_state is None:
            return state
        # The scales of other data, or of a solve with a given step, would mislead.
        same = state.best.agrees_with(warm_state.best) & (warm_state.pace.reach > 0)
        return tree.where(same, state, self.begin_at(state.best.x)._replace(best=state.best))

    def _lead(self, state: ProxSubgradientState) -> tuple[Array, Vector]:
        """a, and (a⁻ − 1)(x − x⁻)."""
        k = jnp.maximum(state.steps, 1).astype(state.pace.reach.dtype)
        lead = jnp.where(state.failures > 0, 0, jnp.maximum(k / 2 - 1, 0))
        return (k + 1) / 2, lead * (state.x - state.pace.other)

    def extrapolate(self, state: ProxSubgradientState) -> Vector:
        a, lead = self._lead(state)
        return state.x + lead / a

    def length(
        self, state: ProxSubgradientState, y: Vector, f_y: Array, d: Vector
    ) -> tuple[Array, Vector | None, Pace]:
        pace, (a, lead), unit = state.pace, self._lead(state), None
        if self.g.has_blocks:
            weight = jnp.where(state.steps < 2, 0, a)
            pulls = jax.tree.map(
                lambda h, d, s: hypot(h, weight * jnp.maximum(modulus(d), modulus(s))),
                *(pace.pulls, d, pace.pushback),
            )
            pace, unit = pace._replace(pulls=pulls), _units(self.g.pool(pulls))
        distance = tree.norm(over(state.x + lead - pace.anchor, unit))
        r, slope = jnp.clip(distance, pace.reach, 2 * pace.reach), tree.norm(times(d, unit))
        # What g cancels of d moves nothing. Leaving it out lets the step settle if f is smooth.
        e = jnp.minimum(slope, tree.norm(times(d + pace.pushback, unit)))
        going = pace._replace(reach=r, effort=hypot(pace.effort, r * a * e))

        size, g_y = tree.norm(y), jnp.abs(jnp.where(jnp.isfinite(pace.g_value), pace.g_value, 0))
        span = jnp.where(state.steps == 0, size, pace.reach / FIRST_REACH)
        r = first_reach(y, span, divide(jnp.abs(f_y) + g_y, slope))
        slope = jnp.where(slope > 0, slope, divide(g_y, size))
        starting = pace._replace(anchor=y, reach=r, effort=r * jnp.where(slope > 0, slope, 1))

        pace = tree.where(state.steps < 2, starting, going)
        t = pace.caution * pace.reach * (pace.reach / pace.effort)
        return t, None if unit is None else times(unit, unit), pace


def _units(pulls: Vector) -> Vector:
    """AdaGrad's unit for each entry of x: 1 for the steepest, and for those that nothing pulled."""
    top = tree.largest(pulls)
    return jax.tree.map(
        lambda h: jnp.sqrt(divide(top, jnp.maximum(h, 1e-6 * top) * (h > 0), 1)), pulls
    )


def _nudge(x: Vector) -> Vector:
    """A move that is just too large for squares to underflow or for x to round it away."""
    info = jnp.finfo(tree.real_dtype(x))
    size = 16 * float(info.eps) * tree.largest(x) + 16 * float(info.tiny) ** 0.5
    return lax.stop_gradient(size) * off_the_kink(x)


def _residual(y: Vector, z: Vector, d: Vector, pull: Vector, t: Array, g_z: Array) -> Array:
    """The least relative change of each entry of d that makes y a fixed point, at most 1.

    Short steps prove nothing for a non-smooth f, so what rounding can hide counts as movement.
    """
    y, z, d, pull, t, g_z = lax.stop_gradient((y, z, d, pull, t, g_z))
    eps = tree.epsilon(y)

    def change(y: Array, z: Array, d: Array, pull: Array) -> Array:
        moved, pull = jnp.abs(z - y) + eps * jnp.abs(y), jnp.abs(pull)
        return jnp.where(d == 0, z != y, jnp.where(moved < pull, moved / pull, 1))

    # Where d is 0 only g pulls, and a hidden pull could gain about eps·‖y‖²/t.
    idle = tree.norm(jax.tree.map(lambda y, d: jnp.where(d == 0, y, 0), y, d))
    hidden = jnp.where(t > 0, divide(eps * idle * (idle / t), jnp.abs(g_z)), 1)
    return jnp.maximum(
        tree.largest(jax.tree.map(change, y, z, d, pull)), jnp.where(hidden < 1, hidden, 1)
    )


def step_schedule(step: Any, like: Vector) -> Oracle:
    """The step length as a function of the number of steps taken."""
    dtype = tree.real_dtype(like)
    if isinstance(step, Backtracking | str):
        raise TypeError(f"step must be a positive number, an optax schedule or None, got {step!r}")
    if not callable(step):
        alpha = options.positive(step, "step", dtype)
        return Oracle(lambda count: alpha / jnp.sqrt(count.astype(dtype) + 2), np.int32(0))

    def length(count: Array) -> Array:
        t = user.scalar(step(count), "step", like).astype(dtype)
        return jnp.where(t >= 0, t, jnp.nan)

    return user.capture("step", length, np.int32(0))


@spell_checked
def prox_subgradient(
    f: Any,
    g: Any,
    x0: PyTree,
    *,
    step: Scalar | Callable[[Array], Scalar] | None = None,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str | None = None,
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(x) by the proximal subgradient method, x ← prox_{tg}(x − t·f′(x)).

    It returns the best point that it met, whose error falls as O(1/√k). Its normal end is
    `MAX_ITER`: only a fixed point that rounding did not cause ends it as `CONVERGED`. Where f is
    a function with a prox composed with a linear map, `adlpmm` is far more accurate.

    Without `step`, it needs no tuning. With a = (k + 1)/2 at step k, it then steps from the
    extrapolated point y = x + ((a⁻ − 1)/a)(x − x⁻), with t = r²/√Σ(rᵢaᵢeᵢ)². Here r is the
    greatest distance travelled, and e is the length of f′(y), less what g cancels of it. This
    joins the weighted distance-over-gradients rule (DoWG) to Nesterov's momentum. If the prox of g
    acts on each entry alone, each entry also gets its own unit, as in AdaGrad.

    Args:
        f: A convex Lipschitz function: a `Function`, whose `grad` is a subgradient, a bare
            callable, or None for zero.
        g: A closed convex `Function` with a prox, a set, or None.
        x0: The start: an array or a pytree of arrays.
        step: A number α for the paper's steps α/√(k + 1) with k = 1, 2, …, or an optax schedule,
            which is called with 0, 1, …. Both run without momentum.
        diff: By default, differentiating the solution raises. "unroll" is right only for a
            smooth f, and "none" stops the gradient.
        max_iter, tol, history, progress, callback, state, lanes: As in `fista`. The history
            holds the values of the iterates, not the best so far.

    Example:
        >>> f = lambda x: jnp.sum(jnp.abs(x - jnp.array([1.0, 2.0, 7.0])))
        >>> print(fom.prox_subgradient(f, sets.nonnegative(), 0.0).x.round(3))
        2.0
    """

    def build(x: Vector) -> ProxSubgradient:
        both = gradient_oracle(user.finite_function(f, "f"), "f", x)
        if step is None:
            return SelfScaling(both, Scalable(g, "g", x), None)
        return ProxSubgradient(both, Scalable(g, "g", x), step_schedule(step, x))

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
