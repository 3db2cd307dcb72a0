"""The linear solve behind implicit derivatives: accurate in the solution itself, or NaN.

A small residual does not show that an answer is right, so each method here estimates its error.
MINRES goes first, on the symmetric form of `condition`. Where that fails, as when a user's prox has
an unsymmetric Jacobian, `least_squares` takes the system as it is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.tree import Map, PyTree, Vector
from fomjax._engine.autodiff import least_squares
from fomjax._engine.autodiff.condition import Jacobian, Symmetric, primal
from fomjax._engine.autodiff.krylov import Lanczos, lengths, minres
from fomjax._engine.autodiff.precision import Effort, limits
from fomjax._engine.options import Lanes, Options
from fomjax._tracing.capture import Layout, Oracle, call_compiled

ROUNDS = 7
"""Each round after the second is as long as all before it, so these allow 32 times the patience."""
REFINEMENT = 1e-3
"""How far a restart lowers the residual. A rounding error has about 1/√n of its length along each
of the slowest modes, which it must reach to show their error."""


def solve(M: Jacobian, b: Vector, effort: Effort, lanes: Lanes = None) -> Vector:
    """The u with Mu = b, differentiable to any order. M need only be real-linear."""
    options = Options(diff="none", lanes=lanes)
    real = lambda linear: lambda v: _split(linear(_join(v, b)))
    M = Jacobian(real(M.J), real(M.K))

    def backend(transposed: bool) -> Callable[[Map, Vector], Vector]:
        def run(forward: Map, rhs: Vector) -> Vector:
            back = lambda v: jax.linear_transpose(forward, rhs)(v)[0]
            maps = M.captured(rhs), Oracle(forward, rhs), Oracle(back, rhs)
            return call_compiled(_adjoint if transposed else _direct, (*maps, rhs, effort, options))

        return run

    rhs = _entangle(_split(b))
    u = lax.custom_linear_solve(lambda v: M(v), rhs, backend(False), backend(True))
    return _join(_entangle(u), b)


def _entangle(v: Vector) -> Vector:
    """v, with every leaf depending on all of them.

    `custom_linear_solve` has derivatives only if its right side, in either direction, is so.
    """
    nothing = tree.total(v * 0)
    return jax.tree.map(lambda leaf: leaf + nothing.astype(leaf.dtype), v)


def solve_symmetric(matvec: Callable[[PyTree], PyTree], b: PyTree) -> PyTree:
    """`solve` for a system with no proxes and no dual, such as a Hessian."""
    M = Jacobian(lambda u: u, lambda u: Vector((matvec(primal(u)), None)))
    return primal(solve(M, Vector((b, None)), Effort.usual(b)))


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
    effort: Effort,
    options: Options,
) -> Vector:
    scale = tree.norm(b)
    b = b / jnp.where(scale > 0, scale, 1)
    end = _refine(transposed, M, forward, b, effort, options.lanes)
    # No method would mend a NaN.
    failed, u = ~end.accurate & ~jnp.isnan(end.residual), end.u + b * (0 * end.residual)

    # If Mu = b has no solution, x jumps. If Mᵀu = b has none, the loss only depends on which of
    # many solutions x is, but float32 cannot tell that from a badly conditioned problem.
    may_project = effort.rough | (transposed and limits(b).knows_rank)
    return least_squares.where(failed, forward, back, b, may_project, u) * scale


class _Round(NamedTuple):
    """The answer u so far, with its residual. MINRES is solving for u − base, with the side `rest`.

    Attributes:
        restarts: Whether that run has ended, so that the next round starts another from u.
    """

    u: Vector
    remainder: Vector
    residual: Array
    base: Vector
    rest: Vector
    lanczos: Lanczos
    target: Array
    restarts: Array
    number: Array
    accurate: Array
    running: Array


def _refine(
    transposed: bool, M: Jacobian, forward: Map, b: Vector, effort: Effort, lanes: Lanes
) -> _Round:
    """Rounds of MINRES with iterative refinement, for ‖b‖ ≤ 1, until the error looks small.

    The first estimate is the true residual times ‖W⁻¹‖. It is far too large for a saddle point, and
    then the second decides: how far one more round moves the answer.
    """
    limit, eps = limits(b), tree.epsilon(b)

    def advance(old: _Round) -> _Round:
        target = jnp.minimum(effort.target, REFINEMENT * old.residual)
        fresh = old.u, old.remainder, Lanczos.start(M.reduce(old.remainder, transposed)), target
        base, rest, lanczos, target = tree.where(old.restarts, fresh, old[3:7])
        steps = jnp.where(old.running, effort.patience // 2 << jnp.maximum(old.number - 1, 0), 0)
        lanczos, _ = minres(Symmetric(M, 0 * target), lanczos, target, steps, lanes)
        u = base + M.recover(rest, lanczos.u, transposed)
        remainder, change, met = b - forward(u), u - old.u, lanczos.residual <= target
        residual, size, moved = lengths(remainder, u, change)
        size_x, moved_x = lengths(primal(u), primal(change))

        of_x = limit.error * size_x + 16 * eps * size
        bounded = met & (old.number == 0) & (residual * jnp.maximum(lanczos.gain, 1) <= of_x)
        # A run that does not end is held up by a dual that is barely determined.
        steady = (moved_x <= of_x) & (~met | (moved <= limit.error * size))
        accurate = bounded | (steady & (old.number > 0) & (residual <= limit.residual))

        restarts, number = met | lanczos.broken, old.number + 1
        hopeless = restarts & ~(residual <= jnp.maximum(old.residual / 8, limit.residual))
        running = ~accurate & ~hopeless & (number < ROUNDS)
        state = base, rest, lanczos, target, restarts, number
        return _Round(u, remainder, residual, *state, accurate, running)

    zero, size, yes = tree.zeros_like(b), jnp.ones((), tree.real_dtype(b)), jnp.bool_(True)
    state = zero, zero, Lanczos.start(zero), size, yes, jnp.int32(0)
    return control.while_loop(
        lambda r: r.running, advance, _Round(zero, b, size, *state, ~yes, yes)
    )
