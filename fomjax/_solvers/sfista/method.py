"""Smoothed FISTA: FISTA with g replaced by its Moreau envelope.

Lowering μ alone leaves an error of order μ, and rounding errors of order ε/μ. So the default also
moves the envelope's centre to the latest dual at each stage. That is the method of multipliers,
whose error goes to 0 while μ does not.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import finite_or_zero, first_usable
from fomjax._base.tree import PyTree, Scalar, Vector, ones_like, over, times
from fomjax._components import resuming
from fomjax._components.duality import balanced_steps, conjugate_prox
from fomjax._components.line_search import Backtracking, Fixed, step_rule
from fomjax._components.operator_norm import estimate_norm
from fomjax._components.scaling import Units, column_units, map_in, term_in
from fomjax._components.stopping import certificates
from fomjax._components.stopping import primal_dual as pd
from fomjax._engine import options
from fomjax._engine.accuracy import Certificate
from fomjax._engine.autodiff import implicit
from fomjax._engine.method import Method, Report, Result, Splitting
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import Point, smooth_term
from fomjax._oracles.user import finite_function
from fomjax._solvers.fista.method import Fista, FistaState, Iterate
from fomjax._solvers.sfista.smoothed import Smoothed


class Stage(NamedTuple):
    """The smoothed problem that FISTA is working on.

    Attributes:
        mu: The smoothing parameter.
        centre: The dual about which g is smoothed.
        unit: The unit of each entry of x.
        norm: ‖A‖ in those units.
        scales: The scales of the residual.
        error: ‖Ax − prox(Ax + μ·centre)‖ at the end of the stage before.
        age: Steps in this stage.
        total: Steps in all.
    """

    mu: Array
    centre: Vector
    unit: Vector
    norm: Array
    scales: pd.Scales
    error: Array
    age: Array
    total: Array


class Staged(NamedTuple):
    inner: Iterate
    stage: Stage


class SfistaState(NamedTuple):
    x: Vector
    y: Vector
    value: Array
    inner: FistaState
    stage: Stage


class Sfista(Method):
    name: ClassVar = "sfista"
    _static: ClassVar = ("rescales",)

    def __init__(self, fista: Fista, g: Proximable, A: Linear, mu: Scalar | None) -> None:
        """`fista` is the method for f + h."""
        self.fista, self.g, self.A, self.mu = fista, g, A, mu
        # The user's numbers refer to the user's units.
        free = fista.rule.is_free and mu is None and A.norm is None
        self.rescales = free and fista.g.has_blocks

    def _terms(self, stage: Stage) -> tuple[Smoothed, Proximable]:
        unit = stage.unit if self.rescales else None
        mu, centre = (stage.mu, stage.centre) if self.mu is None else (self.mu, None)
        return Smoothed(self.fista.f, self.g, self.A, mu, centre, unit), term_in(self.fista.g, unit)

    def _inner(self, stage: Stage) -> Fista:
        smoothed, h = self._terms(stage)
        return self.fista._replace(f=smoothed, g=h)

    def _survey(self, x: Vector) -> tuple[Vector, Array, pd.Scales]:
        """The units of x, ‖A‖ in them, and the problem's scales as seen from x."""
        (fista, g, A), x = lax.stop_gradient(((self.fista, self.g, self.A), x))
        f, h, point, Ax = fista.f, fista.g, fista.f.at(x), A.forward(x)
        f_value, gradient = f.value(point), f.gradient(point)[0]
        size, (to_g, edge_g) = tree.norm(gradient), pd.reach(g.prox, Ax)
        t = finite_or_zero(jnp.abs(f_value) / size / size)
        ahead = h.prox(x - t * gradient, first_usable(t, tree.epsilon(x) ** 4))
        pull = jnp.where((t == 0) & (size > 0), 0, finite_or_zero(tree.norm(A.forward(ahead))))
        length = first_usable(jnp.maximum(jnp.maximum(tree.norm(Ax), pull), to_g), edge_g)

        probe, nudge = first_usable(length, 1), noise_like(x)
        radius = first_usable(probe / tree.norm(A.forward(nudge)), 1) * tree.norm(nudge)
        nudge *= radius / 64 / tree.norm(nudge)
        turn = 64 * (f.gradient(f.at(x + nudge))[0] - gradient)
        bend = finite_or_zero(tree.norm(turn) / radius)
        # The dual is bounded by the slope of g, and has only the slopes of f and h to balance.
        of_g = pd.steepness(g.prox, Ax, probe)
        of_rest = size + bend * (radius + tree.norm(x)) + pd.steepness(h.prox, x, radius)
        of_rest *= radius / probe
        # But a part of it that A* cannot see has nothing to balance, and must stay within reach.
        least = jnp.where(of_rest > 0, tree.epsilon(x) ** 0.5 * of_g, 0)
        slope = first_usable(jnp.minimum(of_g, jnp.maximum(4 * of_rest, least)), of_g, of_rest)

        unit = None
        if self.rescales:
            # The curvature of f stays as it is, so short columns must not be stretched past it.
            floor = jnp.sqrt(first_usable(probe / of_g, probe / slope, 1)) * jnp.sqrt(bend) / 4
            unit = column_units(A, h, x, Ax, floor)
        A = map_in(A, Units(x=unit))
        norm = estimate_norm(A.forward, A.adjoint, x) if A.norm is None else A.norm
        scales = pd.Scales.at_start(length, edge_g, slope, f_value, g.value(Ax), h.value(x))
        of_turn = finite_or_zero(tree.norm(times(turn, unit))) * (1 + tree.norm(x) / radius)
        of_f = (tree.norm(times(gradient, unit)) + of_turn) / norm
        return unit or ones_like(x), norm, scales._replace(slope=jnp.maximum(scales.slope, of_f))

    def _first_stage(self, x: Vector, centre: Vector) -> Stage:
        zero, count = jnp.zeros((), tree.real_dtype(x)), jnp.int32(0)
        if self.mu is not None:
            unit, norm, scales = ones_like(x), zero, pd.Scales.at_start(zero, zero, zero)
            mu = self.mu
        else:
            unit, norm, scales = self._survey(x)
            mu = 1 / scales.rho
            if isinstance(self.fista.rule, Fixed):  # g takes a quarter of the allowed curvature
                mu = 4 * self.fista.rule.step * norm * norm
        stage = Stage(mu, centre, unit, norm, scales, zero + jnp.inf, count, count)
        return lax.optimization_barrier(stage)  # compiled apart from the loop, it compiles faster

    def init(self, x0: Vector, warm_state: SfistaState | None) -> Staged:
        if warm_state is None:
            stage = self._first_stage(x0, self.A.forward.zeros())
            return Staged(self._inner(stage).init(over(x0, stage.unit), None), stage)

        objective, h = lambda x: sum(self._values(x)), self.fista.g
        x, is_warm, same = resuming.choose_point(objective, h, x0, warm_state.x, warm_state.value)
        stage, old = self._first_stage(x, self.A.forward.zeros()), warm_state.stage
        keeps_y = is_warm & resuming.is_in_scale(tree.norm(warm_state.y), stage.scales.slope)
        stage = stage._replace(centre=tree.where(keeps_y, warm_state.y, stage.centre))
        if self.mu is None:
            same &= (old.norm > 0) & (self.rescales | resuming.unchanged(stage.unit, old.unit))
            stage = tree.where(same, old, stage)
        else:
            same &= old.mu == stage.mu
        earlier = warm_state.inner._replace(
            other=over(times(warm_state.inner.other, old.unit), stage.unit)
        )
        inner = self._inner(stage)
        return Staged(
            inner.take_over(inner.begin_at(over(x, stage.unit)), earlier, is_warm, same), stage
        )

    def step(self, state: Staged) -> tuple[Staged, Report]:
        inner, report = self._inner(state.stage).step(state.inner)
        report = report._replace(value=self.objective(Staged(inner, state.stage)))
        if self.mu is not None:
            return Staged(inner, state.stage), report

        stage, measure, ends = self._assess(*lax.stop_gradient((state, inner, report)))
        stage = tree.where(report.accepted, stage, state.stage)
        centre = tree.where(ends, inner.point.image.dual, state.stage.centre)
        stage = stage._replace(centre=centre)
        if isinstance(self.fista.rule, Fixed):
            stage = stage._replace(mu=state.stage.mu)
        inner = inner._replace(momentum=inner.momentum.reset(ends))
        if inner.value is not None:  # a value of the last stage's objective binds no longer
            inner = inner._replace(value=jnp.where(ends, jnp.inf, inner.value))
        residual = jnp.where(report.residual == jnp.inf, jnp.inf, measure.residual)
        return Staged(inner, stage), report._replace(
            residual=residual, rounding_error=measure.noise / 4
        )

    def _assess(self, old: Staged, new: Iterate, report: Report) -> tuple[Stage, pd.Measure, Array]:
        """The stage after an accepted step, the step's residual, and whether the stage ended."""
        stage, t, start = old.stage, report.step, self.fista.extrapolate(old.inner)[0].x
        mu, norm, x, y = stage.mu, stage.norm, new.point.x, new.point.image.dual
        primal, dual = mu * tree.norm(y - stage.centre), tree.norm(x - start) / t / norm
        sizes = pd.Sizes(norm * new.scales.size, tree.norm(y), primal, dual)
        drive = (new.scales.size / t + new.scales.slope) / norm
        scales = stage.scales
        measure = pd.measure(scales, sizes, 1 / mu, drive)
        of_stage = pd.measure(scales, sizes._replace(primal=0 * mu), 1 / mu, drive).residual
        # Beside an x that goes to 0, the smoothing would never look small, and μ would collapse.
        alone = sizes._replace(
            x=jnp.maximum(sizes.x, jnp.where(scales.edge > 0, scales.edge, scales.length)),
            dual=0 * mu,
        )
        smoothing = pd.measure(scales, alone, 1 / mu, drive)

        # A stage ends when it is solved to within the error of its smoothing, and μ falls if that
        # error has not. It also ends when it drags on, and μ rises if the smoothing can afford it.
        age, total = stage.age + 1, stage.total + 1
        noise = jnp.where(scales.edge > 0, smoothing.noise, measure.noise)
        solved = of_stage <= jnp.maximum(smoothing.residual, 4 * noise)
        drags = age >= jnp.maximum(50, total // 4)
        ends = report.accepted & (report.residual < jnp.inf) & (solved | drags) & (age >= 3)
        lower = (primal > 0.6 * stage.error) & (smoothing.residual > 8 * smoothing.noise)
        higher = smoothing.residual < of_stage / 5
        factor = jnp.where(solved, jnp.where(lower, 1 / 4, 1), jnp.where(higher, 4, 1))
        next_mu = 1 / pd.admissible(1 / (factor * mu), measure, scales)

        method, reached = lax.stop_gradient(self), Staged(new, stage)
        scales = control.lazy_cond(ends, lambda s: s.record(method.objective(reached)), scales)
        stage = stage._replace(scales=scales, age=age, total=total)
        following = stage._replace(mu=next_mu, error=primal, age=0 * age)
        return tree.where(ends, following, stage), measure, ends

    def objective(self, state: Staged) -> Array:
        (smoothed, h), point = self._terms(state.stage), state.inner.point
        return smoothed.unsmoothed_value(point) + h.value(point.x)

    def result(self, state: Staged) -> Result:
        (inner, stage), image = state, state.inner.point.image
        x, value = times(inner.point.x, stage.unit), self.objective(state)
        warm_state = SfistaState(
            x, image.dual, value, self._inner(stage).result(inner).warm_state, stage
        )
        violation = pd.violation(self.g.prox, image.Ax, stage.scales, 1 / stage.mu)
        return Result(x, value, warm_state, image.dual, tree.norm(violation))

    def certificate(self, state: Staged) -> Certificate:
        of_stage = self._inner(state.stage).certificate(state.inner)
        if self.mu is not None:
            return of_stage
        point, scales, value = state.inner.point, state.inner.scales, self.objective(state)
        x, Ax, y = times(point.x, state.stage.unit), point.image.Ax, point.image.dual
        gap = of_stage.gap + certificates.split_gap(self.g, Ax, y, value)[0]
        slope = self.fista.f.gradient(Point(x, point.image.of_f))[0] + self.A.adjoint(y)
        cancelled = certificates.overlap(x, slope) + certificates.overlap(Ax, y)
        start = certificates.has_vanished(scales.size, scales.reach) * state.stage.scales.peak
        sizes = certificates.term_sizes(self._values, x, start, cancelled, self.fista.g)
        return Certificate(value, gap, sizes)

    def _values(self, x: Vector) -> tuple[Array, Array, Array]:
        """The three terms of the true objective."""
        f, h = self.fista.f, self.fista.g
        return f.value(f.at(x)), self.g.value(self.A.forward(x)), h.value(x)

    def _at(self, dual: Vector, warm_state: SfistaState) -> tuple[Smoothed, Proximable, Array]:
        """A smoothed problem that the solution solves, and a step for it."""
        stage, t = warm_state.stage, warm_state.inner.search.step
        if self.mu is None:
            t = jnp.minimum(t, stage.mu / stage.norm / stage.norm)
            stage = stage._replace(centre=dual)
        return *self._terms(stage), t

    def splitting(self, warm_state: SfistaState) -> Splitting:
        f, h, unit = self.fista.f, self._terms(warm_state.stage)[1], warm_state.stage.unit
        t, rho = warm_state.inner.search.step, 1 / warm_state.stage.mu
        if self.mu is None:  # μ may have fallen so far that the method's own steps leave x still
            t, rho = balanced_steps(f, warm_state.x, warm_state.y, unit, warm_state.stage.norm, rho)

        def forward(x: Vector, y: Vector) -> tuple[Vector, Vector]:
            slope, Ax = f.gradient(f.at(x))[0] + self.A.adjoint(y), self.A.forward(x)
            return slope, -Ax if self.mu is None else self.mu * y - Ax

        def backward(v: Vector, w: Vector) -> tuple[Vector, Vector]:
            return times(h.prox(over(v, unit), t), unit), conjugate_prox(self.g.prox, w, rho)

        return Splitting(forward, backward, (t * times(unit, unit), rho))

    def lagrangian(self, fixed: Self, x: Vector, dual: Vector, warm_state: SfistaState) -> Scalar:
        (f, h, t), still = self._at(dual, warm_state), fixed._at(dual, warm_state)[0]
        x = over(x, warm_state.stage.unit)
        v = x - t * still.gradient(still.at(x))[0]
        if self.mu is None:
            return f.value(f.at(x)) + h.envelope(v, t)

        # x does not minimise the true objective, so its own change counts: a Newton step gives it.
        moved = implicit.follow(self, fixed, x, dual, warm_state)
        of_h = h.envelope(v, t) + tree.inner((v - x) / t, moved)
        return f.unsmoothed_value(f.at(moved)) + of_h


@spell_checked
def sfista(
    f: Any,
    g: Any,
    A: Any,
    h: Any,
    x0: PyTree,
    *,
    mu: Scalar | None = None,
    step: Scalar | Backtracking | None = None,
    restart: bool = True,
    monotone: bool = False,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(Ax) + h(x) by FISTA on a smoothed g (Beck and Teboulle, 2012).

    It replaces g by its Moreau envelope

        M(z) = min_u g(u) + ‖u − z‖²/(2μ),   with   ∇M(z) = (z − prox_{μg}(z))/μ,

    and with the best μ the error falls as O(1/k). `Solution.value` is the true objective, and
    `Solution.dual` is ∇M at the answer.

    Args:
        f: A smooth function: a `Function`, a bare callable, or None for zero.
        g: A finite convex `Function` with a prox. For a set, use `adlpmm`.
        A: A matrix, a `LinearMap`, a linear callable, or None for the identity.
        h: A closed convex `Function` with a prox, a set, or None.
        x0: The start: an array or a pytree of arrays.
        mu: A fixed μ. The answer, its residual and its derivatives are then those of the smoothed
            problem. By default μ is lowered in stages, each centred on the last one's dual, until
            the problem itself is solved to `tol`.
        step: A fixed step, or a `Backtracking`, which is the default. With ∇f Lipschitz with
            constant L, a fixed step is at most 1/(L + ‖A‖²/μ), or 3/(4L) if `mu` is not given.
        restart, monotone, max_iter, tol, history, progress, callback, state, diff, lanes: As in
            `fista`.

    Example:
        >>> f = functions.squared_distance([0, 0.5, 4])
        >>> solution = fom.sfista(f, functions.l1(), jnp.diff, sets.box(0, 2), jnp.zeros(3))
        >>> print(solution.x.round(5), solution.converged)
        [0.75 0.75 2.  ] True
    """

    def build(x: Vector) -> Sfista:
        linear, dtype = Linear(A, "A", x), tree.real_dtype(x)
        terms = smooth_term(f, "f", x), Scalable(h, "h", x)
        fista = Fista(*terms, step_rule(step, dtype), restart, monotone)
        rough = Proximable(finite_function(g, "g", everywhere=True), "g", linear.forward.zeros())
        return Sfista(
            fista, rough, linear, None if mu is None else options.positive(mu, "mu", dtype)
        )

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
