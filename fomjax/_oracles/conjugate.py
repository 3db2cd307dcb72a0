"""The map p ↦ ∇f*(p) = argmin f(x) − ⟨p, x⟩: the user's own, or from f's prox or gradient."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, tree
from fomjax._base.node import Node
from fomjax._base.tree import Map, Scalar, Vector
from fomjax._oracles import user
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import Curvature, Quadratic, Smooth, smooth_term
from fomjax._oracles.user import convex_function
from fomjax._tracing.affine import is_affine
from fomjax._tracing.capture import Layout, Oracle, call_compiled
from fomjax._tracing.entrywise import keeps_entries_apart

MAX_MISSES = 10
"""A solve fails after so many inner solves that did not gain even one digit."""
PROX_STEPS = 3
"""Each gains half of the digits, and the first also finds the scale of x."""
LONGEST_STEP = 0.4
"""The first step's power of the largest float, which leaves room for its square."""


class Dual(NamedTuple):
    """A dual point y, with p = −A*y and x = ∇f*(p)."""

    y: Vector
    p: Vector
    x: Vector


def secant_curvature(start: Dual, end: Dual) -> Curvature:
    """How f* curves between two points. It is exact if ∇f* is affine."""
    curvature = tree.inner(end.x - start.x, end.p - start.p) / 2
    return Curvature(curvature, curvature, 0.0)


class InnerState(NamedTuple):
    """What one evaluation leaves for the next.

    Attributes:
        error: The relative residual of p ∈ ∂f(x) at the x that it gave.
        misses: How many inner solves got nowhere.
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

    def primal(self, point: Dual) -> Vector:
        """The x of a point. A loop need not carry an x that is never read."""
        return point.x

    def curvature(self, start: Dual, end: Dual) -> Curvature:
        by_gradients = secant_curvature(start, end)
        if self.affine:
            return by_gradients
        before, after = map(lax.stop_gradient(self).value, (start.x, end.x))
        bregman = before - after + tree.inner(end.p, end.x - start.x)  # f*(p) = ⟨p, x⟩ − f(x)
        return Curvature(bregman, by_gradients.secant, jnp.abs(before) + jnp.abs(after))

    def begin(self, x0: Vector) -> InnerState:
        return InnerState()

    def minimiser(self, p: Vector, guess: Vector, inner: InnerState) -> tuple[Vector, InnerState]:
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
        self.affine = is_affine(gradient.program, slice(None))

    def value(self, x: Vector) -> Array:
        return self._value(x)

    @property
    def extrapolates(self) -> bool:
        # An entrywise map costs less than to carry x.
        return self.affine and not keeps_entries_apart(self.gradient, slice(None))

    def primal(self, point: Dual) -> Vector:
        return point.x if self.extrapolates else self.gradient(point.p)

    def minimiser(self, p: Vector, guess: Vector, inner: InnerState) -> tuple[Vector, InnerState]:
        return self.gradient(p), inner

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

    def begin(self, x0: Vector) -> InnerState:
        return InnerState(warm_state=0.0)

    def minimiser(self, p: Vector, guess: Vector, inner: InnerState) -> tuple[Vector, InnerState]:
        p_norm = tree.norm(lax.stop_gradient(p))
        longest = float(jnp.finfo(p_norm.dtype).max) ** LONGEST_STEP

        def step(carry: tuple[Vector, InnerState]) -> tuple[tuple[Vector, InnerState], None]:
            x, size = carry[0], carry[1].warm_state  # the largest ‖x‖ so far
            # No longer than need be, since a prox written by Moreau's identity cancels αp.
            alpha = jnp.where(size > 0, size / p_norm / tree.epsilon(p) ** 0.5, longest)
            alpha = jnp.where(p_norm > 0, jnp.minimum(alpha, longest**2 / p_norm), longest)
            new = self.f.prox(x + alpha * p, alpha)
            step_norm, extent = map(tree.norm, lax.stop_gradient((new - x, new)))
            error = jnp.where(step_norm == 0, 0, step_norm / (alpha * p_norm + extent))
            return (new, carry[1]._replace(error=error, warm_state=jnp.maximum(size, extent))), None

        start = inner._replace(error=0 * p_norm, warm_state=inner.warm_state + 0 * p_norm)
        return control.scan(step, (guess, start), PROX_STEPS)[0]

    def parts(self, curvature: Scalar) -> tuple[Scalar, Map, Map]:
        return curvature, tree.zeros_like, lambda v: self.f.prox(v, curvature)


def direct_conjugate(f: Any, name: str, like: Vector) -> Conjugate | Smooth:
    """The most direct route to ∇f* that the oracles of f allow, or else f as a smooth term."""
    if f is None:
        raise TypeError(f"{name} must be strongly convex, got None: use adlpmm for such a model")
    f = convex_function(f, name)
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
    return smooth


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
