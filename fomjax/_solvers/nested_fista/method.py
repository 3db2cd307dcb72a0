"""Nested FISTA (Beck and Guttman-Beck, 2019). With the Jacobian J of f at y, and a step τ = 1/M,

    z = argmin φ(f(y) + J(z − y)) + g(Az) + ‖z − y‖²/(2τ),   x⁺ = the better of x and z,
    t⁺ = (1 + √(1 + 4t²))/2,   y⁺ = x⁺ + (t/t⁺)(z − x⁺) + ((t − 1)/t⁺)(x⁺ − x).

`restart` drops the momentum when it points uphill or z is worse (O'Donoghue and Candès, 2015).
"""

from __future__ import annotations

import math
import operator
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Scalar, Vector
from fomjax._components import resuming
from fomjax._components.line_search import Search, StepRule, Trial, step_rule
from fomjax._components.momentum import Momentum, extrapolate, unless_undefined
from fomjax._components.scaling import natural_scales
from fomjax._components.stopping import certificates, gap
from fomjax._components.stopping.origin import Start, has_vanished, to_origin
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, Report, Result, Snapshot, Splitting
from fomjax._engine.solution import Status
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import Curvature
from fomjax._solvers.nested_fista import residual
from fomjax._solvers.nested_fista.subproblem import Block, Subproblem, WarmStart, block
from fomjax._tracing.capture import Oracle


class NestedFistaState(NamedTuple):
    """The loop's state, and what a later solve needs.

    Attributes:
        duals, scales: Those of φ and of g.
        value, distance: F(x), and the distance from Ax to the domain of g.
        inner_steps: Those of the last inner solve.
    """

    x: Vector
    x_prev: Vector
    momentum: Momentum
    search: Search
    warm: WarmStart
    kept: residual.State
    duals: tuple[Vector, ...]
    scales: tuple[Array, ...]
    start: Start
    value: Array
    distance: Array
    inner_steps: Scalar = 0
    last_residual: Scalar = math.inf

    @property
    def prox_steps(self) -> list[Array]:
        """Those of φ and g that go with the step τ."""
        return [self.search.step * scale * scale for scale in self.scales]


