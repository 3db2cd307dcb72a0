"""ADLPMM: the alternating direction linearised proximal method of multipliers.

With τ = 1/(ρL), the recurrence depends on the past only through

    p = x + τA*y⁻   and   q = Ax + y⁻/ρ,

where y⁻ is the multiplier before y. The map from one (p, q) to the next is firmly non-expansive,
so it may be reflected and averaged with an anchor, as in Halpern's iteration.
"""

from __future__ import annotations

import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import finite_or_zero, first_usable, round_up
from fomjax._base.tree import PyTree, Scalar, Vector, ones_like, over, times
from fomjax._components import resuming
from fomjax._components.duality import conjugate_prox
from fomjax._components.operator_norm import estimate_norm
from fomjax._components.scaling import Units, equilibrate, map_in, natural_units, term_in
from fomjax._components.stopping import certificates
from fomjax._components.stopping import primal_dual as pd
from fomjax._components.stopping.certificates import overlap
from fomjax._engine import options
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, Report, Result, Splitting
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.scaled_quadratic import is_dense_quadratic, quadratic_in
from fomjax._solvers.adlpmm.restarts import BUDGET, Clock, Pace, adapt, restrain
from fomjax._tracing.capture import Layout, call_compiled


class Epoch(NamedTuple):
    """What stays fixed from one restart to the next: the steps, and the anchor in both forms."""

    pace: Pace
    p: Vector
    q: Vector
    x: Vector
    y: Vector


class Iterate(NamedTuple):
    """The paper's x, z and y, and the rest of the loop's state. All are in the method's units."""

    x: Vector
    z: Vector
    y: Vector
    p: Vector
    Ax: Any  # this and A*y are None in a solution's state
    pulled: Any
    epoch: Epoch
    scales: pd.Scales
    sizes: pd.Sizes
    measure: pd.Measure
    clock: Clock
    norm: Array
    units: Units

    @property
    def balance(self) -> Array:
        """A ρ at which neither x nor y is lost in the rounding of the other."""
        return self.measure.limit(self.epoch.pace.rho)


class AdlpmmState(NamedTuple):
    """The answer, and the loop's state, which holds only while the data do."""

    x: Vector
    y: Vector
    fingerprint: Array
    last: Iterate


