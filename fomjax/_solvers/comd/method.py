"""Co-mirror descent: mirror descent on f at feasible points, and on a constraint elsewhere."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, tree
from fomjax._base.scalars import divide, hypot
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._components import resuming
from fomjax._components.best_point import Best, first_reach, off_the_kink
from fomjax._components.stopping import certificates
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import RUNNING, Method, Report, Result
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution, Status
from fomjax._engine.solve import solve
from fomjax._oracles import user
from fomjax._oracles.constraints import Constraints
from fomjax._oracles.mirror_maps import Mirror, mirror_map
from fomjax._oracles.smooth import gradient_oracle
from fomjax._tracing.capture import Oracle


class Probe(NamedTuple):
    """The oracles at a point.

    Attributes:
        slope: f′.
        violation: The largest constraint, with its sign.
        excess: How far the worst constraint is above what is allowed, or 0.
        direction: f′ at a feasible point, and else a subgradient of the worst constraint.
    """

    value: Array
    slope: Vector
    violation: Array
    excess: Array
    direction: Vector


class Pace(NamedTuple):
    """What the accelerated rule knows.

    Attributes:
        mean: The weighted mean of the mirror steps' points.
        anchor: The mirror image from which all steps are taken.
        reach: r, the furthest that the method has been from there, or 2√Θ for an entropy.
        effort: √Σ(rᵢaᵢeᵢ)².
        eta: The latest η.
        unit: The first size of f′ that was not 0.
        steepness: e, the latest such size over `unit`.
    """

    mean: Vector
    anchor: Vector
    reach: Array
    effort: Array
    eta: Array
    unit: Array
    steepness: Array


class ComdState(NamedTuple):
    x: Vector
    image: Vector
    origin: Vector
    best: Best
    steps: Array
    pace: Pace


class Cuts(NamedTuple):
    """An average of tangents: share·f(u) ≥ level + ⟨slope, u − origin⟩ at every feasible u."""

    share: Array
    level: Array
    slope: Vector


class Iterate(NamedTuple):
    warm_state: ComdState
    probe: Probe
    allowance: Array
    first_value: Array
    cuts: Cuts
    cut_count: Array


class Comd(Method):
    """The paper's method."""

    name: ClassVar = "comd"
    may_reject: ClassVar = False
    ends_at_max_iter: ClassVar = True

    def __init__(self, f: Oracle, mirror: Mirror, constraints: Constraints | None) -> None:
        self.f, self.mirror, self.constraints = f, mirror, constraints

    def probe(self, x: Vector, allowance: Array) -> Probe:
        value, slope = self.f(x)
        if self.constraints is None:
            return Probe(value, slope, jnp.zeros_like(value), jnp.zeros_like(value), slope)
        values = self.constraints.values(x)
        excess = jnp.maximum(jnp.max(values - allowance), 0)
        row = self.constraints.row(x, jnp.argmax(values - allowance))
        return Probe(value, slope, jnp.max(values), excess, tree.where(excess > 0, row, slope))

    def begin_at(self, x: Vector, origin: Vector) -> ComdState:
        zero = jnp.zeros((), tree.real_dtype(x))
        pace = Pace(x, x, zero, zero, zero, zero, zero + 1)
        return ComdState(x, self.mirror.enter(x), origin, Best.none(x), jnp.int32(0), pace)

    def init(self, x0: Vector, warm_state: ComdState | None) -> Iterate:
        origin = self.mirror.project(x0)
        cold = self.look_around(self.begin_at(origin, origin))
        if warm_state is None:
            return cold
        points = warm_state.best.x, warm_state.x, warm_state.pace.mean
        best_x, x, mean = map(self.mirror.project, resuming.if_finite(points, (origin,) * 3))
        warm = self.look_around(self.begin_at(best_x, origin))
        best = warm.warm_state.best
        pace = warm_state.pace._replace(mean=mean)
        resumed = self.look_around(warm_state._replace(x=x, origin=origin, best=best, pace=pace))
        # The steps and weights of other data, or of the other rule, would mislead.
        same = best.agrees_with(warm_state.best) & ((pace.reach > 0) == (type(self) is not Comd))
        is_better = cold.warm_state.best.offer(*best)[1]
        return tree.where(
            same & tree.all_finite(points), resumed, tree.where(is_better, warm, cold)
        )

    def look_around(self, warm_state: ComdState) -> Iterate:
        zero, x = jnp.zeros_like(warm_state.best.value), warm_state.x
        origin = lax.stop_gradient(warm_state.origin)
        allowance = zero if self.constraints is None else self.constraints.allowance(origin)
        probe = self.probe(x, allowance)
        best = warm_state.best.offer(x, probe.value, probe.excess)[0]
        cuts = Cuts(zero, zero, tree.zeros_like(x))
        return Iterate(warm_state._replace(best=best), probe, allowance, probe.value, cuts, zero)

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        blind = ~tree.all_finite(state.probe.direction)
        d = tree.where(blind, off_the_kink(state.warm_state.x), state.probe.direction)
        warm_state, t = self.advance(state.warm_state, state.probe, d)
        probe = self.probe(warm_state.x, state.allowance)
        best, taken = warm_state.best.offer(warm_state.x, probe.value, probe.excess)

        fixed = lax.stop_gradient((self, state, d, jnp.where(blind, 0, jnp.where(t > 0, t, 1))))
        cuts = Comd._add_cut(*fixed)
        residual = fixed[0]._residual(fixed[1], cuts, lax.stop_gradient(best))
        flat = taken & (probe.excess == 0) & (tree.largest(probe.slope) == 0)
        broken = jnp.isnan(probe.value + probe.excess + t)
        broken |= blind & ~tree.all_finite(probe.direction)
        status = jnp.where(broken, int(Status.NON_FINITE), RUNNING)

        warm_state = warm_state._replace(best=best)
        new = state._replace(
            warm_state=warm_state, probe=probe, cuts=cuts, cut_count=state.cut_count + 1
        )
        return new, Report(probe.value, jnp.where(flat, 0, residual), 0.0, t, status=status)

    def advance(self, warm_state: ComdState, probe: Probe, d: Vector) -> tuple[ComdState, Array]:
        """The next point, and the factor on d in the mirror step."""
        k, size = warm_state.steps + 1, self.mirror.dual_norm(d)
        t = divide(self.mirror.radius(d) / jnp.sqrt(k.astype(size.dtype)), size)
        x, image = self.mirror.leave(warm_state.image - t * self.mirror.pull(d))
        return warm_state._replace(x=x, image=image, steps=k), t

    def _add_cut(self, state: Iterate, d: Vector, t: Array) -> Cuts:
        warm_state, probe = state.warm_state, state.probe
        feasible = probe.excess == 0
        level = jnp.where(feasible, probe.value, probe.excess)
        level += tree.inner(d, warm_state.origin - warm_state.x)
        new = Cuts(t * feasible, jnp.where(t > 0, t * level, 0), t * d)
        weight = 4 / (state.cut_count + 4)  # late tangents are the tightest
        return jax.tree.map(lambda old, new: old + weight * (new - old), state.cuts, new)

    def _gap(self, state: Iterate, cuts: Cuts, best: Best) -> Array:
        """How far the best value can be above the optimum."""
        drop = self.mirror.lowest(cuts.slope, state.warm_state.origin)
        rounding = 4 * tree.epsilon(drop) * (jnp.abs(cuts.level) + jnp.abs(drop))
        # A bound above the best value shows that f is not convex, or that f′ is wrong.
        return jnp.abs(best.value - (cuts.level + drop) / cuts.share) + rounding / cuts.share

    def _residual(self, state: Iterate, cuts: Cuts, best: Best) -> Array:
        """The gap, relative to the size of the best value or to its fall."""
        gap = self._gap(state, cuts, best)
        fall = jnp.where(jnp.isfinite(state.first_value), state.first_value - best.value, 0)
        residual = jnp.where(gap == 0, 0, gap / jnp.maximum(jnp.abs(best.value), fall))
        return jnp.where((best.excess == 0) & ~jnp.isnan(residual), residual, jnp.inf)

    def certificate(self, state: Iterate) -> Certificate:
        best = state.warm_state.best
        x, (value, slope) = best.x, self.f(best.x)
        gap = jnp.where(tree.largest(slope) == 0, 0, self._gap(state, state.cuts, best))
        violation = 0.0 if self.constraints is None else self.constraints.violation(x)
        first = jnp.abs(state.first_value)
        vanished = certificates.has_vanished(tree.norm(x), tree.norm(state.warm_state.origin))
        terms, cancelled = lambda x: self.f(x)[:1], certificates.overlap(x, slope)
        sizes = certificates.term_sizes(terms, x, vanished * first, cancelled, None)
        return Certificate(value, gap, sizes, jnp.where(vanished, 0, violation))

    def result(self, state: Iterate) -> Result:
        best = state.warm_state.best
        # Rounding errors build up in an average, and may carry it just outside.
        x = tree.where(self.mirror.domain.value(best.x) == 0, best.x, self.mirror.project(best.x))
        probe = self.probe(x, state.allowance)
        status = jnp.where(best.excess > 0, int(Status.INFEASIBLE), RUNNING)
        status = jnp.where(jnp.isnan(state.probe.excess), int(Status.NON_FINITE), status)
        return Result(
            x, probe.value, state.warm_state, None, jnp.maximum(probe.violation, 0), status
        )


