"""The fast dual proximal gradient method.

Each step gives x, v and y with −A*y ∈ ∂f(x) and y ∈ ∂g(v), so all that is missing is Ax = v. The
residual is the largest of ‖Ax − v‖ over the size of Ax, the duality gap over the size of the
objective, and the residual of the inner solve for ∇f*, if there is one.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import first_usable, ratio
from fomjax._base.tree import PyTree, Scalar, Vector, normalise
from fomjax._components import dual_step as ds
from fomjax._components import resuming
from fomjax._components.dual_step import Ascent, length
from fomjax._components.duality import conjugate_prox
from fomjax._components.line_search import Backtracking, Search, StepRule, step_rule
from fomjax._components.stopping import certificates, gap
from fomjax._components.stopping.gap import Start
from fomjax._components.stopping.primal_dual import GUARD
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, Report, Result, Splitting
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution, Status
from fomjax._engine.solve import solve
from fomjax._oracles.conjugate import Conjugate, Dual, Effort, conjugate_term
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._solvers.fdpg.check_interval import in_strides
from fomjax._solvers.fista.method import Momentum

PERIOD = 8
"""The residual costs more than a step. After the first few it is taken once in this many steps,
or in twice as many on a large problem."""


class Survey(NamedTuple):
    """Rough sizes along a generic direction: the gain of A, and the curvature of f*."""

    gain: Array
    curvature: Array

    @property
    def step(self) -> Array:
        return 1 / (self.gain * self.curvature) / self.gain


class Check(NamedTuple):
    """The latest residual and its rounding level, with ‖y‖ and the size of the terms of Ax.

    Attributes:
        vanishes: Whether x is only a rounding error about the solution 0.
    """

    residual: Scalar
    noise: Scalar
    dual: Array
    image: Array
    vanishes: Scalar


class FdpgState(NamedTuple):
    x: Vector
    y: Vector
    other_x: Vector
    other_y: Vector
    momentum: Momentum
    search: Search
    survey: Survey


class Iterate(NamedTuple):
    ascent: Ascent
    survey: Survey
    start: Start
    check: Check
    steps: Array


class Fdpg(Method):
    name: ClassVar = "fdpg"
    _static: ClassVar = ("restart",)

    def __init__(
        self, f: Conjugate, g: Proximable, A: Linear, y0: Vector, rule: StepRule, restart: bool
    ) -> None:
        self.f, self.g, self.A, self.y0, self.rule = f, g, A, y0, rule
        self.restart = checks.as_flag(restart, "restart")

    def at(self, y: Vector, guess: Vector, effort: Effort) -> tuple[Dual, Effort]:
        p = -self.A.adjoint(y)
        x, effort = self.f.minimiser(p, guess, effort)
        return Dual(y, p, x), effort

    def init(self, x0: Vector, warm_state: FdpgState | None) -> Iterate:
        point, effort = self.at(self.y0, x0, self.f.begin(x0))
        survey = Fdpg._survey(*lax.stop_gradient((self, point, effort)))
        search = self.rule.start(survey.step, None)
        ascent = Ascent(point, point, ds.no_momentum(search), search, effort)
        if warm_state is not None:
            ascent = self._resume(ascent, warm_state, survey)
        fixed, origin, (y, p, u) = lax.stop_gradient((self, 0 * x0, ascent.point))
        start = Start.at(origin, fixed.f.value(origin), fixed.g, 0 * y)
        image = survey.gain * (length(u) + survey.curvature * length(p))
        check = Check(jnp.inf, 0.0, length(y), image, False)
        return Iterate(ascent, survey, start, check, jnp.int32(0))

    def _resume(self, cold: Ascent, warm_state: FdpgState, survey: Survey) -> Ascent:
        """Carry on from the earlier dual, unless y₀ has the better dual objective."""
        x, y, other_x, other_y = resuming.if_finite(
            warm_state[:4], (cold.point.x, cold.point.y) * 2
        )
        point, effort = self.at(y, x, cold.effort)
        other, _ = self.at(other_y, other_x, effort)

        def dual_envelope(fixed: Fdpg, point: Dual, s: Array) -> Array:
            image = fixed.A.forward(point.x)
            v = fixed.g.prox(image + point.y / s, 1 / s)
            penalty = tree.inner(point.y + s / 2 * (image - v), image - v)
            return fixed.f.value(point.x) + fixed.g.value(v) + penalty

        # So short a step keeps the envelope below the optimum, however rough the survey was.
        step = survey.step / resuming.FOREIGN
        old, new = (dual_envelope(*lax.stop_gradient((self, p, step))) for p in (point, cold.point))
        is_warm = tree.all_finite((warm_state.y, warm_state.momentum, old)) & ~(new > old)
        search = resuming.choose_search(self.rule, cold.search, warm_state.search, is_warm, False)
        return tree.where(is_warm, Ascent(point, other, warm_state.momentum, search, effort), cold)

    def _survey(self, point: Dual, effort: Effort) -> Survey:
        _, p, x = point
        direction = self.A.adjoint(normalise(noise_like(point.y))[0])
        gain = first_usable(length(direction), 1)
        # A change of p that moves x by a fair share of its length.
        values = [first_usable(jnp.abs(self.f.value(v)), 0) for v in (x, 0 * x)]
        push = first_usable(length(p) + first_usable(sum(values) / length(x), 0), 16) / 16
        moved, _ = self.f.minimiser(p + direction / gain * push, x, effort)
        fallback = first_usable(length(x) / push, 1)
        return Survey(gain, first_usable(length(moved - x) / push, fallback))

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        period = PERIOD if tree.size(self.y0) < ds.LARGE else 2 * PERIOD
        return self.advance(state, (state.steps < 4) | (state.steps % period == 0))

    def advance(self, state: Iterate, is_due: Scalar) -> tuple[Iterate, Report]:
        """One trial, with a fresh residual if one is due."""
        ascent, survey, start, check, steps = state
        # A far longer step than 1/L would round g's prox away, and pass for convergence.
        s = ascent.search.step
        longest = jnp.exp2(jnp.round(jnp.log2(survey.step / tree.epsilon(s) ** 0.5)))
        if self.rule.descends:
            s = jnp.minimum(s, longest)
            ascent = ascent._replace(search=ascent.search._replace(step=s))
        size = check.dual + lax.stop_gradient(s) * check.image
        ascent, (point, v, _, accepted, status) = ds.dual_step(
            self.f, self.A, self.g.prox, self.rule, self.restart, ascent, size
        )

        fresh = lambda: Fdpg._check(*lax.stop_gradient((self, point, v(), s, survey, start)))
        check = ds.branch(accepted & is_due, fresh, lambda: state.check)
        residual = jnp.maximum(check.residual, ascent.effort.error)
        check = check._replace(residual=jnp.where(s > longest, jnp.inf, residual))
        status = jnp.where(ascent.effort.failed, int(Status.LINE_SEARCH_FAILED), status)

        value = self.f.value(point.x) + gap.split(self.g, self.A.forward(point.x), v(), point.y)[0]
        report = Report(value, check.residual, check.noise, s, accepted, status)
        return Iterate(ascent, survey, start, check, steps + accepted), report

    def _check(self, point: Dual, v: Vector, s: Array, survey: Survey, start: Start) -> Check:
        (y, p, x), eps, small = point, tree.epsilon(s), gap.excusable(s)
        image = self.A.forward(x)
        f_value, (g_value, minorant, bound) = self.f.value(x), gap.split(self.g, image, v, y)
        mismatch, dual, extent, size = map(length, (image - v, y, image, x))
        # Ax and the objective may both be 0 at the solution, but their terms are not.
        reach = size + survey.curvature * length(p)
        terms, energy = extent + survey.gain * reach, reach * (reach / survey.curvature)
        rounding = eps * (terms + dual / s)
        scale = extent + 2 * eps**0.125 * terms
        value, stake = jnp.abs(f_value) + jnp.abs(g_value), start.stake(f_value + g_value)

        # Once Ax meets v to rounding, the gap is excused if it is small or the objective is 0.
        met = mismatch <= 16 * rounding
        # Near the solution 0, Ax is all error, and no constraint holds to a share of its own terms.
        is_error = start.is_attained(f_value + minorant) & (extent <= GUARD * mismatch)
        vanishes = is_error | (met & start.is_optimal(f_value + minorant, bound))
        vanishes &= size <= small * reach
        excused = (bound <= small * value) | (value + bound <= 64 * eps * energy)
        excused = vanishes | (excused & met & (bound <= small * stake))
        by_gap = jnp.where(excused, 0, ratio(bound, GUARD * jnp.minimum(value, stake)))
        residual = jnp.maximum(ratio(mismatch, scale), by_gap)
        # An infeasible problem's y grows without bound, which is not a matter of rounding.
        noise = ratio(jnp.minimum(rounding, eps**0.75 * terms) * residual, mismatch) / 8
        return Check(residual, noise, dual, terms, vanishes)

    def result(self, state: Iterate) -> Result:
        (point, other, momentum, search, _), survey, _, check, _ = state
        x, y = gap.to_origin(check.vanishes, self.f.recall(point)), point.y
        g_value, distance = gap.settle(self.g, self.A.forward(x), y, search.step)
        others = self.f.recall(other), other.y
        warm_state = FdpgState(x, y, *others, momentum, search, survey)
        return Result(x, self.f.value(x) + g_value, warm_state, y, distance)

    def certificate(self, state: Iterate) -> Certificate:
        (y, p, _), result = state.ascent.point, self.result(state)
        x, image = result.x, self.A.forward(result.x)
        of_g, z = certificates.split_gap(self.g, image, y, result.value)
        terms = lambda x: (self.f.value(x), self.g.value(self.A.forward(x)))
        cancelled = certificates.overlap(x, p) + certificates.overlap(image, y)
        # x minimises the Lagrangian, so f adds only the error of an inner solve.
        bound = jnp.where(state.check.vanishes, 0, of_g + state.ascent.effort.error * cancelled)
        violation = certificates.row_violation(self.A.forward, x, image, z)
        sizes = certificates.term_sizes(terms, x, 0.0, cancelled, None)
        return Certificate(result.value, bound, sizes, violation)

    def single_instance_variant(self, tol: Array, options: Options) -> Method | None:
        return in_strides(self, options)

    def for_unrolling(self) -> Self:
        return self._replace(f=self.f.for_unrolling())

    def splitting(self, warm_state: FdpgState) -> Splitting:
        s, (t, gradient, prox) = (
            warm_state.survey.step / 2,
            self.f.parts(warm_state.survey.curvature),
        )
        return Splitting(
            lambda x, y: (gradient(x) + self.A.adjoint(y), -self.A.forward(x)),
            lambda v, w: (prox(v), conjugate_prox(self.g.prox, w, s)),
            (t, s),
        )

    def lagrangian(self, fixed: Self, x: Vector, dual: Vector, warm_state: FdpgState) -> Scalar:
        s, p = warm_state.survey.step, -fixed.A.adjoint(dual)
        u = self.f.improve(p, x, warm_state.survey.curvature)  # moves with any constraint inside f
        smoothed = self.g.envelope(self.A.forward(x) + dual / s, 1 / s)
        return self.f.value(u) - tree.inner(p, u) + smoothed


def _dual_start(y0: PyTree, like: Vector) -> Vector:
    if y0 is None:
        return like
    y0 = checks.as_tree(y0, "y0")
    checks.require_finite(y0, "y0")
    if not checks.same_shapes(y0, like.tree):
        raise ValueError(
            f"y0 must have the shape {checks.shapes(like.tree)} of Ax, got {checks.shapes(y0)}"
        )
    return jax.tree.map(jnp.add, like, tree.cast_like(Vector(y0), like))


@spell_checked
def fdpg(
    f: Any,
    g: Any,
    A: Any,
    x0: PyTree,
    *,
    step: Scalar | Backtracking | None = None,
    restart: bool = True,
    y0: PyTree = None,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(Ax), for a strongly convex f, by FISTA on the dual problem.

    This is the fast dual proximal gradient method (Beck and Teboulle, 2014). With a step s and
    FISTA's extrapolation w of the dual iterates, it iterates

        u = ∇f*(−A*w),   v = prox_{g/s}(Au + w/s),   y⁺ = w + s(Au − v),   x⁺ = ∇f*(−A*y⁺).

    The dual objective's error and ‖x − x*‖² fall as O(1/k²). If g is a set, Ax reaches it only in
    the limit: see `Solution.infeasibility`.

    Args:
        f: A strongly convex function. ∇f* is its `grad_conj`. Without one, ∇f* comes from its
            prox or, if it has none and is smooth, from a warm-started inner solve. A sum of one
            parabola for each entry needs neither.
        g: A closed convex `Function` with a prox, a set, or None.
        A: A linear map: a matrix, a `LinearMap`, a callable, or None for the identity.
        x0: A point of the shape of x. Only an inner solve starts from it.
        step: A fixed dual step, at most σ/‖A‖² if f is σ-strongly convex, or a `Backtracking`,
            which is the default.
        restart: Drop the momentum whenever it points the wrong way.
        y0: The dual start, shaped as Ax and with the sign of `Solution.dual`. By default 0.
        max_iter, tol, history, progress, callback, state, diff, lanes: As in `fista`.

    Example:
        >>> f = functions.squared_distance([0.0, 1.0, 5.0])
        >>> solution = fom.fdpg(f, functions.l1(), jnp.diff, jnp.zeros(3))
        >>> print(solution.x.round(6), solution.dual.round(6))
        [1. 1. 4.] [1. 1.]
    """

    def build(x: Vector) -> Fdpg:
        linear = Linear(A, "A", x)
        image, rule = linear.forward.zeros(), step_rule(step, tree.real_dtype(x))
        f_term, g_term = conjugate_term(f, "f", x), Proximable(g, "g", image)
        return Fdpg(f_term, g_term, linear, _dual_start(y0, image), rule, restart)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
