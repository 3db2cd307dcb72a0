"""ADLPMM: the alternating direction linearised proximal method of multipliers.

With τ = 1/(ρ‖A‖²), the recurrence depends on the past only through

    p = x + τA*y⁻   and   q = Ax + y⁻/ρ,

where y⁻ is the multiplier before y. The map from one (p, q) to the next is firmly non-expansive,
so it may be reflected and averaged with an anchor, as in Halpern's iteration.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from fomjax import _checks as checks
from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._engine import options
from fomjax._engine.method import Method, Report, Result
from fomjax._engine.options import Callback, Options
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._solvers import primal_dual as pd
from fomjax._solvers.entrywise import is_entrywise
from fomjax._solvers.line_search import round_down
from fomjax._solvers.operator_norm import estimate_norm
from fomjax._solvers.terms import Linear, Proximable
from fomjax._solvers.units import Units, equilibrate, map_in, ones_like, over, term_in, times
from fomjax._tree import PyTree, Scalar, Vector


class Epoch(NamedTuple):
    """What stays fixed from one restart to the next: ρ, and the anchor in both forms."""

    rho: Array
    p: Vector
    q: Vector
    x: Vector
    y: Vector


class Clock(NamedTuple):
    """When to restart.

    Attributes:
        age: Steps since the last restart.
        total: Steps since the start.
        first: The error just after the last restart.
        last: The latest error.
        due: Whether the next step restarts.
    """

    age: Array
    total: Array
    first: Array
    last: Array
    due: Array

    def tick(self, error: Array) -> Clock:
        age, total = jnp.where(self.due, 1, self.age + 1), self.total + 1
        first = jnp.where(self.due, error, self.first)
        gained = (error <= 0.2 * first) | ((error <= 0.8 * first) & (error > self.last))
        return Clock(age, total, first, error, (age >= 8) & (gained | (age >= 0.2 * total)))


class Iterate(NamedTuple):
    """The paper's x, z and y, and the rest of the loop's state. All are in the method's units."""

    x: Vector
    z: Vector
    y: Vector
    p: Vector
    Ax: Vector
    pulled: Vector  # A*y
    norm: Array
    units: Units
    epoch: Epoch
    clock: Clock
    scales: pd.Scales
    sizes: pd.Sizes
    measure: pd.Measure


class AdlpmmState(NamedTuple):
    """The answer, its objective, and the loop's state, which holds only while the data do."""

    x: Vector
    y: Vector
    value: Array
    last: Iterate


