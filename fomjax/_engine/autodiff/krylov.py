"""Matrix-free iterations for a linear system.

Lineax is not used, as it has no MINRES, and its solvers cannot be resumed or share a pool of lanes.
On total variation of 3,000 points its BiCGStab broke down, its LSMR was 60% off after 20,000 steps,
and its GMRES took over ten times as long.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import control, tree
from fomjax._base.scalars import divide
from fomjax._base.tree import Map, PyTree, Scalar, Vector
from fomjax._engine.autodiff.fixed_point import SymmetricForm
from fomjax._engine.batching import schedule
from fomjax._engine.loop import Problem
from fomjax._engine.method import RUNNING, Method, PrecomputedVariant, Report, Result
from fomjax._engine.options import Lanes, Options
from fomjax._engine.solution import Status
from fomjax._tracing.capture import call_compiled

NO_LIMIT = 2**31 - 1
ASYMMETRY = 0.25
"""Lanczos vectors that should be orthogonal are so to this power of ε, unless W is unsymmetric."""
EASY_SOLVE = 30
"""The steps of MINRES on a well-conditioned lasso, against which forming a matrix must pay."""


def lengths(*vectors: PyTree) -> list[Array]:
    """The norms of vectors of one shape, whose squares are in range, in one pass."""
    return [*map(jnp.sqrt, tree.inner_products(*((v, v) for v in vectors)))]


def length(v: PyTree) -> Array:
    return lengths(v)[0]


class Lanczos(NamedTuple):
    """The state of MINRES (Paige and Saunders, 1975) for Wu = b.

    Attributes:
        v, v_old: The last two Lanczos vectors.
        d, d_old: The last two search directions. W maps all of them to orthonormal vectors.
        packed: The `scalars`, as one array, which compiles faster.
    """

    u: Vector
    v: Vector
    v_old: Vector
    d: Vector
    d_old: Vector
    packed: Array

    @classmethod
    def start(cls, b: Vector) -> Lanczos:
        size, none = length(b), tree.zeros_like(b)
        packed = jnp.stack([jnp.full_like(size, number) for number in _Scalars(eta=size)])
        return cls(u=none, v=b * divide(1, size), v_old=none, d=none, d_old=none, packed=packed)

    @property
    def scalars(self) -> _Scalars:
        return _Scalars(*self.packed)

    @property
    def residual(self) -> Array:
        """‖b − Wu‖, but for rounding."""
        return jnp.abs(self.scalars.eta)

    @property
    def broken(self) -> Array:
        """Whether W has shown itself to be unsymmetric, or singular to working precision."""
        return jnp.isnan(self.scalars.norm)

    @property
    def inverse_norm(self) -> Array:
        """A bound on ‖W⁻¹‖ within the Krylov space."""
        return jnp.sqrt(self.scalars.d_squares + length(self.d) ** 2)


class _Scalars(NamedTuple):
    """The scalars of MINRES.

    Attributes:
        eta: The residual's length, with a sign.
        beta: The entry of the tridiagonal matrix that couples v and v_old.
        cos, sin, cos_old, sin_old: The last two Givens rotations.
        norm: An estimate of ‖W‖, or NaN once the recurrence is broken.
        d_squares: Σ‖d‖² before the last d.
    """

    eta: Scalar
    beta: Scalar = 0
    cos: Scalar = 1
    sin: Scalar = 0
    cos_old: Scalar = 1
    sin_old: Scalar = 0
    norm: Scalar = 0
    d_squares: Scalar = 0


class _Minres(Method):
    """A method like any other, so that a batch of systems shares a pool of lanes."""

    name: ClassVar = "MINRES"

    def __init__(self, W: SymmetricForm, start: Lanczos, target: Array, limit: Array) -> None:
        self.W, self.start, self.target, self.limit = W, start, target, limit

    def init(self, x0: Vector, warm_state: None) -> tuple[Lanczos, Array]:
        return self.start, self.limit

    def step(self, state: tuple[Lanczos, Array]) -> tuple[tuple[Lanczos, Array], Report]:
        old, steps_left = state
        k, eps = old.scalars, tree.epsilon(old.packed)
        p = self.W(old.v) - old.v_old * k.beta
        alpha, skew, square = tree.inner_products((p, old.v), (p, old.v_old), (old.d, old.d))
        p -= old.v * alpha
        beta = length(p)

        # The new column of the tridiagonal matrix, after the two earlier rotations and its own.
        far, near = k.sin_old * k.beta, k.sin * alpha + k.cos * k.cos_old * k.beta
        diagonal = k.cos * alpha - k.sin * k.cos_old * k.beta
        pivot = jnp.sqrt(diagonal * diagonal + beta * beta)
        norm, d_squares = jnp.maximum(k.norm, jnp.abs(alpha) + beta), k.d_squares + square
        sound = (jnp.abs(skew) <= eps**ASYMMETRY * norm) & (pivot > eps * norm)
        sound &= d_squares * (eps * norm) ** 2 < 1
        over_pivot = jnp.where(sound, 1 / pivot, 0)
        cos, sin = diagonal * over_pivot, jnp.where(sound, beta * over_pivot, 1)

        d, eta = (old.v - old.d * near - old.d_old * far) * over_pivot, -sin * k.eta
        norm = jnp.where(sound, norm, jnp.nan)
        packed = jnp.stack(_Scalars(eta, beta, cos, sin, k.cos, k.sin, norm, d_squares))
        new = Lanczos(old.u + d * (cos * k.eta), p * divide(1, beta), old.v, d, old.d, packed)
        goes_on = sound & (jnp.abs(eta) > self.target) & (steps_left > 1)
        status = jnp.where(goes_on, RUNNING, int(Status.CONVERGED))
        return (new, steps_left - 1), Report(0.0, 1.0, 0.0, 1.0, True, status)

    def result(self, state: tuple[Lanczos, Array]) -> Result:
        lanczos, _ = state
        return Result(Vector(()), 0.0, lanczos)

    def precomputed_variant(self) -> PrecomputedVariant | None:
        if (found := self.W.with_matrix(self.start.u)) is None:
            return None
        W, matrix, saving = found
        # Forming it costs about len/2 steps. It is less accurate, so a lone instance goes without.
        break_even = 1 + len(matrix) / 2 / (EASY_SOLVE * saving)
        return PrecomputedVariant(self._replace(W=W), matrix, break_even)


def minres(
    W: SymmetricForm, start: Lanczos, target: Array, limit: Scalar, lanes: Lanes
) -> tuple[Lanczos, Array]:
    """Carry on until the residual is within `target`, for 1 to `limit` steps. Also gives how many.

    W may be indefinite, or singular with b in its range.
    """
    method = _Minres(W, start, target, jnp.asarray(limit, jnp.int32))
    x0 = control.vary(start.u, control.varying_axes(method))
    options = Options(max_iter=NO_LIMIT, diff="none", lanes=lanes)
    never = jnp.zeros((), target.dtype)  # the method ends itself
    solution = call_compiled(schedule.run, Problem(method, x0, None, never, options))
    return solution.state, solution.iterations


class Bidiagonal(NamedTuple):
    """The state of LSQR.

    Attributes:
        residual: ‖b − M·solution‖, but for rounding.
        norm: An estimate of ‖M‖.
        inverse_norm: A bound on ‖M⁺‖ within the Krylov space.
        found: Whether the equations or the normal equations are met.
    """

    solution: Vector
    left: Vector
    right: Vector
    direction: Vector
    alpha: Array
    rho: Array
    residual: Array
    norm: Array
    inverse_norm: Array
    found: Array
    steps: Array


def lsqr(forward: Map, transposed: Map, b: Vector, target: float, limit: int) -> Bidiagonal:
    """The least-squares solution of least norm, for ‖b‖ = 1 (Paige and Saunders, 1982)."""

    def normalise(v: Vector) -> tuple[Vector, Array]:
        size = length(v)
        return v * divide(1, size), size

    def step(k: Bidiagonal) -> Bidiagonal:
        left, beta = normalise(forward(k.right) - k.left * k.alpha)
        right, alpha = normalise(transposed(left) - k.right * beta)
        rho = jnp.hypot(k.rho, beta)
        cos, sin = k.rho / rho, beta / rho
        residual, norm = sin * k.residual, jnp.maximum(k.norm, jnp.hypot(alpha, beta))
        return Bidiagonal(
            solution=k.solution + k.direction * (cos * k.residual / rho),
            left=left,
            right=right,
            direction=right - k.direction * (sin * alpha / rho),
            alpha=alpha,
            rho=-cos * alpha,
            residual=residual,
            norm=norm,
            inverse_norm=jnp.hypot(k.inverse_norm, length(k.direction) / rho),
            # ‖Mᵀr‖ is residual·alpha·|cos|, so the second test is that of the normal equations.
            found=(residual <= target) | (alpha * jnp.abs(cos) <= target * norm),
            steps=k.steps + 1,
        )

    right, alpha = normalise(transposed(b))
    start = Bidiagonal(
        solution=tree.zeros_like(b),
        left=b,
        right=right,
        direction=right,
        alpha=alpha,
        rho=alpha,
        residual=length(b),
        norm=alpha,
        inverse_norm=jnp.zeros_like(alpha),
        found=alpha == 0,
        steps=jnp.int32(0),
    )
    return control.while_loop(
        lambda k: ~k.found & (k.steps < limit) & jnp.isfinite(k.residual), step, start
    )
