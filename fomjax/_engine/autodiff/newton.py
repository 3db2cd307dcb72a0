"""Semismooth Newton steps from a solve's answer to the point at which it is differentiated.

An answer can be accurate and still lie on the wrong piece of a prox: a trend filter that is right
to 1e-4 may have a knot too many, and then its derivative is a fifth off. A Newton step (Qi and Sun,
1993) goes to the solution of the present piece, so it shows whether that piece is the right one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Scalar, Vector
from fomjax._engine.autodiff import banded
from fomjax._engine.autodiff.fixed_point import FixedPointResidual, Jacobian, SymmetricForm, primal
from fomjax._engine.autodiff.krylov import Lanczos, length, lengths, minres
from fomjax._engine.autodiff.tolerances import Budget, tolerances
from fomjax._engine.options import Lanes, Options, tolerance
from fomjax._tracing.capture import Layout, Oracle, call_compiled

MAX_STEPS = 32
"""By MINRES. Trend filters with up to fifty knots misplaced took 5 to 25."""
UNFINISHED_COST = 8
"""A step whose MINRES ran out of its budget counts as this many, since few such end well."""
BANDED_COST = 1 / 16
"""What a banded step counts as. Trend filters that were a few percent off took 20 to 200."""
OVERSHOOT, BANDED_OVERSHOOT = 2, 1.5
"""Of `_step_length`. The first is sure to cross a kink, and the second took half the steps."""
MAX_HALVINGS = 40
"""Enough to undo the length that `SHIFT` gives a step along a null vector."""
SHIFT = 8
"""In units of ε. On a piece that has no solution it gives a long step toward the next piece."""
NEAR_NULL = 1 / 4
"""A step lies along a null vector if W's inverse has this share of the norm that `SHIFT` allows."""
ROUNDING = 8
"""In units of ε: a relative residual that may be nothing but rounding errors."""
FORCING = 1e-5
"""How far each linear solve lowers the residual (Dembo, Eisenstat and Steihaug, 1982)."""
GOAL = 1e-3
"""The relative residual of a point that needs no step, as a share of `tol`."""
MAX_DRIFT = 16
"""A point whose rounding error is this many goals is so far off that its residual rounds to 0."""


class _Search(NamedTuple):
    """The latest point u, and the point to differentiate at if `trusted`. Both are less the start.

    Attributes:
        kept_error: The least residual of a point near the solution, which is the one kept.
        krylov_steps: Those since a point was first trusted.
        cost: The Newton steps, as they count toward `MAX_STEPS`.
    """

    u: Vector
    kept: Vector
    kept_error: Array
    trusted: Array
    krylov_steps: Array
    cost: Array
    running: Array


def find_root(
    R: FixedPointResidual, u: Vector, budget: Budget, wanted: Array, lanes: Lanes
) -> tuple[Vector, Array]:
    """A better point than u and whether it can be trusted.

    R must not move with the data, and the point then moves as u does.
    Unless `wanted`, it is u itself, on trust.
    """
    start, options = lax.stop_gradient(u), Options(diff="none", lanes=lanes)
    # Lengths are relative to the size of the point and of the argument of its proxes.
    origin, argument = map(R.to_metric, (start, R.forward_step(start)))
    size = first_usable(tree.norm(jax.tree.map(lambda a, b: abs(a) + abs(b), origin, argument)), 1)
    at = lambda change: start + R.from_metric(change * size)

    def linearise(change: Vector) -> Jacobian:
        return R.jacobian(*R.linearise(at(change))).captured(change)

    oracles = Oracle(lambda change: R(at(change)) / size, origin), Oracle(linearise, origin)
    change, trusted = call_compiled(_search, (*oracles, origin / size, budget, wanted, options))
    return u + R.from_metric(change * size), trusted


