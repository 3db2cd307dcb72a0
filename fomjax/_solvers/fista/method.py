"""FISTA: the proximal gradient method with momentum."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._components.line_search import Backtracking, Search, StepRule, step_rule
from fomjax._components.preconditioner import Metric
from fomjax._components.stopping import forward_backward as fb
from fomjax._engine.method import RUNNING, Method, Report, Result
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution, Status
from fomjax._engine.solve import solve
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.smooth import Point, Smooth, smooth_term
from fomjax._solvers.fista.working_set import with_working_set
from fomjax._solvers.prox_gradient import ProxGradient, factors


class Momentum(NamedTuple):
    """The next extrapolation is y = x + (lead/t⁺)(x − other).

    Attributes:
        t: The paper's t_k, or 0 before the first step and after a restart.
        lead: t − 1, where `other` is the previous iterate. It is −t where `other` is a trial
            that the monotone variant passed over.
        step: The length of the last accepted step.
    """

    t: Array
    lead: Array
    step: Array

    def next_t(self, step: Array) -> Array:
        # The ratio of the steps keeps the O(1/k²) rate when the step is allowed to grow.
        ratio = lax.stop_gradient(self.step / step)
        return (1 + jnp.sqrt(1 + 4 * ratio * self.t**2)) / 2

    def reset(self, condition: Scalar) -> Momentum:
        return Momentum(
            jnp.where(condition, 0, self.t), jnp.where(condition, 0, self.lead), self.step
        )


class FistaState(NamedTuple):
    x: Vector
    search: Search
    scales: fb.Scales
    metric: Metric
    value: Array
    other: Vector
    momentum: Momentum


class Iterate(NamedTuple):
    point: Point
    search: Search
    scales: fb.Scales
    metric: Metric | None
    other: Point
    momentum: Momentum
    value: Array | None  # F at the point, which only the monotone variant keeps


class Fista(ProxGradient):
    name: ClassVar = "fista"
    _static: ClassVar = ("restart", "monotone", "greedy")

    def __init__(self, f: Smooth, g: Any, rule: StepRule, restart: bool, monotone: bool) -> None:
        super().__init__(f, g, rule)
        self.restart = checks.as_flag(restart, "restart")
        self.monotone = checks.as_flag(monotone, "monotone")
        self.greedy = False

    def made_greedy(self) -> Fista:
        """Full momentum from the second step on, where restarts and the search can rein it in."""
        return self._replace(greedy=self.rule.is_free and self.restart and not self.monotone)

    def begin_at(self, x: Vector) -> Iterate:
        point, search, scales, metric = super().begin_at(x)
        zero = jnp.zeros_like(search.step)
        # The start has not been through the prox, so its value is not to be trusted.
        value = zero + jnp.inf if self.monotone else None
        return Iterate(
            point, search, scales, metric, point, Momentum(zero, zero, search.step), value
        )

    def with_momentum(self, state: Iterate, warm_state: FistaState, is_warm: Scalar) -> Iterate:
        other = self.f.at(tree.where(is_warm, warm_state.other, state.point.x))
        momentum = tree.where(is_warm, warm_state.momentum, state.momentum)
        value = jnp.where(is_warm, self.objective(state.point), jnp.inf) if self.monotone else None
        return state._replace(other=other, momentum=momentum, value=value)

    def without_momentum(self, state: Iterate) -> Iterate:
        return state._replace(momentum=state.momentum.reset(True))

    def carry_on(self, warm_state: FistaState) -> Iterate:
        """Resume on trust, as the inner solver of a method that vouches for the memory."""
        fresh = self.begin_at(warm_state.x)
        search = self.rule.start(fresh.search.step, warm_state.search)
        state = fresh._replace(search=search, scales=fresh.scales.after(warm_state.scales))
        return self.with_momentum(state, warm_state, True)

    def extrapolate(self, state: Iterate) -> tuple[Point, Array, Array]:
        """The point y to step from, t⁺, and whether there is any momentum."""
        t = state.momentum.next_t(state.search.step)
        beta = jnp.sign(state.momentum.t) if self.greedy else state.momentum.lead / t
        return state.point.extrapolate(state.other, beta), t, jnp.abs(beta) > 0  # false for NaN

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        x, search, scales, metric, _, momentum, value = state
        step, (y, t, has_momentum) = search.step, self.extrapolate(state)
        z, trial, uphill, defined = fb.attempt(self.f, self.g, x.x, y, step, scales, factors(state))
        accepted, status, searched = self.rule.judge(search, trial, self.f.supplied)
        measured, residual, noise = fb.measure(self.f, scales, trial, step, factors(state))

        if self.greedy and self.f.may_flatten:
            # Down an exponential, momentum would outrun the growth of the step. Begin both anew.
            flat = measured.slope < scales.mark / 256
            measured = measured._replace(mark=jnp.where(flat, measured.slope, scales.mark))
            searched = searched._replace(settled=searched.settled & ~(flat & accepted))
            uphill |= flat

        new_value = self.objective(z)
        new = Iterate(z, searched, measured, metric, x, Momentum(t, t - 1, step), None)
        if value is not None:
            # Differences at the level of rounding must not hold x back while z converges.
            rounding = 8 * tree.epsilon(value) * (jnp.abs(value) + trial.bend.magnitude)
            worse = (new_value > value + rounding) & (has_momentum | ~self.rule.descends)
            new_value = jnp.minimum(new_value, value)
            passed = new._replace(point=x, other=z, momentum=Momentum(t, -t, step))
            new = tree.where(worse, passed, new)._replace(value=new_value)
            residual, uphill = jnp.where(worse, jnp.inf, residual), uphill | worse
        if self.restart:
            new = new._replace(momentum=new.momentum.reset(uphill))

        # Momentum may carry y out of the domain of f. The next trial then starts from x itself.
        retry = state._replace(
            search=tree.where(defined, searched, search), momentum=momentum.reset(~defined)
        )
        status = jnp.where(defined, status, jnp.where(has_momentum, RUNNING, Status.NON_FINITE))
        accepted &= defined
        report = Report(new_value, residual, noise, step, accepted, status)
        return self.rescale(tree.where(accepted, new, retry), report)

    def result(self, state: Iterate) -> Result:
        result = super().result(state)
        warm_state = FistaState(
            **result.warm_state._asdict(), other=state.other.x, momentum=state.momentum
        )
        return result._replace(warm_state=warm_state)

    def single_instance_variant(self, tol: Array, options: Options) -> Method | None:
        return with_working_set(self, tol) if self.greedy else None


@spell_checked
def fista(
    f: Any,
    g: Any,
    x0: PyTree,
    *,
    step: Scalar | Backtracking | None = None,
    restart: bool = True,
    monotone: bool = False,
    precondition: bool = True,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(x) by FISTA (Beck and Teboulle, 2009).

    With a step s, it iterates

        t⁺ = (1 + √(1 + 4t²))/2,   y = x + ((t − 1)/t⁺)(x − x⁻),   x⁺ = prox_{sg}(y − s∇f(y)),

    and the objective's error falls as O(1/k²). With the default search and restarts, the factor on
    x − x⁻ is 1 between restarts (greedy momentum), which saves a tenth to a quarter of the steps.
    Each entry or block of x gets its own step, so the units of the data do not matter. Where the
    minimiser is not unique, that may change which one is returned.
    On a large, wide matrix it steps in a working set of columns, while the point is sparse.
    If f is not convex, a converged point is a stationary one.

    Args:
        f: A smooth function: a `Function`, a bare callable, or None for zero.
        g: A closed convex `Function` with a prox, a set, or None.
        x0: The start: an array or a pytree of arrays.
        step: A fixed step, at most 1/L, or a `Backtracking`, which is the default.
        restart: Drop the momentum whenever it points uphill.
        monotone: Keep the old point whenever the new one is worse.
        precondition: Give each entry or block of x its own step, in inverse proportion to the
            Hessian's diagonal, wherever the prox of g allows. A given step length turns it off.
        max_iter: The most steps to accept. It is fixed at compile time.
        tol: The bound on the relative optimality residual: by default 1e-8 in float64 and 1e-5
            in float32. With 0, all `max_iter` steps are taken.
        history: Record each step's value, residual and length in `Solution.history`.
        progress: Show a progress bar.
        callback: Called with (iteration, value, residual) after each step.
        state: The `state` of an earlier solution, from which to carry on in place of `x0`.
        diff: How to differentiate the solution: "implicit", "unroll" or "none".
        lanes: How many instances of a `vmap` iterate at once. None is all of them.

    Example:
        >>> f = functions.least_squares([[1, 0, 0.2], [0, 1, 0.1]], [3, 0.2])
        >>> solution = fom.fista(f, functions.l1(), jnp.zeros(3))
        >>> print(solution.x.round(6), solution.converged)
        [2. 0. 0.] True
    """

    def build(x: Vector) -> Fista:
        smooth, proximable = smooth_term(f, "f", x), Scalable(g, "g", x)
        # A quadratic does not flatten, so faster growth would only have more trials rejected.
        gentle = Backtracking(grow=1.05) if step is None and smooth.is_quadratic else step
        rule = step_rule(gentle, tree.real_dtype(x))
        method = Fista(smooth, proximable, rule, restart, monotone).made_greedy()
        return method.preconditioned(precondition, x)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
