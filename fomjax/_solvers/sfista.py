"""Smoothed FISTA: FISTA with g replaced by its Moreau envelope.

Lowering μ alone leaves an error of order μ, and rounding errors of order ε/μ. So the default also
moves the envelope's centre to the latest dual at each stage. That is the method of multipliers,
whose error goes to 0 while μ does not.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._engine import linear_solve, options
from fomjax._engine.method import Method, Report, Result
from fomjax._engine.options import Callback, Options
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._solvers import primal_dual as pd
from fomjax._solvers.entrywise import is_entrywise
from fomjax._solvers.fista import Fista, FistaState, Iterate
from fomjax._solvers.line_search import Adaptive, Backtracking, Fixed, round_down, step_rule
from fomjax._solvers.operator_norm import estimate_norm, noise_like
from fomjax._solvers.smooth import smooth_term
from fomjax._solvers.smoothed import Smoothed
from fomjax._solvers.terms import Linear, Proximable, finite_function
from fomjax._solvers.units import Units, column_units, map_in, ones_like, over, term_in, times
from fomjax._tree import PyTree, Scalar, Vector


class Stage(NamedTuple):
    """The smoothed problem that FISTA is working on.

    Attributes:
        mu: The smoothing parameter.
        centre: The dual about which g is smoothed.
        unit: The unit of each entry of x.
        norm: ‖A‖ in those units.
        scales: The scales of the smoothing error.
        error: That error at the end of the stage before.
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
        free = isinstance(fista.rule, Adaptive) and fista.rule.initial is None
        self.rescales = free and mu is None and A.norm is None and is_entrywise(fista.g.prox)

    def _inner(self, stage: Stage) -> Fista:
        unit = stage.unit if self.rescales else None
        mu, centre = (stage.mu, stage.centre) if self.mu is None else (self.mu, None)
        smoothed = Smoothed(self.fista.f, self.g, self.A, mu, centre, unit)
        return self.fista._replace(f=smoothed, g=term_in(self.fista.g, unit))

    def _first_stage(self, x: Vector, centre: Vector) -> Stage:
        """A stage whose μ is a length of the problem over the slope of g."""
        (fista, g, A), x = lax.stop_gradient(((self.fista, self.g, self.A), x))
        f, h, zero, count = fista.f, fista.g, jnp.zeros((), tree.real_dtype(x)), jnp.int32(0)
        if self.mu is not None:
            scales = pd.Scales(*[zero] * 5)
            return Stage(self.mu, centre, ones_like(x), zero, scales, zero, count, count)

        point, Ax = f.at(x), A.forward(x)
        f_value, gradient = f.value(point), f.gradient(point)[0]
        size = tree.norm(gradient)
        t = pd.first_usable(jnp.abs(f_value) / size / size, 2.0**-60)
        pull = pd.finite_or_zero(tree.norm(A.forward(h.prox(x - t * gradient, t))))
        pull = jnp.where((f_value == 0) & (size > 0), 0, pull)
        length = jnp.maximum(jnp.maximum(tree.norm(Ax), pull), pd.reach(g.prox, Ax))
        probe = pd.first_usable(length, 1)
        slope = pd.steepness(g.prox, Ax, probe)
        mu = round_down(pd.first_usable(probe / slope, 1))

        unit = None
        if self.rescales:
            # The curvature of f stays as it is, so short columns must not be stretched past it.
            nudge = noise_like(x)
            nudge *= pd.first_usable(probe / tree.norm(A.forward(nudge)), 1) / 64
            bend = tree.norm(f.gradient(f.at(x + nudge))[0] - gradient) / tree.norm(nudge)
            unit = column_units(A, x, Ax, jnp.sqrt(mu) * jnp.sqrt(bend))
        A = map_in(A, Units(x=unit))
        norm = estimate_norm(A.forward, A.adjoint, x) if A.norm is None else A.norm
        if isinstance(fista.rule, Fixed):
            mu = 4 * fista.rule.step * norm * norm  # g takes a quarter of the allowed curvature
        value = jnp.abs(sum(map(pd.finite_or_zero, (f_value, g.value(Ax), h.value(x)))))
        scales = pd.Scales(length, slope, value, value, value)
        return Stage(mu, centre, unit or ones_like(x), norm, scales, zero + jnp.inf, count, count)

    def init(self, x0: Vector, memory: SfistaState | None) -> Staged:
        if memory is None:
            stage = self._first_stage(x0, self.A.forward.zeros())
            return Staged(self._inner(stage).init(over(x0, stage.unit), None), stage)

        stage, inner = self._first_stage(memory.x, memory.y), memory.inner
        f, Ax = self.fista.f, self.A.forward(memory.x)
        value = f.value(f.at(memory.x)) + self.g.value(Ax) + self.fista.g.value(memory.x)
        same = pd.unchanged(value, memory.value) & (memory.stage.norm > 0) & (self.mu is None)
        if not self.rescales:
            same &= pd.unchanged(stage.unit, memory.stage.unit)
        stage = tree.where(same, memory.stage, stage)
        x, other = (over(times(v, memory.stage.unit), stage.unit) for v in (inner.x, inner.other))
        resumed = self._inner(stage).init(x, inner._replace(x=x, other=other))
        # The residual times the stages, so the same data must find the same scales.
        scales = tree.where(same, inner.scales, resumed.scales)
        return Staged(resumed._replace(scales=scales), stage)

    def step(self, state: Staged) -> tuple[Staged, Report]:
        stage, fista = state.stage, self._inner(state.stage)
        inner, report = fista.step(state.inner)
        report = report._replace(value=self.objective(Staged(inner, stage)))
        if self.mu is not None:
            return Staged(inner, stage), report

        x, y, centre = lax.stop_gradient((inner.point.x, inner.point.image.dual, stage.centre))
        primal = stage.mu * tree.norm(y - centre)  # ‖Ax − prox(Ax + μ·centre)‖
        sizes = pd.Sizes(stage.norm * tree.norm(x), tree.norm(y), primal, 0 * primal)
        scales, smoothing = pd.measure(stage.scales, sizes, 1 / stage.mu)
        stage = stage._replace(scales=scales, age=stage.age + 1, total=stage.total + 1)
        error, noise = smoothing.residual, jnp.maximum(report.noise, smoothing.noise)
        residual = jnp.maximum(report.residual, error)

        # A stage ends when FISTA's residual is below the error of the smoothing.
        solved = report.residual <= jnp.maximum(error, 8 * noise)
        stuck = (stage.age >= jnp.maximum(50, stage.total // 2)) & (error < report.residual / 30)
        ends = report.accepted & (solved | stuck) & (stage.age >= 3)
        mu = stage.mu
        if not isinstance(self.fista.rule, Fixed):
            mu *= jnp.where(solved, jnp.where(error > stage.error / 4, 1 / 4, 1), 4)
            mu = 1 / pd.within_rounding(1 / mu, smoothing._replace(residual=residual))
        method, reached = lax.stop_gradient((self, Staged(inner, stage)))
        scales = control.repair(ends, lambda old: old.record(method.objective(reached)), scales)
        following = Stage(mu, inner.point.image.dual, *stage[2:4], scales, error, 0, stage.total)
        stage = tree.where(ends, following, tree.where(report.accepted, stage, state.stage))

        inner = inner._replace(momentum=inner.momentum.reset(ends))
        if inner.value is not None:  # a value of the last stage's objective binds no longer
            inner = inner._replace(value=jnp.where(ends, jnp.inf, inner.value))
        return Staged(inner, stage), report._replace(residual=residual, noise=noise / 4)

    def objective(self, state: Staged) -> Array:
        fista, point = self._inner(state.stage), state.inner.point
        return fista.f.unsmoothed_value(point) + fista.g.value(point.x)

    def result(self, state: Staged) -> Result:
        (inner, stage), image = state, state.inner.point.image
        x, value = times(inner.point.x, stage.unit), self.objective(state)
        memory = SfistaState(x, image.dual, value, self._inner(stage).result(inner).memory, stage)
        violation = pd.violation(self.g.prox, image.Ax, stage.scales, 1 / stage.mu)
        return Result(x, value, memory, image.dual, tree.norm(violation))

    def _at(self, dual: Vector, memory: SfistaState) -> tuple[Fista, Array]:
        """A smoothed problem that the solution solves, and a step for it."""
        stage, t = memory.stage, memory.inner.search.step
        if self.mu is None:
            t = jnp.minimum(t, stage.mu / stage.norm / stage.norm)
            stage = stage._replace(mu=t * stage.norm * stage.norm, centre=dual)
        return self._inner(stage), t

    def condition(self, x: Vector, dual: Vector, memory: SfistaState) -> tuple[Vector, Vector]:
        (fista, t), x = self._at(dual, memory), over(x, memory.stage.unit)
        point = fista.f.at(x)
        return x - fista.g.prox(x - t * fista.f.gradient(point)[0], t), dual - point.image.dual

    def dual_unit(self, memory: SfistaState) -> Scalar:
        t, mu = self._at(memory.y, memory)[1], memory.stage.mu
        return 1 / (t * memory.stage.norm) if self.mu is None else 1 / jnp.sqrt(t) / jnp.sqrt(mu)

    def envelope(self, fixed: Self, x: Vector, dual: Vector, memory: SfistaState) -> Scalar:
        (fista, t), still = self._at(dual, memory), fixed._at(dual, memory)[0]
        x = over(x, memory.stage.unit)
        v = x - t * still.f.gradient(still.f.at(x))[0]
        if self.mu is None:
            return fista.f.value(fista.f.at(x)) + fista.g.envelope(v, t)

        # x does not minimise the true objective, so its own change counts: a Newton step gives it.
        here, jacobian = jax.linearize(lambda x: fixed.condition(x, dual, memory)[0], x)
        moved = x - linear_solve.solve(jacobian, self.condition(x, dual, memory)[0] - here)
        of_h = fista.g.envelope(v, t) + tree.inner((v - x) / t, moved)
        return fista.f.unsmoothed_value(fista.f.at(moved)) + of_h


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
        terms = smooth_term(f, "f", x), Proximable(h, "h", x)
        fista = Fista(*terms, step_rule(step, dtype), restart, monotone)
        rough = Proximable(finite_function(g, "g"), "g", linear.forward.zeros())
        return Sfista(
            fista, rough, linear, None if mu is None else options.positive(mu, "mu", dtype)
        )

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