class Adlpmm(Method):
    name: ClassVar = "adlpmm"
    may_reject: ClassVar = False
    _static: ClassVar = ("restart", "unrolled", "rescales")

    def __init__(self, f: Any, g: Any, A: Linear, rho: Scalar | None, restart: bool) -> None:
        self.f, self.g, self.A, self.rho = f, g, A, rho
        self.restart, self.unrolled = checks.as_flag(restart, "restart"), False
        free = rho is None and A.norm is None  # the user's numbers refer to the user's units
        self.units: Units | None = None  # if chosen beforehand, f is in them already
        self.rescales = free and f.has_blocks, free and g.has_blocks

    def with_scaled_quadratic(self, f: Any, like: Vector) -> Self:
        """This method with its units chosen now, if f must be factored again in them."""
        if self.rho is not None or self.A.norm is not None or not is_dense_quadratic(f, like):
            return self
        free = self._replace(f=Scalable(None, "f", like), rescales=(True, self.rescales[1]))
        units = call_compiled(_choose_units, lax.stop_gradient((free, like)))
        return free._replace(f=quadratic_in(f, units.x), units=units)

    def choose_units(self, x: Vector) -> Units:
        y, pairs = self.A.forward.zeros(), zip((self.f, self.g), self.rescales, strict=True)
        units = equilibrate(self.A, x, y, *(h if used else None for h, used in pairs))
        return Units(units.x or ones_like(x), units.z or ones_like(y))

    def for_unrolling(self) -> Self:
        return self._replace(unrolled=True)

    def _terms(self, units: Units) -> tuple[Proximable, Proximable, Linear]:
        units = Units(*(u if used else None for u, used in zip(units, self.rescales, strict=True)))
        f = term_in(self.f, units.x) if self.units is None else self.f
        return f, term_in(self.g, units.z), map_in(self.A, units)

    def _survey(self, units: Units, x: Vector, Ax: Vector) -> tuple[Array, pd.Scales]:
        """‖A‖, and the problem's scales as seen from x."""
        fixed, x, Ax = lax.stop_gradient((self, x, Ax))
        f, g, A = fixed._terms(units)
        norm = estimate_norm(A.forward, A.adjoint, x) if A.norm is None else A.norm
        (to_f, edge_f), (to_g, edge_g) = pd.reach(f.prox, x), pd.reach(g.prox, Ax)
        edge = first_usable(edge_g, norm * edge_f)
        length = first_usable(jnp.maximum(norm * (tree.norm(x) + to_f), to_g), edge)
        probe = first_usable(length, 1)
        slope = first_usable(
            pd.steepness(g.prox, Ax, probe), pd.steepness(f.prox, x, probe / norm) / norm
        )
        return norm, pd.Scales.at_start(length, edge, slope, f.value(x), g.value(Ax))

    def init(self, x0: Vector, warm_state: AdlpmmState | None) -> Iterate:
        y, units = self.A.forward.zeros(), self.units or self.choose_units(x0)
        A, x = self._terms(units)[2], over(x0, units.x)
        Ax, pulled = A.forward(x), tree.zeros_like(x)
        norm, scales = lax.optimization_barrier(self._survey(units, x, Ax))
        if warm_state is None:
            return self._begin_at(x, y, Ax, pulled, scales.rho, scales, norm, units)

        old_x, old_y = resuming.if_finite(
            (over(warm_state.x, units.x), times(warm_state.y, units.z)), (x, y)
        )
        last = warm_state.last._replace(Ax=A.forward(old_x), pulled=A.adjoint(old_y))
        length, slope = lax.stop_gradient((norm * tree.norm(old_x), tree.norm(old_y)))
        keeps_x = resuming.is_in_scale(length, scales.length)
        keeps_y = keeps_x & resuming.is_in_scale(slope, scales.slope)
        x, Ax, length = tree.where(keeps_x, (old_x, last.Ax, length), (x, Ax, 0 * norm))
        y, pulled, slope = tree.where(keeps_y, (old_y, last.pulled, slope), (y, pulled, 0 * norm))
        # An old x or y may have all of its length to go.
        further = lambda size, scale: round_up(
            jnp.maximum(first_usable(size / scale / 128, 1), 1), 1
        )
        rho = scales.rho * further(slope, scales.slope) / further(length, scales.length)
        fresh = self._begin_at(x, y, Ax, pulled, rho, scales, norm, units)

        same = resuming.unchanged((units, norm), (last.units, last.norm))
        same &= resuming.unchanged(self._fingerprint(last), warm_state.fingerprint, loosely=True)
        if self.rho is not None:
            same &= resuming.unchanged(fresh.epoch.pace[:2], last.epoch.pace[:2])
        return tree.where(same, last, fresh)

    def _begin_at(
        self,
        x: Vector,
        y: Vector,
        Ax: Vector,
        pulled: Vector,
        rho: Array,
        scales: pd.Scales,
        norm: Array,
        units: Units,
    ) -> Iterate:
        rho = rho if self.rho is None else self.rho
        pace = Pace(rho, norm, norm / 32, 0 * norm + BUDGET)
        p, zero, count = x + pace.tau * pulled, jnp.zeros_like(norm), jnp.int32(0)
        sizes = pd.Sizes(scales.length, scales.slope, zero, zero)
        measure = pd.Measure(zero, zero, rho, rho)
        epoch, clock = Epoch(pace, p, Ax, x, y), Clock(count, count, zero, zero, jnp.bool_(True))
        return Iterate(x, Ax, y, p, Ax, pulled, epoch, scales, sizes, measure, clock, norm, units)

    def _fingerprint(self, state: Iterate) -> Array:
        """Numbers that change with any of the data that hold this iterate where it is."""
        fixed, state = lax.stop_gradient((self, state))
        (f, g, _), (rho, tau) = (
            fixed._terms(state.units),
            (state.epoch.pace.rho, state.epoch.pace.tau),
        )
        x, z = f.prox(state.x - tau * state.pulled, tau), g.prox(state.z + state.y / rho, 1 / rho)
        return jnp.stack([f.value(state.x) + g.value(state.z), *map(tree.norm, (x, z, state.Ax))])

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        (f, g, A), tau = self._terms(state.units), state.epoch.pace.tau
        v = state.p - 2 * tau * state.pulled  # x − A*(Ax − z + y/ρ)/L
        x = f.prox(v, tau)
        Ax = A.forward(x)

        epoch, scales = self._restart_if_due(state, x, Ax)
        rho = epoch.pace.rho
        p, q = x + epoch.pace.tau * state.pulled, Ax + state.y / rho
        if self.restart:  # reflect the old (p, q) in the new, then lean toward the anchor
            age = jnp.where(state.clock.due, 0, state.clock.age).astype(rho.dtype)
            p = epoch.p + age / (age + 1) * (2 * p - state.p - epoch.p)
            q = epoch.q + age / (age + 1) * (q + Ax - state.z - epoch.q)

        z = g.prox(q, 1 / rho)
        y = rho * (q - z)  # y + ρ(Ax − z)

        new = Iterate(x, z, y, p, Ax, A.adjoint(y), epoch, scales, *state[8:])
        sizes, measure, clock = self._assess(state, new, (v - x) / tau)
        new = new._replace(sizes=sizes, measure=measure, clock=clock)
        noise = measure.noise / 4
        if self.rho is None:  # rounding that a restart can cure by moving ρ is no cause to stall
            noise *= jnp.minimum(new.balance / rho, rho / new.balance)
        return new, Report(self.objective(new), measure.residual, noise, tau)

    def _assess(
        self, old: Iterate, new: Iterate, subgradient: Vector
    ) -> tuple[pd.Sizes, pd.Measure, Clock]:
        old, new, subgradient = lax.stop_gradient((old, new, subgradient))
        (rho, eta, *_), norm, last = new.epoch.pace, new.norm, old.sizes
        # Dividing by the last step's size keeps the squares in range without a pass for the peak.
        length = first_usable(last.x + last.primal + (last.y + last.dual) / rho, 1)
        slope = rho * length
        x, dx = (v * (norm / length) for v in (new.x, new.x - old.x))
        y, dy = (v * (1 / slope) for v in (new.y, new.y - old.y))
        primal, dAx = (v * (1 / length) for v in (new.Ax - new.z, new.Ax - old.Ax))
        dual = (subgradient + new.pulled) * (1 / (norm * slope))
        *squares, link = tree.inner_products((y, y), (primal, primal), (dy, dy), (dy, dAx))
        squares += tree.inner_products((x, x), (dual, dual), (dx, dx))
        of_y, of_primal, of_dy, of_x, of_dual, of_dx = map(jnp.sqrt, squares)

        sizes = pd.Sizes(length * of_x, slope * of_y, length * of_primal, slope * of_dual)
        measure = pd.measure(new.scales, sizes, rho)
        # Moves that are rounding errors do not show what is stable, so then all of A counts.
        share = jnp.minimum(finite_or_zero(jnp.abs(link) / of_dx / of_dy), 1)
        share = jnp.where(measure.residual > 8 * measure.noise, share, 1)
        coupling = share * norm if self.rho is None else 0 * norm
        error = jnp.hypot(sizes.primal, sizes.dual / rho * (norm / eta))
        return sizes, measure, old.clock.tick(error, coupling, eta)

    def _restart_if_due(self, state: Iterate, x: Vector, Ax: Vector) -> tuple[Epoch, pd.Scales]:
        (f, g, _), y = self._terms(state.units), state.y

        def restart(old: tuple[Epoch, pd.Scales]) -> tuple[Epoch, pd.Scales]:
            (epoch, scales), pace = old, old[0].pace
            if self.rho is None:
                is_first = state.clock.total == state.clock.age
                scales = scales._replace(
                    widest=jnp.maximum(scales.widest, is_first * state.clock.first)
                )
                moves = tree.norm(x - epoch.x), tree.norm(y - epoch.y)
                adapted = adapt(*lax.stop_gradient((pace, state.clock, *moves, state.norm)))
                adapted = restrain(adapted, lax.stop_gradient(pace), state.sizes, scales)
                rho = pd.resolving(adapted.rho, state.measure, state.sizes, scales)
                adapted = adapted._replace(rho=pd.admissible(rho, state.measure, scales))
                pace = tree.where(state.clock.total > 0, adapted, pace)
            value = lax.stop_gradient(f.value(x) + g.value(state.z))
            p, q = x + pace.tau * state.pulled, Ax + y / pace.rho
            return Epoch(pace, p, q, x, y), scales.record(value)

        old = state.epoch, state.scales
        if self.unrolled:
            return tree.where(state.clock.due, restart(old), old)
        return control.lazy_cond(state.clock.due, restart, old)

    def objective(self, state: Iterate) -> Array:
        f, g, _ = self._terms(state.units)
        return f.value(state.x) + pd.split_value(g.value, state.Ax, state.z)

    def result(self, state: Iterate) -> Result:
        units, g = state.units, self._terms(state.units)[1]
        x, y = times(state.x, units.x), over(state.y, units.z)
        warm_state = AdlpmmState(
            x, y, self._fingerprint(state), state._replace(Ax=None, pulled=None)
        )
        violation = pd.violation(g.prox, state.Ax, state.scales, state.epoch.pace.rho)
        return Result(x, self.objective(state), warm_state, y, tree.norm(times(violation, units.z)))

    def certificate(self, state: Iterate) -> Certificate:
        (f, g, A), value, scales = self._terms(state.units), self.objective(state), state.scales
        x, y, Ax = state.x, state.y, state.Ax
        of_g, z = certificates.split_gap(g, Ax, y, value)
        is_scaled = self.rescales[0] and (self.units is not None or self.f.is_entrywise)
        units = None if is_scaled else natural_units(lambda k: A.adjoint(noise_like(y, k)), x)
        gap = certificates.linearised_gap(f, x, state.pulled, value, units) + of_g
        terms = lambda x: (f.value(x), g.value(A.forward(x)))
        vanished = certificates.has_vanished(state.sizes.x, scales.length)
        cancelled = overlap(x, state.pulled) + overlap(Ax, y)
        sizes = certificates.term_sizes(terms, x, vanished * scales.peak, cancelled, f)
        in_rows = functools.partial(times, unit=state.units.z)  # the promise is in the user's units
        violation = certificates.row_violation(
            lambda x: in_rows(A.forward(x)), x, *map(in_rows, (Ax, z))
        )
        return Certificate(value, gap, sizes, jnp.where(vanished, 0, violation))

    def _arguments(self, x: Vector, y: Vector, last: Iterate) -> tuple[Any, Any]:
        """The arguments at which the two proxes give back x and Ax, if (x, y) is optimal."""
        A, rho = self._terms(last.units)[2], last.balance
        tau = 1 / (rho * last.norm * last.norm)
        return (x - tau * A.adjoint(y), tau), (A.forward(x) + y / rho, 1 / rho)

    def splitting(self, warm_state: AdlpmmState) -> Splitting:
        (unit, z_unit), (f, g, _) = warm_state.last.units, self._terms(warm_state.last.units)
        rho = warm_state.last.balance
        tau = 1 / (rho * warm_state.last.norm * warm_state.last.norm)

        def backward(v: Vector, w: Vector) -> tuple[Vector, Vector]:
            x, y = f.prox(over(v, unit), tau), conjugate_prox(g.prox, times(w, z_unit), rho)
            return times(x, unit), over(y, z_unit)

        steps = tau * jax.tree.map(jnp.square, unit), jax.tree.map(lambda u: rho / u / u, z_unit)
        return Splitting(lambda x, y: (self.A.adjoint(y), -self.A.forward(x)), backward, steps)

    def lagrangian(self, fixed: Self, x: Vector, dual: Vector, warm_state: AdlpmmState) -> Scalar:
        units, (f, g, A) = warm_state.last.units, self._terms(warm_state.last.units)
        x, y = over(x, units.x), times(dual, units.z)
        for_f, for_g = fixed._arguments(x, y, warm_state.last)
        return f.envelope(*for_f) + g.envelope(*for_g) + tree.inner(y, A.forward(x))


