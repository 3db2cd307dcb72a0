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
from fomjax._base.tree import Vector
from fomjax._engine.autodiff.condition import Condition, Jacobian, Symmetric, primal
from fomjax._engine.autodiff.krylov import Lanczos, length, lengths, minres
from fomjax._engine.autodiff.precision import Effort, limits
from fomjax._engine.options import Lanes, Options, tolerance
from fomjax._tracing.capture import Layout, Oracle, call_compiled

MAX_STEPS = 32
"""Trend filters with up to fifty knots misplaced took 5 to 25."""
UNFINISHED = 8
"""A step whose linear solve ran out of patience counts as this many, since few such end well."""
MAX_HALVINGS = 40
"""Enough to undo the length that `SHIFT` gives a step along a null vector."""
SHIFT = 8
"""In units of ε. On a piece that has no solution it gives a long step toward the next piece."""
ROUNDING = 8
"""In units of ε: a relative residual that may be nothing but rounding errors."""
FORCING = 1e-5
"""How far each linear solve lowers the residual."""
GOAL = 1e-3
"""The relative residual of a point that needs no step, as a share of `tol`."""


class _Search(NamedTuple):
    """The latest point u, and the point to differentiate at if `trusted`. Both are less the start.

    Attributes:
        spent: The steps of MINRES since a point was first trusted.
    """

    u: Vector
    kept: Vector
    trusted: Array
    spent: Array
    number: Array
    running: Array


def polish(
    condition: Condition, u: Vector, effort: Effort, wanted: Array, lanes: Lanes
) -> tuple[Vector, Array]:
    """A better point than u and whether it can be trusted.

    The condition must not move with the data, and the point then moves as u does.
    Unless `wanted`, it is u itself, on trust.
    """
    start, options = lax.stop_gradient(u), Options(diff="none", lanes=lanes)
    # Lengths are relative to the size of the point and of the argument of its proxes.
    origin, argument = map(condition.to_metric, (start, condition.argument(start)))
    size = first_usable(tree.norm(jax.tree.map(lambda a, b: abs(a) + abs(b), origin, argument)), 1)
    at = lambda change: start + condition.from_metric(change * size)

    def residual(change: Vector) -> Vector:
        return condition.residual(at(change)) / size

    def linearise(change: Vector) -> Jacobian:
        return condition.jacobian(*condition.linearise(at(change))).captured(change)

    oracles = Oracle(residual, origin), Oracle(linearise, origin)
    change, trusted = call_compiled(_search, (*oracles, origin / size, effort, wanted, options))
    return u + condition.from_metric(change * size), trusted


def _search(layout: Layout, leaves: list[Any]) -> tuple[Vector, Array]:
    residual, linearise, origin, effort, wanted, options = layout.unpack(leaves)
    limit, eps = limits(origin), tree.epsilon(origin)
    floor = jnp.maximum(GOAL * tolerance(None, tree.real_dtype(origin)) * effort.slack, eps / 4)

    def advance(old: _Search) -> _Search:
        R, M = residual(old.u), linearise(old.u)
        error = length(R)
        needed = old.running & ~(error <= floor)
        R *= needed

        # Only a step from the rounding level aims below it, so that no other is carried adrift.
        fine, is_rounding = jnp.maximum(FORCING * error, floor / 2), error <= ROUNDING * eps
        target = jnp.where(is_rounding, fine, jnp.maximum(fine, ROUNDING / 4 * eps))
        most = jnp.where(old.trusted, effort.patience - old.spent, 2 * effort.patience)
        W = Symmetric(M, jnp.full_like(error, SHIFT * eps))
        lanczos, steps = minres(W, Lanczos.start(M.reduce(R)), target, most, options.lanes)
        # Among many solutions, a step from a rounding error only drifts along their set.
        needed &= ~(is_rounding & (lanczos.gain * SHIFT * eps >= 1 / 4))
        step = M.recover(R, lanczos.u) * needed
        share, after = _damp(lambda t: length(residual(old.u - step * t)), error + floor)
        u = old.u - step * share

        # Rounding can keep the residual above the floor, but it leaves J as it was.
        probe = step - M.K(step)
        kink = linearise(u).J(probe) - M.J(probe)
        of_kink, of_probe, of_step, of_u = lengths(kink, probe, step, u)
        whole = (lanczos.residual <= fine) & (share == 1)
        arrived = whole & (of_kink <= limit.error * of_probe) & (of_step <= limit.error)
        arrived |= ~needed | (after <= floor)
        lost = ~(eps * of_u <= 16 * floor)  # so far off that a residual would round to 0
        arrived &= ~lost

        distance, extent = lengths(primal(step), primal(origin + old.u))
        near = old.trusted | (~lost & (distance <= limit.distance * effort.slack * extent))
        spent = old.spent + near * steps
        number = old.number + jnp.where(steps < most, jnp.int32(1), UNFINISHED)
        kept = tree.where(arrived, u, tree.where(near & ~old.trusted, old.u, old.kept))
        running = ~arrived & (spent < effort.patience) & (number < MAX_STEPS) & jnp.isfinite(error)
        return _Search(u, kept, arrived | near, spent, number, running)

    zero, none = tree.zeros_like(origin), jnp.int32(0)
    start = _Search(zero, zero, ~wanted, none, none, wanted)
    end = control.while_loop(lambda search: search.running, advance, start)
    return end.kept, end.trusted


def _damp(error_at: Callable[[Array], Array], error: Array) -> tuple[Array, Array]:
    """The share of a step to take, and the error there.

    Whole steps cycle on trend filters, and steps that lower the error stop short of the next piece
    for ever. So this halves the step until it is within `error`, and then goes twice as far.
    """

    def halve(carry: Array) -> Array:
        t, last, _ = carry
        return jnp.stack([t / 2, error_at(t / 2), last])

    goes_on = lambda carry: ~(carry[1] <= error) & (carry[0] > 2.0**-MAX_HALVINGS)
    start = jnp.array([2, jnp.inf, jnp.inf], error.dtype)
    t, here, beyond = control.while_loop(goes_on, halve, start)
    return tree.where(jnp.isfinite(beyond), (2 * t, beyond), (t, here))
