"""The linear solve behind implicit derivatives: accurate in the solution itself, or NaN.

A small residual does not show that an answer is right, so each method here estimates its error.
MINRES goes first, on the symmetric form of `fixed_point`, unless a `dense` or `banded` factor
serves. Where that fails, as when a user's prox has an unsymmetric Jacobian, `least_squares` takes
the system as it is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.tree import Map, PyTree, Scalar, Vector
from fomjax._engine.autodiff import banded, dense, least_squares
from fomjax._engine.autodiff.fixed_point import Jacobian, SymmetricForm, primal
from fomjax._engine.autodiff.krylov import Lanczos, length, lengths, minres
from fomjax._engine.autodiff.tolerances import Budget, tolerances
from fomjax._engine.options import Lanes, Options
from fomjax._tracing.capture import Layout, Oracle, call_compiled

ROUNDS = 7
"""Each round after the second is as long as all before it, so these allow 32 times the budget."""
REFINEMENT = 1e-3
"""How far a restart lowers the residual. A rounding error has about 1/√n of its length along each
of the slowest modes, which it must reach to show their error."""
PROGRESS = 1 / 8
"""A finished run of MINRES that leaves more than this share of the true residual has failed."""
ROUNDING = 16
"""In units of ε‖u‖: the error that an x far smaller than its dual takes on from it."""


def solve(M: Jacobian, b: Vector, budget: Budget, lanes: Lanes = None) -> Vector:
    """The u with Mu = b, differentiable to any order. M need only be real-linear."""
    options = Options(diff="none", lanes=lanes)
    real = lambda linear: lambda v: _split(linear(_join(v, b)))
    M = M._replace(J=real(M.J), F=real(M.F))

    def backend(transposed: bool) -> Callable[[Map, Vector], Vector]:
        def run(forward: Map, rhs: Vector) -> Vector:
            back = lambda v: jax.linear_transpose(forward, rhs)(v)[0]
            maps = M.captured(rhs), Oracle(forward, rhs), Oracle(back, rhs)
            return call_compiled(_adjoint if transposed else _direct, (*maps, rhs, budget, options))

        return run

    rhs = _couple(_split(b))
    u = lax.custom_linear_solve(lambda v: M(v), rhs, backend(False), backend(True))
    return _join(_couple(u), b)


def _couple(v: Vector) -> Vector:
    """v, with every leaf depending on all of them.

    `custom_linear_solve` has derivatives only if its right side, in either direction, is so.
    """
    nothing = tree.total(v * 0)
    return jax.tree.map(lambda leaf: leaf + nothing.astype(leaf.dtype), v)


def solve_symmetric(matvec: Callable[[PyTree], PyTree], b: PyTree) -> PyTree:
    """`solve` for a system with no proxes and no dual, such as a Hessian."""
    M = Jacobian(lambda u: u, lambda u: Vector((matvec(primal(u)), None)))
    return primal(solve(M, Vector((b, None)), Budget.default(b)))


def _split(z: Vector) -> Vector:
    return jax.tree.map(lambda v: (v.real, v.imag) if jnp.iscomplexobj(v) else v, z)


def _join(v: Vector, like: Vector) -> Vector:
    return jax.tree.map(
        lambda z, part: lax.complex(*part) if jnp.iscomplexobj(z) else part, like, v
    )


def _direct(layout: Layout, leaves: list[Any]) -> Vector:
    return _solve(False, *layout.unpack(leaves))


def _adjoint(layout: Layout, leaves: list[Any]) -> Vector:
    return _solve(True, *layout.unpack(leaves))


def _solve(
    transposed: bool,
    M: Jacobian,
    forward: Oracle,
    back: Oracle,
    b: Vector,
    budget: Budget,
    options: Options,
) -> Vector:
    scale = tree.norm(b)
    b = b / jnp.where(scale > 0, scale, 1)
    end = _refine(transposed, M, forward, b, budget, options.lanes)
    # No method would mend a NaN.
    failed, u = ~end.accurate & ~jnp.isnan(end.residual), end.u + b * (0 * end.residual)

    # If Mu = b has no solution, x jumps. If Mᵀu = b has none, the loss only depends on which of
    # many solutions x is, but float32 cannot tell that from a badly conditioned problem.
    may_project = budget.truncated | (transposed and tolerances(b).knows_rank)
    return least_squares.solve_if(failed, forward, back, b, may_project, u) * scale


class _Correction(NamedTuple):
    """A run of MINRES for u − base, whose right side is the residual at `base`."""

    base: Vector
    rhs: Vector
    lanczos: Lanczos
    target: Array


class _Round(NamedTuple):
    """The answer u so far, with its residual r.

    Attributes:
        restarts: Whether the `correction` has ended, so that the next round starts another from u.
    """

    u: Vector
    r: Vector
    residual: Array
    correction: _Correction
    restarts: Array
    number: Array
    accurate: Array
    running: Array


def _refine(
    transposed: bool, M: Jacobian, forward: Map, b: Vector, budget: Budget, lanes: Lanes
) -> _Round:
    """Rounds of iterative refinement, for ‖b‖ ≤ 1, until the error looks small.

    The first estimate is the true residual times ‖W⁻¹‖. It is far too large for a saddle point, and
    then the second decides: how far one more round moves the answer.
    """
    limits, eps = tolerances(b), tree.epsilon(b)

    def advance(old: _Round) -> _Round:
        direct, is_direct = banded.solve(forward, old.r, old.running & budget.try_banded)
        rhs = tree.where(is_direct, tree.zeros_like(b), old.r)
        target = jnp.minimum(budget.target, REFINEMENT * old.residual)
        fresh = _Correction(old.u, rhs, Lanczos.start(M.reduce(rhs, transposed)), target)
        run = tree.where(old.restarts, fresh, old.correction)
        steps = old.running * (budget.krylov_steps // 2 << jnp.maximum(old.number - 1, 0))
        lanczos, _ = minres(SymmetricForm(M, 0 * target), run.lanczos, run.target, steps, lanes)
        u = run.base + tree.where(is_direct, direct, M.recover(run.rhs, lanczos.u, transposed))
        r, change, met = b - forward(u), u - old.u, lanczos.residual <= run.target
        residual, u_norm, u_change = lengths(r, u, change)
        x_norm, x_change = lengths(primal(u), primal(change))

        allowed = limits.error * x_norm + ROUNDING * eps * u_norm
        bound: Scalar = tree.where(
            is_direct, jnp.inf, residual * jnp.maximum(lanczos.inverse_norm, 1)
        )
        bounded = met & (old.number == 0) & (bound <= allowed)
        # A run that does not end is held up by a dual that is barely determined.
        steady = (x_change <= allowed) & (~met | (u_change <= limits.error * u_norm))
        accurate = bounded | (steady & (old.number > 0) & (residual <= limits.residual))

        restarts = met | lanczos.broken
        stalled = restarts & ~(residual <= jnp.maximum(PROGRESS * old.residual, limits.residual))
        return _Round(
            u=u,
            r=r,
            residual=residual,
            correction=run._replace(lanczos=lanczos),
            restarts=restarts,
            number=old.number + 1,
            accurate=accurate,
            running=~accurate & ~stalled & (old.number + 1 < ROUNDS),
        )

    zero, one, yes = tree.zeros_like(b), jnp.ones((), tree.real_dtype(b)), jnp.bool_(True)
    unused = _Correction(zero, zero, Lanczos.start(zero), one)
    start = _Round(zero, b, one, unused, yes, number=jnp.int32(0), accurate=~yes, running=yes)
    if M.is_small_qp:
        w, has_settled = dense.solve(M, M.reduce(b, transposed))
        u = M.recover(b, w, transposed)
        residual = length(b - forward(u))
        solved = start._replace(u=u, residual=residual, accurate=yes, running=~yes)
        start = tree.where(has_settled & (residual <= limits.residual), solved, start)
    return control.while_loop(lambda old: old.running, advance, start)
