"""The map p ↦ ∇f*(p) = argmin f(x) − ⟨p, x⟩: the user's own, or from f's prox or gradient."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, tree
from fomjax._base.node import Node
from fomjax._base.tree import Map, Scalar, Vector
from fomjax._components.line_search import step_rule
from fomjax._engine.autodiff import linear_solve
from fomjax._engine.method import RUNNING
from fomjax._engine.solution import Status
from fomjax._oracles import user
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import Bend, Quadratic, Smooth, smooth_term
from fomjax._solvers.fista.method import Fista
from fomjax._terms.function import as_function
from fomjax._tracing.capture import Layout, Oracle, call_compiled
from fomjax._tracing.entrywise import keeps_entries_apart

# A descent ends when its residual has fallen by REDUCTION, or after MAX_TRIALS. The solve fails
# after MAX_MISSES descents that did not gain even one digit.
REDUCTION = 1e-4
MAX_TRIALS = 2_000
MAX_MISSES = 10


class Dual(NamedTuple):
    """A dual point y, with p = −A*y and x = ∇f*(p)."""

    y: Vector
    p: Vector
    x: Vector


def bend_by_slopes(start: Dual, end: Dual) -> Bend:
    """How f* curves between two points. It is exact if ∇f* is affine."""
    bend = tree.inner(end.x - start.x, end.p - start.p) / 2
    return Bend(bend, bend, 0.0)


class Effort(NamedTuple):
    """What one evaluation leaves for the next.

    Attributes:
        error: The relative residual of p ∈ ∂f(x) at the x that it gave.
        misses: How many descents of this solve got nowhere.
        warm_state: Whatever else the route to ∇f* keeps.
    """

    error: Scalar = 0.0
    misses: Scalar = 0
    warm_state: Any = None

    @property
    def failed(self) -> Scalar:
        return self.misses >= MAX_MISSES


class Conjugate(Node):
    """A strongly convex f, seen through ∇f*.

    Attributes:
        affine: Whether ∇f* is affine.
    """

    _static: ClassVar[tuple[str, ...]] = ("affine",)
    affine: bool

    def value(self, x: Vector) -> Array:
        """f(x)."""
        raise NotImplementedError

    @property
    def extrapolates(self) -> bool:
        """Whether to extrapolate x along with p, rather than to evaluate ∇f* again."""
        return self.affine

    def recall(self, point: Dual) -> Vector:
        """The x of a point. A loop need not carry an x that is never read."""
        return point.x

    def bend(self, start: Dual, end: Dual) -> Bend:
        slopes = bend_by_slopes(start, end)
        if self.affine:
            return slopes
        before, after = map(lax.stop_gradient(self).value, (start.x, end.x))
        by_values = before - after + tree.inner(end.p, end.x - start.x)  # f*(p) = ⟨p, x⟩ − f(x)
        return Bend(by_values, slopes.by_slopes, jnp.abs(before) + jnp.abs(after))

    def begin(self, x0: Vector) -> Effort:
        return Effort()

    def minimiser(self, p: Vector, guess: Vector, effort: Effort) -> tuple[Vector, Effort]:
        """∇f*(p)."""
        raise NotImplementedError

    def parts(self, curvature: Scalar) -> tuple[Scalar, Map, Map]:
        """f as a sum of two terms: a step, the gradient of one, and the prox of the other.

        `curvature` is roughly that of f*.
        """
        raise NotImplementedError

    def improve(self, p: Vector, x: Vector, curvature: Scalar) -> Vector:
        """A smooth map of x whose fixed point is ∇f*(p)."""
        t, gradient, prox = self.parts(curvature)
        return prox(x - t * (gradient(x) - p))

    def for_unrolling(self) -> Self:
        return self


class Given(Conjugate):
    """An f with a `grad_conj`."""

    def __init__(self, value: Oracle, gradient: Oracle) -> None:
        self._value, self.gradient = value, gradient
        self.affine = gradient.program.is_affine(slice(None))

    def value(self, x: Vector) -> Array:
        return self._value(x)

    @property
    def extrapolates(self) -> bool:
        # An entrywise map costs less than to carry x.
        return self.affine and not keeps_entries_apart(self.gradient, slice(None))

    def recall(self, point: Dual) -> Vector:
        return point.x if self.extrapolates else self.gradient(point.p)

    def minimiser(self, p: Vector, guess: Vector, effort: Effort) -> tuple[Vector, Effort]:
        return self.gradient(p), effort

    def parts(self, curvature: Scalar) -> tuple[Scalar, Map, Map]:
        return curvature, lambda x: x / curvature, lambda v: self.gradient(v / curvature)

    def improve(self, p: Vector, x: Vector, curvature: Scalar) -> Vector:
        return self.gradient(p)


class ByProx(Conjugate):
    """An f with a prox. The map x ↦ prox_{αf}(x + αp) contracts by 1/(1 + ασ), so α is huge."""

    def __init__(self, f: Proximable) -> None:
        self.f, self.affine = f, False

    def value(self, x: Vector) -> Array:
        return self.f.value(x)

    def begin(self, x0: Vector) -> Effort:
        return Effort(warm_state=0.0)

    def minimiser(self, p: Vector, guess: Vector, effort: Effort) -> tuple[Vector, Effort]:
        slope = tree.norm(lax.stop_gradient(p))
        longest = float(jnp.finfo(slope.dtype).max) ** 0.4

        def step(carry: tuple[Vector, Effort]) -> tuple[tuple[Vector, Effort], None]:
            x, size = carry[0], carry[1].warm_state  # the largest ‖x‖ so far
            # No longer than need be, since a prox written by Moreau's identity cancels αp.
            alpha = jnp.where(size > 0, size / slope / tree.epsilon(p) ** 0.5, longest)
            alpha = jnp.where(slope > 0, jnp.minimum(alpha, longest**2 / slope), longest)
            new = self.f.prox(x + alpha * p, alpha)
            move, extent = map(tree.norm, lax.stop_gradient((new - x, new)))
            error = jnp.where(move == 0, 0, move / (alpha * slope + extent))
            return (new, carry[1]._replace(error=error, warm_state=jnp.maximum(size, extent))), None

        start = effort._replace(error=0 * slope, warm_state=effort.warm_state + 0 * slope)
        return control.scan(step, (guess, start), 3)[0]

    def parts(self, curvature: Scalar) -> tuple[Scalar, Map, Map]:
        return curvature, tree.zeros_like, lambda v: self.f.prox(v, curvature)


class _Tilt(NamedTuple):
    """x ↦ −⟨p, x⟩, as the second term of FISTA's model."""

    p: Vector

    def value(self, x: Vector) -> Array:
        return -tree.inner(self.p, x)

    def prox(self, x: Vector, alpha: Scalar) -> Vector:
        return x + alpha * self.p


