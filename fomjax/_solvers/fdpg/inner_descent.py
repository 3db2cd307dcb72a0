"""∇f*(p) = argmin f(x) − ⟨p, x⟩ by a warm-started FISTA, for an f that is merely smooth."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, tree
from fomjax._base.scalars import ROUNDING
from fomjax._base.tree import Map, Scalar, Vector
from fomjax._components.inner_solve import inner_solve
from fomjax._components.line_search import step_rule
from fomjax._engine.autodiff import linear_solve
from fomjax._engine.method import Report
from fomjax._engine.solution import Status
from fomjax._oracles.conjugate import Conjugate, InnerState, direct_conjugate
from fomjax._oracles.smooth import Smooth
from fomjax._solvers.fista.method import Fista

REDUCTION, MAX_TRIALS = 1e-4, 2_001
"""A descent ends when its residual has fallen by this factor, or after enough trials to do so at a
condition number of 1e4. The next starts from there, so the error keeps falling."""
PROGRESS = 10
"""One that ends without lowering its residual so many times counts as a miss."""


class _Tilt(NamedTuple):
    """x ↦ −⟨p, x⟩, as the second term of FISTA's model."""

    p: Vector
    is_convex: bool = True

    def value(self, x: Vector) -> Array:
        return -tree.inner(self.p, x)

    def prox(self, x: Vector, alpha: Scalar) -> Vector:
        return x + alpha * self.p


class _Descent(NamedTuple):
    iterate: Any
    first_residual: Array
    residual: Array


class ByDescent(Conjugate):
    """Its warm state is FISTA's search and scales."""

    _static: ClassVar = ("affine", "differentiable")

    def __init__(self, f: Smooth, dtype: Any) -> None:
        self.f, self.rule = f, step_rule(None, dtype)
        self.affine, self.differentiable = f.is_quadratic, False

    def value(self, x: Vector) -> Array:
        return self.f.value(self.f.at(x))

    def _fista(self, p: Vector) -> Fista:
        return Fista(self.f, _Tilt(p), self.rule, restart=True, monotone=False)

    def begin(self, x0: Vector) -> InnerState:
        fixed, x0 = lax.stop_gradient((self, x0))
        start = fixed._fista(tree.zeros_like(x0)).cold_start(x0)
        return InnerState(warm_state=(start.search, start.residual.scales))

    def minimiser(self, p: Vector, guess: Vector, inner: InnerState) -> tuple[Vector, InnerState]:
        fixed, start = lax.stop_gradient((self, (p, guess, inner)))
        x, inner = fixed._descend(*start)
        if self.differentiable:
            # A warm start that needs no steps would lose the derivative, so it comes from ∇f = p.
            search, _ = inner.warm_state
            condition = lambda x: x - self.improve(p, x, search.step)
            x = lax.custom_root(condition, x, lambda _, root: root, linear_solve.solve_symmetric)
        return x, inner

    def _descend(self, p: Vector, guess: Vector, inner: InnerState) -> tuple[Vector, InnerState]:
        fista, (search, scales) = self._fista(p), inner.warm_state

        def trial(old: _Descent) -> tuple[_Descent, Report, Array]:
            iterate, report = fista.step(old.iterate)
            residual = jnp.where(report.accepted, report.residual, old.residual)
            first = jnp.where(old.first_residual < jnp.inf, old.first_residual, residual)
            goal = jnp.maximum(REDUCTION * first, ROUNDING * report.rounding_error)
            return _Descent(iterate, first, residual), report, ~(residual > goal)

        fresh = fista.cold_start(guess)
        scales = fresh.residual.scales.at_least(value=scales.value)._replace(primal=scales.primal)
        search = self.rule.start(search.step, search)
        start = fresh._replace(search=search, residual=fresh.residual._replace(scales=scales))
        unknown = jnp.full((), jnp.inf, tree.real_dtype(p))
        end = inner_solve(trial, _Descent(start, unknown, unknown), MAX_TRIALS, MAX_TRIALS)
        iterate, first, residual = end.state
        slow = (end.status == int(Status.MAX_ITER)) & ~(residual < first / PROGRESS)
        misses = inner.misses + (slow | (end.status == int(Status.LINE_SEARCH_FAILED)))
        x = checks.nan_unless(end.status != int(Status.NON_FINITE), iterate.point.x)
        return x, InnerState(residual, misses, (iterate.search, iterate.residual.scales))

    def parts(self, curvature: Scalar) -> tuple[Scalar, Map, Map]:
        return curvature, lambda x: self.f.gradient(self.f.at(x))[0], lambda v: v

    def for_unrolling(self) -> Self:
        return self._replace(differentiable=True)


def conjugate_term(f: Any, name: str, like: Vector) -> Conjugate:
    found = direct_conjugate(f, name, like)
    return found if isinstance(found, Conjugate) else ByDescent(found, tree.real_dtype(like))