class AcceleratedComd(Comd):
    """Nesterov's accelerated dual averaging, with steps that adapt to the problem.

    With a = (k + 1)/2 at step k, the point z is the mirror step from the anchor by ηΣaᵢdᵢ, where
    η = r²/√Σ(rᵢaᵢ‖dᵢ‖)². The oracles see a weighted mean of the z's.
    """

    def advance(self, warm_state: ComdState, probe: Probe, d: Vector) -> tuple[ComdState, Array]:
        mirror, x, pace, k = self.mirror, warm_state.x, warm_state.pace, warm_state.steps + 1
        a = (k.astype(pace.reach.dtype) + 1) / 2
        size = slope = mirror.local_norm(d, x, a**-2)
        if self.constraints is not None:
            # A step on a constraint is as long as one on f would be, whatever their units.
            slope = mirror.local_norm(
                tree.where(tree.all_finite(probe.slope), probe.slope, d), x, a**-2
            )
        unit = jnp.where(pace.unit > 0, pace.unit, slope)
        e = jnp.where(slope > 0, divide(slope, unit), pace.steepness)

        r = jnp.zeros_like(a) + 2 * mirror.radius(x)
        if mirror.euclidean:
            first = first_reach(x, r, divide(jnp.abs(probe.value), slope))
            r = jnp.where(k == 1, first, pace.reach)
        effort = hypot(pace.effort, r * a * e)
        eta = r * (r / effort)
        t = divide(eta * a * e, size)

        # As η falls, so does the weight of the past. While it still grows, the past is kept.
        fade = jnp.minimum(divide(eta, pace.eta, 1), 1)
        image = pace.anchor + fade * (warm_state.image - pace.anchor) - t * mirror.pull(d)
        z = mirror.leave(image)[0]
        mean = pace.mean + (z - pace.mean) / a
        reach = jnp.maximum(r, tree.norm(z - pace.anchor)) if mirror.euclidean else r
        pace = Pace(mean, pace.anchor, reach, effort, eta, unit, e)
        return warm_state._replace(
            x=mean + (z - mean) / (a + 0.5), image=image, steps=k, pace=pace
        ), t

    def begin_at(self, x: Vector, origin: Vector) -> ComdState:
        warm_state = super().begin_at(x, origin)
        # Tiny weights would take long to recover, so an entropy is anchored near its centre.
        anchor = warm_state.image if self.mirror.euclidean else warm_state.image / 16
        return warm_state._replace(image=anchor, pace=warm_state.pace._replace(anchor=anchor))