class NestedFista(Method):
    """The method.

    Attributes:
        g_role: "block" if g has a block of the inner dual, "prox" if A is the identity and z
            comes from the prox of g, and "none" if there is no g.
        supplied: Whether the Jacobian is the user's, and so may disagree with the values.
    """

    name: ClassVar = "nested_fista"
    _static: ClassVar = ("g_role", "restart", "inner_max_iter", "supplied", "unrolled")

    def __init__(
        self,
        phi: Proximable,
        f: Oracle,
        g: Proximable,
        A: Linear,
        rule: StepRule,
        *,
        g_role: str,
        supplied: bool,
        restart: bool,
        inner_max_iter: int,
        inner_tol: Scalar,
    ) -> None:
        self.phi, self.f, self.g, self.A, self.g_role, self.rule = phi, f, g, A, g_role, rule
        self.inner_max_iter, self.inner_tol, self.supplied = inner_max_iter, inner_tol, supplied
        self.inner_rule = step_rule(None, inner_tol.dtype)
        self.restart, self.unrolled = restart, False

    def step(self, state: NestedFistaState) -> tuple[NestedFistaState, Report]:
        x, tau, has_momentum = state.x, state.search.step, state.momentum.numerator != 0
        t, beta = state.momentum.coefficients(tau)
        y = extrapolate(x, state.x_prev, beta)
        blocks = self._blocks(y)
        z, answer, duals, splits = self._subproblem(blocks, y, tau, state.warm)
        scales = answer.scales + state.scales[len(answer.scales) :]

        trial, uphill, terms, measured = self._measure(state, blocks, y, z, duals, splits)
        defined = tree.all_finite(blocks[0].offset) & (answer.status != int(Status.NON_FINITE))
        result = self.rule.accept(state.search, trial, self.supplied)
        accepted, status, search = unless_undefined(result, state.search, defined, has_momentum)

        z = to_origin(measured.vanishes, z)
        value, distance = self._objective(z, duals, scales, tau)
        # An infeasible point's value may lie below the optimum, so it carries an exact penalty.
        penalty = 2 * terms.dual_norm[1] * (state.distance - distance)
        worse = value > state.value + penalty + measured.value_rounding
        # Without momentum only an inexact inner solve makes z worse, and the next will be better.
        worse &= has_momentum | (self.rule.descends & (state.distance == 0))
        if self.rule.descends:
            limit = residual.largest_factor(measured.state, terms, trial, tau, answer.error, worse)
            limited = jnp.where(defined, jnp.minimum(search.step, limit * tau), tau)
            search = search._replace(step=limited)

        new = state._replace(search=search, warm=answer.warm, kept=measured.state)
        new = new._replace(duals=duals, scales=scales, inner_steps=answer.steps)
        momentum = Momentum.after_move(t, tau).reset(self.restart & uphill)
        moved = new._replace(x=z, x_prev=x, momentum=momentum, value=value, distance=distance)
        passed = new._replace(x_prev=z, momentum=Momentum.after_pass(t, tau).reset(self.restart))
        new = tree.where(worse, passed, moved)
        fresh = jnp.where(answer.error < jnp.inf, measured.value, jnp.inf)
        new = new._replace(last_residual=jnp.where(worse, state.last_residual, fresh))
        retry = state._replace(search=search, momentum=state.momentum.reset(~defined))
        rounding = measured.rounding_error
        report = Report(new.value, new.last_residual, rounding, tau, accepted, status)
        return tree.where(accepted, new, retry), report

    @property
    def _domain(self) -> Proximable | None:
        """g, if every iterate comes from its prox."""
        return self.g if self.g_role == "prox" else None

    def _blocks(self, y: Vector) -> list[Block]:
        A = self.A
        return [block(self.phi, *self.f(y)), block(self.g, A.forward(y), A.forward, A.adjoint)]

    def _subproblem(self, blocks: list[Block], y: Vector, tau: Array, warm: WarmStart) -> Any:
        """z, how its solve ended, and the duals and splits of φ and g."""
        problem = Subproblem(blocks[: len(warm.duals)], self._domain, y, tau, warm)
        answer = problem.solve(self.inner_rule, self.inner_max_iter, self.inner_tol, self.unrolled)
        ahead, duals, splits = y + tau * answer.direction, answer.warm.duals, answer.splits
        if self.g_role == "block":
            return ahead, answer, duals, splits
        z = ahead if self._domain is None else self.g.prox(ahead, tau)
        g_dual = tree.zeros_like(blocks[1].offset) if self._domain is None else (ahead - z) / tau
        return z, answer, (*duals, g_dual), (*splits, self.A.forward(z))

    def _objective(self, x: Vector, duals: Any, scales: Any, tau: Array) -> tuple[Array, Array]:
        """F(x), and the distance from Ax to the domain of g."""
        at_x = self.g, self.A.forward(x), duals[1], 1 / (tau * scales[1]) / scales[1]
        return self.phi.value(self.f(x).value) + gap.reported_value(*at_x), gap.infeasibility(*at_x)

    def _measure(self, state: NestedFistaState, blocks: list[Block], *step: Any) -> Any:
        """The step as the line search sees it, whether to restart, and how good z is."""
        fixed, blocks, state = lax.stop_gradient((self, blocks, state))
        y, z, duals, splits = lax.stop_gradient(step)
        at_y, at_z, d, w, tau = blocks[0], fixed.f(z), z - y, duals[0], state.search.step
        terms = residual.Terms.at(blocks, (at_z.value, fixed.A.forward(z)), splits, duals)
        change = at_z.adjoint(w) - at_y.adjoint(w)
        true, model = fixed.phi.value(at_z.value), fixed.phi.value(at_y.offset + at_y.forward(d))
        magnitude = jnp.abs(true) + jnp.abs(model) + jnp.sum(terms.cancelling)
        curvature = Curvature(true - model, tree.inner(change, d) / 2, magnitude)
        trial = Trial(curvature, tree.fast_norm(d), tree.fast_norm(z), tau * terms.grad_norm)
        uphill = tree.inner(d / first_usable(trial.step_norm, 1), z - state.x) < 0
        change_norm = tree.fast_norm(change)
        measured = residual.measure(state.kept, state.start, terms, trial, change_norm, tau)
        return trial, uphill, terms, measured

    def _cold_start(self, x0: Vector) -> NestedFistaState:
        fixed, x = lax.stop_gradient((self, x0))
        of_phi, of_g = blocks = fixed._blocks(x)
        duals, kept, step = residual.estimate_scales(blocks, x)
        start = Start.at(x, fixed.phi.value(of_phi.offset), fixed.g, of_g.offset)
        search, inner = self.rule.start(step), self.inner_rule.start(jnp.ones_like(step))
        parts = duals if self.g_role == "block" else duals[:1]
        warm = WarmStart(parts, parts, Momentum.none(inner.step), inner)
        scales = tuple(first_usable(b.row_norm, 1) for b in blocks)
        value, distance = self._objective(x0, duals, scales, search.step)
        return NestedFistaState(
            x0,
            x0,
            Momentum.none(search.step),
            search,
            warm,
            kept,
            duals,
            scales,
            start,
            value,
            distance,
        )

    def init(self, x0: Vector, warm_state: NestedFistaState | None) -> NestedFistaState:
        if warm_state is None:
            return self._cold_start(x0)
        fixed, old = lax.stop_gradient((self, warm_state))

        def penalised(x: Vector) -> Array:
            value, distance = fixed._objective(x, old.duals, old.scales, old.search.step)
            return value + jnp.where(distance > 0, 2 * tree.fast_norm(old.duals[1]) * distance, 0)

        x, is_warm, _ = resuming.choose_point(penalised, self._domain, x0, warm_state.x, old.value)
        new = self._cold_start(x)
        ends = [(state.value, state.distance) for state in (new, old)]
        same = is_warm & resuming.unchanged(*ends, loosely=True)
        # The duals are judged by their effect on x, since a set has no slope of its own.
        effect = lambda duals: sum(map(operator.mul, new.scales, map(tree.fast_norm, duals)))
        keeps = is_warm & (same | resuming.is_in_scale(effect(old.duals), effect(new.duals)))
        resumed = warm_state._replace(
            search=resuming.choose_search(self.rule, new.search, warm_state.search, is_warm, same),
            kept=tree.where(same, old.kept, new.kept),
            start=tree.where(same, old.start, new.start),
            value=new.value,
            distance=new.distance,
            last_residual=new.last_residual,
        )
        return tree.where(keeps, resumed, new)

    def result(self, state: NestedFistaState) -> Result:
        dual = Vector(tuple(part.tree for part in state.duals))
        return Result(state.x, state.value, state, dual, state.distance)

    def split(self, x: Vector, dual: Vector, warm_state: NestedFistaState) -> Vector:
        (_, y), (_, alpha) = dual.tree, lax.stop_gradient(warm_state.prox_steps)
        return self.g.prox(self.A.forward(x) + alpha * Vector(y), alpha)

    def snapshot(self, state: NestedFistaState) -> Snapshot:
        """Its figures are the "inner_step" and the "inner_steps" of the last inner solve."""
        figures = {"inner_step": state.warm.search.step, "inner_steps": state.inner_steps}
        return super().snapshot(state)._replace(figures=figures)

    def certificate(self, state: NestedFistaState) -> Certificate:
        x, (w, y), value = state.x, state.duals, state.value
        at_x, image, has_block = self.f(x), self.A.forward(x), self.g_role == "block"
        slope = of_phi = at_x.adjoint(w)
        bound, violation = certificates.linearised_gap(self.phi, at_x.value, -w, value), 0 * value
        if has_block:
            of_g, z = certificates.split_gap(self.g, image, y, value)
            slope, bound = slope + self.A.adjoint(y), bound + of_g
            violation = certificates.row_violation(self.A.forward, x, image, z)

        def random_slope(seed: Array) -> Vector:
            draw = lambda adjoint, dual: adjoint(noise_like(dual, seed)) * tree.fast_norm(dual)
            of_f = draw(self.f(certificates.nearby(x, seed)).adjoint, w)
            return of_f + draw(self.A.adjoint, y) if has_block else of_f

        inside = self._domain or Proximable(None, "g", x)
        columns = natural_scales(random_slope, x)
        bound += certificates.linearised_gap(inside, x, slope, value, columns)
        is_origin = state.start.is_origin & (tree.largest(x) == 0) & (value == 0)
        length = state.kept.scales.primal + state.search.step * tree.fast_norm(of_phi)
        return certificates.certificate(
            value,
            jnp.where(is_origin, 0, bound),
            x,
            lambda x: (self.phi.value(self.f(x).value), self.g.value(self.A.forward(x))),
            [(at_x.value, w), (x, of_phi)],
            domain=self._domain,
            vanished=has_vanished(tree.fast_norm(x), length),
            value_scale=jnp.abs(state.start.value),
            violation=violation,
        )

    def for_unrolling(self) -> Self:
        return self._replace(unrolled=True)

    def splitting(self, warm_state: NestedFistaState) -> Splitting:
        steps = tuple(1 / alpha for alpha in warm_state.prox_steps)

        def forward(x: Vector, dual: Vector) -> tuple[Vector, Vector]:
            f, (of_phi, of_g) = self.f(x), map(Vector, dual.tree)
            images = Vector((f.value.tree, self.A.forward(x).tree))
            return f.adjoint(of_phi) + self.A.adjoint(of_g), -images

        def backward(v: Vector, w: Vector) -> tuple[Vector, Vector]:
            parts = zip((self.phi, self.g), w.tree, steps, strict=True)
            return v, Vector(tuple(h.conjugate_prox(Vector(p), s).tree for h, p, s in parts))

        return Splitting(forward, backward, (warm_state.search.step, Vector(steps)))

    def lagrangian(
        self, fixed: Self, x: Vector, dual: Vector, warm_state: NestedFistaState
    ) -> Scalar:
        images = self.f(x).value, self.A.forward(x)
        parts = zip((self.phi, self.g), images, dual.tree, warm_state.prox_steps, strict=True)
        return sum(h.envelope(image + alpha * Vector(y), alpha) for h, image, y, alpha in parts)