class Adlpmm(Method):
    name: ClassVar = "adlpmm"
    _static: ClassVar = ("restart", "unrolled", "rescales")

    def __init__(
        self, f: Proximable, g: Proximable, A: Linear, rho: Scalar | None, restart: bool
    ) -> None:
        self.f, self.g, self.A, self.rho = f, g, A, rho
        self.restart, self.unrolled = checks.as_flag(restart, "restart"), False
        free = rho is None and A.norm is None  # the user's numbers refer to the user's units
        self.rescales = free and is_entrywise(f.prox), free and is_entrywise(g.prox)

    def for_unrolling(self) -> Self:
        return self._replace(unrolled=True)

    def _terms(self, units: Units) -> tuple[Proximable, Proximable, Linear]:
        units = Units(*(u if used else None for u, used in zip(units, self.rescales, strict=True)))
        return term_in(self.f, units.x), term_in(self.g, units.z), map_in(self.A, units)

    def _survey(self, units: Units, x: Vector, Ax: Vector) -> tuple[Array, pd.Scales, Array]:
        """‖A‖, the problem's scales as seen from x, and a first ρ."""
        fixed, x, Ax = lax.stop_gradient((self, x, Ax))
        f, g, A = fixed._terms(units)
        norm = estimate_norm(A.forward, A.adjoint, x) if A.norm is None else A.norm
        length = jnp.maximum(norm * (tree.norm(x) + pd.reach(f.prox, x)), pd.reach(g.prox, Ax))
        probe = pd.first_usable(length, 1)
        slope = pd.first_usable(
            pd.steepness(g.prox, Ax, probe), pd.steepness(f.prox, x, probe / norm) / norm
        )
        value = jnp.abs(pd.finite_or_zero(f.value(x)) + pd.finite_or_zero(g.value(Ax)))
        scales = pd.Scales(length, slope, value, value, value)
        return norm, scales, round_down(pd.first_usable(slope / probe, 1))

    def init(self, x0: Vector, memory: AdlpmmState | None) -> Iterate:
        zero_y = self.A.forward.zeros()
        x, y = (x0, zero_y) if memory is None else memory[:2]
        units = equilibrate(self.A, x0, zero_y, *self.rescales)
        units = Units(units.x or ones_like(x), units.z or ones_like(y))
        f, g, A = self._terms(units)
        x, y = over(x, units.x), times(y, units.z)
        Ax, pulled = A.forward(x), tree.zeros_like(x) if memory is None else A.adjoint(y)

        norm, scales, rho = self._survey(units, x, Ax)
        if self.rho is not None:
            rho = self.rho
        elif memory is not None:
            rho = memory.last.epoch.rho
        p, zero, count = x + pulled / (rho * norm * norm), jnp.zeros_like(norm), jnp.int32(0)
        fresh = Iterate(
            *(x, Ax, y, p, Ax, pulled, norm, units),
            Epoch(rho, p, Ax, x, y),
            Clock(count, count, zero, zero, jnp.bool_(True)),
            scales,
            pd.Sizes(scales.length, scales.slope, zero, zero),
            pd.Measure(zero, zero, zero, zero, rho),
        )
        if memory is None:
            return fresh
        last = memory.last._replace(Ax=Ax, pulled=pulled)
        same = pd.unchanged((units, norm, rho), (last.units, last.norm, last.epoch.rho))
        same &= pd.unchanged(f.value(x) + g.value(last.z), memory.value)
        return tree.where(same, last, fresh)

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        _, z, y, p, _, pulled, norm, units, epoch, clock, scales, sizes, _ = state
        f, g, A = self._terms(units)
        tau = 1 / (epoch.rho * norm * norm)
        v = p - 2 * tau * pulled  # x − A*(Ax − z + y/ρ)/‖A‖²
        x = f.prox(v, tau)
        Ax, s = A.forward(x), (v - x) / tau

        epoch, scales = self._restart_if_due(state, x, Ax)
        rho = epoch.rho
        p, q = x + pulled / (rho * norm * norm), Ax + y / rho
        if self.restart:
            age = jnp.where(clock.due, 0, clock.age).astype(rho.dtype)
            p = epoch.p + age / (age + 1) * (2 * p - state.p - epoch.p)
            q = epoch.q + age / (age + 1) * (q + Ax - z - epoch.q)

        z = g.prox(q, 1 / rho)
        y = rho * (q - z)  # y + ρ(Ax − z)
        pulled = A.adjoint(y)

        sizes = _sizes(*lax.stop_gradient((x, y, Ax - z, s + pulled, norm, rho, sizes)))
        scales, measure = pd.measure(scales, sizes, lax.stop_gradient(rho))
        clock = clock.tick(jnp.hypot(sizes.primal, sizes.dual / lax.stop_gradient(rho)))
        new = Iterate(x, z, y, p, Ax, pulled, norm, units, epoch, clock, scales, sizes, measure)
        return new, Report(self.objective(new), measure.residual, measure.noise / 4, tau)

    def _restart_if_due(self, state: Iterate, x: Vector, Ax: Vector) -> tuple[Epoch, pd.Scales]:
        f, g, _ = self._terms(state.units)

        def restart(old: tuple[Epoch, pd.Scales]) -> tuple[Epoch, pd.Scales]:
            epoch, scales = old
            rho, y, norm = epoch.rho, state.y, state.norm
            if self.rho is None:
                moves = norm * tree.norm(x - epoch.x), tree.norm(y - epoch.y)
                balanced = _rebalance(*lax.stop_gradient((rho, *moves, state.measure)))
                rho = jnp.where(state.clock.total > 0, balanced, rho)
            value = lax.stop_gradient(f.value(x) + g.value(state.z))
            p, q = x + state.pulled / (rho * norm * norm), Ax + y / rho
            return Epoch(rho, p, q, x, y), scales.record(value)

        old = state.epoch, state.scales
        if self.unrolled:
            return tree.where(state.clock.due, restart(old), old)
        return control.repair(state.clock.due, restart, old)

    def objective(self, state: Iterate) -> Array:
        f, g, _ = self._terms(state.units)
        return f.value(state.x) + pd.split_value(g.value, state.Ax, state.z)

    def result(self, state: Iterate) -> Result:
        units, (f, g, _) = state.units, self._terms(state.units)
        x, y = times(state.x, units.x), over(state.y, units.z)
        value = f.value(state.x) + g.value(state.z)
        memory = AdlpmmState(x, y, value, state._replace(Ax=None, pulled=None))
        violation = pd.violation(g.prox, state.Ax, state.scales, state.epoch.rho)
        return Result(x, self.objective(state), memory, y, tree.norm(times(violation, units.z)))

    def _arguments(self, x: Vector, y: Vector, last: Iterate) -> tuple[Any, Any]:
        """The arguments at which the two proxes give back x and Ax, if (x, y) is optimal."""
        A, rho = self._terms(last.units)[2], last.measure.balance
        tau = 1 / (rho * last.norm * last.norm)
        return (x - tau * A.adjoint(y), tau), (A.forward(x) + y / rho, 1 / rho)

    def condition(self, x: Vector, dual: Vector, memory: AdlpmmState) -> tuple[Vector, Vector]:
        units, (f, g, _) = memory.last.units, self._terms(memory.last.units)
        x, y = over(x, units.x), times(dual, units.z)
        for_f, (q, alpha) = self._arguments(x, y, memory.last)
        return x - f.prox(*for_f), y - (q - g.prox(q, alpha)) / alpha

    def dual_unit(self, memory: AdlpmmState) -> Scalar:
        return memory.last.measure.balance * memory.last.norm

    def envelope(self, fixed: Self, x: Vector, dual: Vector, memory: AdlpmmState) -> Scalar:
        units, (f, g, A) = memory.last.units, self._terms(memory.last.units)
        x, y = over(x, units.x), times(dual, units.z)
        for_f, for_g = fixed._arguments(x, y, memory.last)
        return f.envelope(*for_f) + g.envelope(*for_g) + tree.inner(y, A.forward(x))


