"""Nested FISTA: monotone FISTA on φ(f(x)) + g(Ax), with f linearised inside φ at each step."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Map, PyTree, Scalar, Vector
from fomjax._components import dual_step as ds
from fomjax._components import resuming
from fomjax._components.dual_step import length
from fomjax._components.duality import conjugate_prox
from fomjax._components.line_search import Backtracking, Search, StepRule, Trial, step_rule
from fomjax._components.scaling import natural_units
from fomjax._components.stopping import certificates, gap
from fomjax._components.stopping.gap import Start
from fomjax._engine import options
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import RUNNING, Method, Report, Result, Splitting
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution, Status
from fomjax._engine.solve import solve
from fomjax._oracles import user
from fomjax._oracles.jacobian import linearisation_oracle
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import Bend
from fomjax._solvers.fista.method import Momentum
from fomjax._solvers.nested_fista import residual as nr
from fomjax._solvers.nested_fista.subproblem import Block, Subproblem, Warm, block
from fomjax._terms.function import as_function
from fomjax._tracing.capture import Oracle


class NestedFistaState(NamedTuple):
    """What a later solve needs.

    Attributes:
        value, distance: F(x), and the infeasibility when the solve ended. A later solve only
            compares them, to tell whether the data have changed.
    """

    x: Vector
    other: Vector
    momentum: Momentum
    search: Search
    warm: Warm
    scales: nr.Scales
    duals: tuple[Vector, ...]
    units: tuple[Array, ...]
    start: Start
    value: Array
    distance: Array | None = None


class Iterate(NamedTuple):
    """The memory, and what is known of its x.

    Attributes:
        distance: From Ax to the domain of g.
    """

    warm_state: NestedFistaState
    distance: Array
    residual: Scalar


class NestedFista(Method):
    """The method.

    Attributes:
        g_role: "block" if g has a block of the inner dual, "prox" if A is the identity and z
            comes from the prox of g, and "none" if there is no g.
        supplied: Whether the Jacobian is the user's, and so may disagree with the values.
        bounded: Whether the inner loop has a fixed length, as reverse mode needs.
    """

    name: ClassVar = "nested_fista"
    _static: ClassVar = ("g_role", "inner_max_iter", "supplied", "bounded")

    def __init__(
        self,
        phi: Proximable,
        f: Oracle,
        g: Proximable,
        A: Linear,
        g_role: str,
        rule: StepRule,
        inner_max_iter: int,
        inner_tol: Scalar,
        supplied: bool,
    ) -> None:
        self.phi, self.f, self.g, self.A, self.g_role, self.rule = phi, f, g, A, g_role, rule
        self.inner_max_iter, self.inner_tol, self.supplied = inner_max_iter, inner_tol, supplied
        self.inner_rule, self.bounded = step_rule(None, inner_tol.dtype), False

    @property
    def _domain(self) -> Proximable | None:
        """g, if every iterate comes from its prox."""
        return self.g if self.g_role == "prox" else None

    def _blocks(self, y: Vector) -> list[Block]:
        A = self.A
        return [block(self.phi, *self.f(y)), block(self.g, A.forward(y), A.forward, A.adjoint)]

    def _objective(self, x: Vector, dual: Vector, unit: Array, tau: Array) -> tuple[Array, Array]:
        """F(x), and the distance from Ax to the domain of g, which has this dual and unit."""
        g_value, distance = gap.settle(self.g, self.A.forward(x), dual, 1 / (tau * unit) / unit)
        return self.phi.value(self.f(x).value) + g_value, distance

    def init(self, x0: Vector, warm_state: NestedFistaState | None) -> Iterate:
        if warm_state is None:
            return self._begin_at(x0)
        fixed, old = lax.stop_gradient((self, warm_state))

        def penalised(x: Vector) -> Array:
            value, distance = fixed._objective(x, old.duals[1], old.units[1], old.search.step)
            return value + jnp.where(distance > 0, 2 * length(old.duals[1]) * distance, 0)

        x, is_warm, _ = resuming.choose_point(
            penalised, self._domain, x0, warm_state.x, warm_state.value
        )
        fresh = self._begin_at(x)
        new = fresh.warm_state
        same = is_warm & resuming.unchanged(
            (new.value, fresh.distance), (warm_state.value, warm_state.distance), loosely=True
        )
        # The duals are judged by their pull on x, since a set has no slope of its own.
        pull = lambda m: sum(unit * length(y) for unit, y in zip(new.units, m.duals, strict=True))
        keeps = is_warm & (same | resuming.is_in_scale(pull(old), pull(new)))
        kept = warm_state._replace(
            search=resuming.choose_search(self.rule, new.search, warm_state.search, is_warm, same),
            scales=tree.where(same, warm_state.scales, new.scales),
            start=tree.where(same, warm_state.start, new.start),
            value=new.value,
            distance=None,
        )
        return fresh._replace(warm_state=tree.where(keeps, kept, new))

    def _begin_at(self, x0: Vector) -> Iterate:
        fixed, x = lax.stop_gradient((self, x0))
        blocks = fixed._blocks(x)
        duals, scales, estimate = nr.survey(blocks, x)
        start = Start.at(x, fixed.phi.value(blocks[0].offset), fixed.g, blocks[1].offset)
        search = self.rule.start(estimate, None)
        parts = duals[: 1 + (self.g_role == "block")]
        inner = self.inner_rule.start(jnp.ones_like(estimate), None)
        warm = Warm(parts, parts, ds.no_momentum(inner), inner)
        units = tuple(first_usable(b.gain, 1) for b in blocks)
        value, distance = self._objective(x0, duals[1], units[1], search.step)
        known = search, warm, scales, duals, units, start
        warm_state = NestedFistaState(x0, x0, ds.no_momentum(search), *known, value)
        return Iterate(warm_state, distance, jnp.inf)

    def step(self, state: Iterate) -> tuple[Iterate, Report]:
        x, other, momentum, search, warm, scales, _, units, start, last_value, _ = state.warm_state
        tau, has_momentum = search.step, momentum.lead != 0
        t = momentum.next_t(tau)
        y = x + (momentum.lead / t) * (x - other)

        blocks = self._blocks(y)
        inside = self._domain
        problem = Subproblem(blocks[: len(warm.duals)], inside, y, tau, warm)
        answer = problem.solve(self.inner_rule, self.inner_max_iter, self.inner_tol, self.bounded)
        ahead = y + tau * answer.force
        z = ahead if inside is None else inside.prox(ahead, tau)
        duals, splits, units = answer.warm.duals, answer.splits, (*answer.units, units[1])[:2]
        if self.g_role != "block":
            g_dual = tree.zeros_like(blocks[1].offset) if inside is None else (ahead - z) / tau
            duals, splits = (*duals, g_dual), (*splits, self.A.forward(z))

        seen = lax.stop_gradient((self, blocks[0][1:4], x, y, z, duals, splits, tau))
        gains = [b.gain for b in blocks]
        trial, uphill, found = NestedFista._measure(*seen, gains)
        measure = nr.measure(scales, start, found, lax.stop_gradient(tau))
        accepted, status, searched = self.rule.judge(search, trial, self.supplied)

        z = gap.to_origin(measure.vanishes, z)
        value, distance = self._objective(z, duals[1], units[1], tau)
        # An infeasible point's value may lie below the optimum, so it carries an exact penalty.
        penalty = 2 * found.duals[1] * (state.distance - distance)
        worse = value > last_value + penalty + measure.rounding
        # Without momentum only an inexact inner solve makes z worse, and the next will be better.
        worse &= has_momentum | (self.rule.descends & (state.distance == 0))
        if self.rule.descends:
            limit = nr.pace(measure.scales, found, tau, answer.error, worse)
            searched = searched._replace(step=jnp.minimum(searched.step, limit * tau))
        known = searched, answer.warm, measure.scales, duals, units, start
        moved = NestedFistaState(z, x, Momentum(t, t - 1, tau).reset(uphill), *known, value)
        stayed = NestedFistaState(x, x, ds.no_momentum(search), *known, last_value)
        residual = jnp.where(answer.error < jnp.inf, measure.residual, jnp.inf)
        new = tree.where(
            worse, state._replace(warm_state=stayed), Iterate(moved, distance, residual)
        )

        # Momentum may carry y out of the domain of f. The next trial then starts from x itself.
        defined = tree.all_finite(blocks[0].offset) & (answer.status != int(Status.NON_FINITE))
        retry = state.warm_state._replace(
            search=tree.where(defined, searched, search), momentum=momentum.reset(~defined)
        )
        status = jnp.where(defined, status, jnp.where(has_momentum, RUNNING, Status.NON_FINITE))
        accepted &= defined
        report = Report(new.warm_state.value, new.residual, measure.noise, tau, accepted, status)
        return tree.where(accepted, new, state._replace(warm_state=retry)), report

    def _measure(
        self,
        at_y: tuple[Vector, Map, Map],
        x: Vector,
        y: Vector,
        z: Vector,
        duals: tuple[Vector, ...],
        splits: tuple[Vector, ...],
        tau: Array,
        gains: list[Array],
    ) -> tuple[Trial, Array, nr.Findings]:
        """The step as the line search sees it, whether to restart, and how good z is."""
        (f_y, forward, adjoint), at_z, d = at_y, self.f(z), z - y
        images, turn = (at_z.value, self.A.forward(z)), at_z.adjoint(duals[0]) - adjoint(duals[0])
        found = nr.inspect((self.phi, self.g), gains, images, splits, duals, z, d, turn)
        true, model = self.phi.value(at_z.value), self.phi.value(f_y + forward(d))
        magnitude = jnp.abs(true) + jnp.abs(model) + found.terms
        bend = Bend(true - model, tree.inner(turn, d) / 2, magnitude)
        uphill = tree.inner(d / first_usable(found.move, 1), z - x) < 0
        return Trial(bend, found.move, found.size, tau * found.slope), uphill, found

    def result(self, state: Iterate) -> Result:
        warm_state = state.warm_state
        dual = Vector(tuple(part.tree for part in warm_state.duals))
        return Result(
            warm_state.x,
            warm_state.value,
            warm_state._replace(distance=state.distance),
            dual,
            state.distance,
        )

    def certificate(self, state: Iterate) -> Certificate:
        x, (w, y), value = state.warm_state.x, state.warm_state.duals, state.warm_state.value
        at_x, image = self.f(x), self.A.forward(x)
        slope = at_x.adjoint(w)
        bound = certificates.linearised_gap(self.phi, at_x.value, -w, value)
        cancelled = certificates.overlap(at_x.value, w) + certificates.overlap(x, slope)

        def random_slope(seed: Array) -> Vector:
            of_f = self.f(certificates.nearby(x, seed)).adjoint(noise_like(w, seed)) * length(w)
            if self.g_role != "block":
                return of_f
            return of_f + self.A.adjoint(noise_like(y, seed)) * length(y)

        violation = 0 * value
        if self.g_role == "block":
            of_g, z = certificates.split_gap(self.g, image, y, value)
            slope, bound = slope + self.A.adjoint(y), bound + of_g
            violation = certificates.row_violation(self.A.forward, x, image, z)
        inside = self._domain or Proximable(None, "g", x)
        bound += certificates.linearised_gap(
            inside, x, slope, value, natural_units(random_slope, x)
        )
        terms = lambda x: (self.phi.value(self.f(x).value), self.g.value(self.A.forward(x)))
        first = jnp.abs(state.warm_state.start.value)
        scale = state.warm_state.scales.size + state.warm_state.search.step * length(
            at_x.adjoint(w)
        )
        vanished = certificates.has_vanished(length(x), scale)
        sizes = certificates.term_sizes(terms, x, vanished * first, cancelled, self._domain)
        is_origin = state.warm_state.start.is_origin & (tree.largest(x) == 0) & (value == 0)
        bound = jnp.where(is_origin, 0, bound)
        return Certificate(value, bound, sizes, jnp.where(vanished, 0, violation))

    def for_unrolling(self) -> Self:
        return self._replace(bounded=True)

    def _shifted(self, x: Vector, dual: Vector, warm_state: NestedFistaState) -> list[Any]:
        """Each term, with the arguments at which its prox gives back its image at a solution."""
        images, alphas = (self.f(x).value, self.A.forward(x)), self._alphas(warm_state)
        parts = zip((self.phi, self.g), images, dual.tree, alphas, strict=True)
        return [(h, image + alpha * Vector(y), alpha) for h, image, y, alpha in parts]

    def _alphas(self, warm_state: NestedFistaState) -> list[Array]:
        return [warm_state.search.step * unit * unit for unit in warm_state.units]

    def splitting(self, warm_state: NestedFistaState) -> Splitting:
        steps = tuple(1 / alpha for alpha in self._alphas(warm_state))

        def forward(x: Vector, dual: Vector) -> tuple[Vector, Vector]:
            f, (of_phi, of_g) = self.f(x), map(Vector, dual.tree)
            images = Vector((f.value.tree, self.A.forward(x).tree))
            return f.adjoint(of_phi) + self.A.adjoint(of_g), -images

        def backward(v: Vector, w: Vector) -> tuple[Vector, Vector]:
            parts = zip((self.phi, self.g), w.tree, steps, strict=True)
            return v, Vector(tuple(conjugate_prox(h.prox, Vector(p), s).tree for h, p, s in parts))

        return Splitting(forward, backward, (warm_state.search.step, Vector(steps)))

    def lagrangian(self, fixed: Self, x: Vector, dual: Vector, warm_state: Any) -> Scalar:
        return sum(h.envelope(a, alpha) for h, a, alpha in self._shifted(x, dual, warm_state))


@spell_checked
def nested_fista(
    phi: Any,
    f: Any,
    g: Any,
    A: Any,
    x0: PyTree,
    *,
    step: Scalar | Backtracking | None = None,
    inner_max_iter: int = 50,
    inner_tol: Scalar = 1e-3,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise φ(f(x)) + g(Ax) by nested FISTA (Beck and Guttman-Beck, 2019).

    From FISTA's extrapolated point y, with the Jacobian J of f there and a step τ = 1/M, it takes

        z = argmin φ(f(y) + J(z − y)) + g(Az) + ‖z − y‖²/(2τ)

    by a warm-started `fdpg`, and keeps the better of z and the last iterate. With exact inner
    solves the objective's error falls as O(1/k²). `Solution.dual` is the pair of a subgradient of
    φ at f(x) and one of g at Ax.

    Args:
        phi: A finite convex `Function` with a prox, non-decreasing in each entry of f that is not
            affine. Otherwise the problem is not convex, and a converged point is a stationary one.
        f: A function that returns an array, each entry smooth and convex. Its Jacobian is never
            formed, unless it is supplied as `grad`, of shape `f(x).shape + x.shape`.
        g: A closed convex `Function` with a prox, a set, or None.
        A: A linear map, or None for the identity. With None, every iterate is in the domain of g.
        x0: The start: an array or a pytree of arrays.
        step: A fixed τ, or a `Backtracking`, which is the default.
        inner_max_iter: The most steps of each inner solve. It is fixed at compile time.
        inner_tol: The residual of each inner solve, relative to the length of z − y.
        max_iter, tol, history, progress, callback, state, diff, lanes: As in `fista`.

    Example:
        The smallest ball around three points:

        >>> points = jnp.array([[0.0, 0.0], [4.0, 2.0], [1.0, 1.0]])
        >>> squares = lambda x: jnp.sum((x[None] - points) ** 2, axis=1)
        >>> solution = fom.nested_fista(functions.max(), squares, None, None, jnp.zeros(2))
        >>> print(solution.x.round(5), solution.value.round(5))
        [2. 1.] 5.0
    """

    def build(x: Vector) -> NestedFista:
        dtype, linear = tree.real_dtype(x), Linear(A, "A", x)
        linearise = linearisation_oracle(f, "f", x)
        return NestedFista(
            Proximable(
                user.finite_function(phi, "phi", everywhere=True), "phi", linearise.zeros().value
            ),
            linearise,
            Proximable(g, "g", linear.forward.zeros()),
            linear,
            "none" if g is None else "prox" if A is None else "block",
            step_rule(step, dtype),
            checks.as_count(inner_max_iter, "inner_max_iter", 1),
            options.non_negative(inner_tol, "inner_tol", dtype),
            as_function(f, "f")._has("grad"),
        )

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