def _choose_units(layout: Layout, leaves: list[Any]) -> Units:
    method, x = layout.unpack(leaves)
    return method.choose_units(x)


@spell_checked
def adlpmm(
    f: Any,
    g: Any,
    A: Any,
    x0: PyTree,
    *,
    rho: Scalar | None = None,
    restart: bool = True,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(Ax) by the linearised ADMM, which needs only the proxes of f and g.

    With L ≥ ‖A‖², and from z = Ax₀ and y = 0, it iterates

        x⁺ = prox_{f/(ρL)}(x − A*(Ax − z + y/ρ)/L),
        z⁺ = prox_{g/ρ}(Ax⁺ + y/ρ),
        y⁺ = y + ρ(Ax⁺ − z⁺),

    and the error falls as O(1/k). With restarts it falls linearly on polyhedral problems.
    `Solution.dual` is y, and `Solution.infeasibility` the distance from Ax to the domain of g.

    Args:
        f: A closed convex `Function` with a prox, a set, or None for zero.
        g: The same, on the range of A.
        A: A matrix, a `LinearMap`, a linear callable, or None for the identity. Its norm is
            estimated unless a `LinearMap` gives it.
        x0: The start: an array or a pytree of arrays.
        rho: A fixed penalty ρ. By default it starts at the problem's scale and is adapted.
        restart: Accelerate by reflected Halpern averaging with restarts. False, with a fixed
            `rho`, is the recurrence above.
        max_iter, tol, history, progress, callback, state, diff, lanes: As in `fista`.

    Example:
        The linear program min x₁ + 2x₂ subject to x₁ + x₂ = 1 and x ≥ 0:

        >>> f = sets.nonnegative().tilt([1, 2])
        >>> solution = fom.adlpmm(f, sets.point([1]), [[1, 1]], jnp.zeros(2))
        >>> print(solution.x.round(6), solution.dual.round(6))
        [1. 0.] [-1.]
    """

    def build(x: Vector) -> Adlpmm:
        linear = Linear(A, "A", x)
        terms = Scalable(f, "f", x), Scalable(g, "g", linear.forward.zeros())
        penalty = None if rho is None else options.positive(rho, "rho", tree.real_dtype(x))
        return Adlpmm(*terms, linear, penalty, restart).with_scaled_quadratic(f, x)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