class _Descent(NamedTuple):
    """FISTA's state, with its first and latest residuals. `status` is CONVERGED once done."""

    state: Any
    first: Array
    residual: Array
    trials: Array
    status: Array


def _without_vectors(warm_state: Any) -> Any:
    return warm_state._replace(x=None, other=None, metric=None, value=None)


class ByDescent(Conjugate):
    """A smooth f. FISTA minimises f − ⟨p, ·⟩."""

    _static: ClassVar = ("affine", "differentiable")

    def __init__(self, f: Smooth, dtype: Any) -> None:
        self.f, self.rule = f, step_rule(None, dtype)
        self.affine, self.differentiable = f.is_quadratic, False

    def value(self, x: Vector) -> Array:
        return self.f.value(self.f.at(x))

    def _solver(self, p: Vector) -> Fista:
        tilt: Any = _Tilt(p)
        return Fista(self.f, tilt, self.rule, restart=True, monotone=False)

    def begin(self, x0: Vector) -> Effort:
        solver = lax.stop_gradient(self._solver(tree.zeros_like(x0)))
        warm_state = solver.result(solver.init(lax.stop_gradient(x0), None)).warm_state
        return Effort(warm_state=_without_vectors(warm_state))

    def minimiser(self, p: Vector, guess: Vector, effort: Effort) -> tuple[Vector, Effort]:
        fixed, start = lax.stop_gradient((self, (p, guess, effort)))
        x, effort = fixed._descend(*start)
        if self.differentiable:
            # A warm start that needs no steps would lose the derivative, so it comes from ∇f = p.
            t = effort.warm_state.search.step
            condition = lambda x: x - self.improve(p, x, t)
            x = lax.custom_root(condition, x, lambda _, root: root, linear_solve.solve_symmetric)
        return x, effort

    def _descend(self, p: Vector, guess: Vector, effort: Effort) -> tuple[Vector, Effort]:
        solver = self._solver(p)

        def trial(old: _Descent) -> _Descent:
            state, report = solver.step(old.state)
            residual = jnp.where(report.accepted, report.residual, old.residual)
            first = jnp.where(old.first < jnp.inf, old.first, residual)
            done = report.accepted & ~(
                residual > jnp.maximum(REDUCTION * first, 4 * report.rounding_error)
            )
            status = jnp.where(old.trials < MAX_TRIALS, RUNNING, int(Status.MAX_ITER))
            status = jnp.where(done, int(Status.CONVERGED), status)
            status = jnp.where(report.status == RUNNING, status, report.status)
            return tree.cast_like(_Descent(state, first, residual, old.trials + 1, status), old)

        momentum = effort.warm_state.momentum.reset(True)
        state = solver.carry_on(effort.warm_state._replace(x=guess, other=guess, momentum=momentum))
        unknown = jnp.full((), jnp.inf, tree.real_dtype(p))
        start = _Descent(state, unknown, unknown, jnp.int32(0), jnp.int32(RUNNING))
        end = control.while_loop(lambda descent: descent.status == RUNNING, trial, start)
        warm_state = solver.result(end.state).warm_state
        slow = (end.status == int(Status.MAX_ITER)) & ~(end.residual < end.first / 10)
        misses = effort.misses + (slow | (end.status == int(Status.LINE_SEARCH_FAILED)))
        x = checks.nan_unless(end.status != int(Status.NON_FINITE), warm_state.x)
        return x, Effort(end.residual, misses, _without_vectors(warm_state))

    def parts(self, curvature: Scalar) -> tuple[Scalar, Map, Map]:
        return curvature, lambda x: self.f.gradient(self.f.at(x))[0], lambda v: v

    def for_unrolling(self) -> Self:
        return self._replace(differentiable=True)