def _search(layout: Layout, leaves: list[Any]) -> tuple[Vector, Array]:
    residual, linearise, origin, budget, wanted, options = layout.unpack(leaves)
    limits, eps, dtype = tolerances(origin), tree.epsilon(origin), tree.real_dtype(origin)
    # A quarter of ε is the mean error of one rounding.
    usual_goal = jnp.maximum(GOAL * tolerance(None, dtype) * budget.tol_ratio, eps / 4)

    def advance(old: _Search) -> _Search:
        r, M = residual(old.u), linearise(old.u)
        error = length(r)
        direct, is_direct = banded.solve(M, r, old.running & budget.try_banded)
        # Such a matrix may be so ill-conditioned that the usual goal is met on the wrong piece.
        goal: Scalar = tree.where(is_direct, ROUNDING * eps, usual_goal)
        needed = old.running & ~(error <= goal)
        r *= tree.where(is_direct, False, needed)

        # Only a step from the rounding level aims below it, so that no other is carried adrift.
        enough, is_rounding = jnp.maximum(FORCING * error, goal / 2), error <= ROUNDING * eps
        target = jnp.where(is_rounding, enough, jnp.maximum(enough, ROUNDING / 4 * eps))
        most = budget.krylov_steps + jnp.where(old.trusted, -old.krylov_steps, budget.krylov_steps)
        W = SymmetricForm(M, jnp.full_like(error, SHIFT * eps))
        lanczos, steps = minres(W, Lanczos.start(M.reduce(r)), target, most, options.lanes)
        # Among many solutions, a step from a rounding error only drifts along their set.
        needed &= ~(is_rounding & (lanczos.inverse_norm * SHIFT * eps >= NEAR_NULL))
        step = tree.where(is_direct, direct, M.recover(r, lanczos.u)) * needed
        overshoot: Scalar = tree.where(is_direct, BANDED_OVERSHOOT, OVERSHOOT)
        t, after = _step_length(
            lambda t: length(residual(old.u - step * t)), error + goal, overshoot
        )
        u = old.u - step * t

        # Rounding can keep the residual above the goal, but it leaves J as it was.
        probe = step - M.K(step)
        kink = linearise(u).J(probe) - M.J(probe)
        kink_norm, probe_norm, step_norm, u_norm = lengths(kink, probe, step, u)
        is_full = (lanczos.residual <= enough) & (t == 1)
        arrived = is_full & (kink_norm <= limits.error * probe_norm) & (step_norm <= limits.error)
        arrived |= ~needed | (after <= goal)
        diverged = ~(eps * u_norm <= MAX_DRIFT * usual_goal)
        arrived &= ~diverged

        distance, x_norm = lengths(primal(step), primal(origin + old.u))
        near = ~diverged & (distance <= limits.distance * budget.tol_ratio * x_norm)
        # Among hundreds of direct steps, one may be short by chance on a wrong piece.
        near &= tree.where(is_direct, error <= usual_goal, True)
        near &= error < old.kept_error
        krylov_steps = old.krylov_steps + (old.trusted | near) * steps
        by_minres = jnp.where(steps < most, 1, UNFINISHED_COST)
        added: Scalar = tree.where(is_direct, BANDED_COST, by_minres)
        cost = old.cost + added
        has_budget = (krylov_steps < budget.krylov_steps) & (cost < MAX_STEPS)
        return _Search(
            u=u,
            kept=tree.where(arrived, u, tree.where(near, old.u, old.kept)),
            kept_error=jnp.where(near, error, old.kept_error),
            trusted=old.trusted | arrived | near,
            krylov_steps=krylov_steps,
            cost=cost,
            running=~arrived & has_budget & jnp.isfinite(error),
        )

    zero, no_cost = tree.zeros_like(origin), jnp.zeros((), dtype)
    start = _Search(zero, zero, no_cost + jnp.inf, ~wanted, jnp.int32(0), no_cost, running=wanted)
    end = control.while_loop(lambda search: search.running, advance, start)
    return end.kept, end.trusted


class _Trial(NamedTuple):
    t: Array
    error: Array
    error_at_twice: Array


def _step_length(
    error_at: Callable[[Array], Array], error: Array, overshoot: Array | float
) -> tuple[Array, Array]:
    """The share of a step to take, and the error there if that is known, or else infinity.

    Full steps cycle on trend filters, and steps that lower the error stop short of the next piece
    for ever. So this halves the step until it is within `error`, and then goes further if it can.
    """
    unknown = jnp.full_like(error, jnp.inf)
    last = control.while_loop(
        lambda trial: ~(trial.error <= error) & (trial.t > 2.0**-MAX_HALVINGS),
        lambda trial: _Trial(trial.t / 2, error_at(trial.t / 2), trial.error),
        _Trial(jnp.full_like(error, 2), unknown, unknown),
    )
    further = overshoot * last.t, unknown
    return tree.where(jnp.isfinite(last.error_at_twice), further, (last.t, last.error))