@spell_checked
def comd(
    f: Any,
    domain: Any,
    x0: PyTree,
    *,
    constraints: Any = None,
    feas_tol: Scalar | None = None,
    accelerate: bool = True,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str | None = None,
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) over a domain, with constraints(x) ≤ 0, by co-mirror descent.

    With the domain's Bregman distance B, it iterates x ← argmin_u ⟨t·d, u⟩ + B(u, x), where d is
    a subgradient of f if x is feasible, and else of the most violated constraint (Beck, Ben-Tal,
    Guttman-Beck and Tetruashvili, 2010).

    It returns the best feasible point, whose error falls as O(1/√k), or else the least infeasible
    one with the status `INFEASIBLE`. Its normal end is `MAX_ITER`. The residual is a proven bound
    on the relative error of the value, from the tangents met so far.

    Args:
        f: A convex Lipschitz function: a `Function`, whose `grad` is a subgradient, a bare
            callable, or None for zero.
        domain: `sets.simplex` (with entropy as the mirror map), `sets.spectahedron` (matrix
            entropy), or a bounded `sets.euclidean_ball` or `sets.box` (½‖x‖²).
        x0: The start, which is projected onto the domain.
        constraints: A function that returns an array of convex functions' values: a bare
            callable, or a `Function` whose `grad` is the Jacobian, rows first.
        feas_tol: How far a constraint may exceed 0. By default it is 1e-8 (1e-6 in float32) times
            that constraint's size at the start.
        accelerate: Use Nesterov's accelerated dual averaging, with steps that adapt to the
            problem. False is the paper's rule, t = √(Θ/k)/‖d‖ for a domain of size Θ.
        diff: By default, differentiating the solution raises. "unroll" is right only for a
            smooth f with no constraint that binds, and "none" stops the gradient.
        max_iter, tol, history, progress, callback, state, lanes: As in `fista`. The history
            holds the values of the iterates, feasible or not.

    Example:
        >>> cost, cap = lambda x: x[0] + 2 * x[1], lambda x: x[0] - 0.25
        >>> print(fom.comd(cost, sets.simplex(), jnp.ones(2), constraints=cap).x.round(3))
        [0.25 0.75]
    """
    kind = AcceleratedComd if checks.as_flag(accelerate, "accelerate") else Comd

    def build(x: Vector) -> Comd:
        both = gradient_oracle(user.finite_function(f, "f"), "f", x)
        limits = None if constraints is None else Constraints(constraints, feas_tol, x)
        return kind(both, mirror_map(domain, x), limits)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