def conjugate_term(f: Any, name: str, like: Vector) -> Conjugate:
    """The most direct route to ∇f* that the oracles of f allow."""
    if f is None:
        raise TypeError(f"{name} must be strongly convex, got None: use adlpmm for such a model")
    f = as_function(f, name)
    if f._has("grad_conj"):
        label = f"the grad_conj of {name}"
        gradient = lambda p: user.same_space(f._grad_conj(p.tree), label, p)
        return Given(user.value_oracle(f, name, like), user.capture(label, gradient, like))
    if f._has("prox"):
        return ByProx(Proximable(f, name, like))
    smooth = smooth_term(f, name, like)
    is_real = not any(map(jnp.iscomplexobj, jax.tree.leaves(like)))
    if is_real and type(smooth) is Quadratic and keeps_entries_apart(smooth.both, slice(1, None)):
        return Given(user.value_oracle(f, name, like), _inverse_of_diagonal(smooth.both, name))
    return ByDescent(smooth, tree.real_dtype(like))


def _inverse_of_diagonal(both: Oracle, name: str) -> Oracle:
    """p ↦ the x with ∇f(x) = p, for a sum of parabolas. It is NaN unless each opens upward."""
    if checks.is_concrete(both) and not control.is_manual():
        with jax.core.eval_context():
            if call_compiled(_has_flat_entry, both):
                raise ValueError(
                    f"{name} must be strongly convex, but does not curve upward in every entry of "
                    "x: use sfista or adlpmm for such a model"
                )

    def inverse(p: Vector) -> Vector:
        offset, curvature = _diagonal(both)
        return jax.tree.map(lambda v, c: v / jnp.where(c > 0, c, jnp.nan), p - offset, curvature)

    return Oracle(inverse, both.zeros()[1])


def _diagonal(both: Oracle) -> tuple[Vector, Vector]:
    """∇f(0), and the second derivative in each entry."""
    zero = both.zeros()[1]
    return jax.jvp(lambda x: both(x)[1], (zero,), (jax.tree.map(jnp.ones_like, zero),))


def _has_flat_entry(layout: Layout, leaves: list[Any]) -> Array:
    curvature = _diagonal(layout.unpack(leaves))[1]
    return tree.total(jax.tree.map(lambda c: c <= 0, curvature)) > 0