def _sizes(
    x: Vector, y: Vector, primal: Vector, dual: Vector, norm: Array, rho: Array, last: pd.Sizes
) -> pd.Sizes:
    # Dividing by the last step's size keeps the squares in range without a pass for the maximum.
    length = pd.first_usable(last.x + last.primal + (last.y + last.dual) / rho, 1)
    slope = rho * length
    x, dual = x * (norm / length), dual * (1 / (norm * slope))
    y, primal = y * (1 / slope), primal * (1 / length)
    of_x, of_dual = map(jnp.sqrt, tree.inner_products((x, x), (dual, dual)))
    of_y, of_primal = map(jnp.sqrt, tree.inner_products((y, y), (primal, primal)))
    return pd.Sizes(length * of_x, slope * of_y, length * of_primal, slope * of_dual)


def _rebalance(rho: Array, x_move: Array, y_move: Array, measure: pd.Measure) -> Array:
    """ρ ← √(ρ‖Δy‖/‖AΔx‖), within limits."""
    ratio = jnp.where(x_move + y_move > 0, y_move / rho / x_move, 1)
    return pd.within_rounding(rho * jnp.clip(jnp.sqrt(ratio), 1 / 8, 8), measure)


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
        terms = Proximable(f, "f", x), Proximable(g, "g", linear.forward.zeros())
        penalty = None if rho is None else options.positive(rho, "rho", tree.real_dtype(x))
        return Adlpmm(*terms, linear, penalty, restart)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
