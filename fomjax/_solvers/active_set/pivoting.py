"""The dual active-set method of Goldfarb and Idnani (1983), on a tableau.

It finds the y that is a subgradient of the rows' function at z = z₀ − My, for M semidefinite with a
unit diagonal. The active rows W lie on a bound. The tableau T is M swept on them (Goodnight, 1979),

    T_WW = −M_WW⁻¹,   T_WN = M_WW⁻¹M_WN,   T_NN = M_NN − M_NW M_WW⁻¹M_WN,

so raising the y of another row j by t takes t·Tⱼ off y on W, and off z elsewhere. A move goes on
until row j reaches its bound and enters W, or an active y reaches the end of its range and leaves.
Either is one update of rank one. Each move raises the dual objective, so they end.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, kernel, tree
from fomjax._solvers.active_set.rows import Limits

DEPENDENT = 8
"""In units of ε: a row whose diagonal entry in T is below this depends on the active ones."""
NOISE = 8
"""In units of ε: a violation below this share of the terms of z is put down to rounding."""
MOVES_PER_TEST = 8
"""Where the loop may not branch. On an accelerator each of its tests waits for the host."""


class Tableau(NamedTuple):
    """T, and for each row −1 or 1 if it is active at its lower or upper bound, and else 0."""

    matrix: Array
    side: Array


class _Search(NamedTuple):
    """The loop's state.

    Attributes:
        newton: The change of y on W, and of z elsewhere, that puts the active rows back on their
            bounds after z₀ has changed. It is followed first, and is swept as a row of T is.
        left: The share of that change still to be made.
        travelled: The length of all moves, with which the rounding error of z grows.
    """

    tableau: Tableau
    diagonal: Array
    y: Array
    change: Array
    z: Array
    newton: Array
    left: Array
    travelled: Array
    moves: Array
    running: Array
    is_stuck: Array


class Pivoted(NamedTuple):
    """The answer.

    Attributes:
        change: That of y, with the digits that y itself has no room for.
        is_stuck: Whether some row could not be met, or the moves ran out.
    """

    tableau: Tableau
    y: Array
    change: Array
    moves_left: Array
    is_stuck: Array


def solve(
    limits: Limits, start: Tableau, y: Array, z: Array, sizes: Array, moves: Array, branches: bool
) -> Pivoted:
    """From a y in range and its z, whose terms have these `sizes`, in at most so many moves."""
    T, side = start
    error = jnp.where(side == 0, 0, z - jnp.where(side < 0, limits.lower, limits.upper))
    zero, no = jnp.zeros((), y.dtype), jnp.bool_(False)
    vectors = kernel.diagonal(T), y, jnp.zeros_like(y), z - error, -(T @ error)
    first = _Search(start, *vectors, zero + 1, zero, moves, running=~no, is_stuck=no)
    move = lambda search: _move(limits, sizes, search, branches)
    several = lambda search: control.scan(lambda s: (move(s), None), search, MOVES_PER_TEST)[0]
    last = control.while_loop(lambda search: search.running, move if branches else several, first)
    return Pivoted(last.tableau, last.y, last.change, last.moves, last.is_stuck)


def _move(limits: Limits, sizes: Array, old: _Search, branches: bool) -> _Search:
    (T, side), y, z, eps = old.tableau, old.y, old.z, tree.epsilon(old.y)
    places, is_active, corrects = jnp.arange(len(y), dtype=jnp.int32), side != 0, old.left > 0
    at = lambda v, i: lax.dynamic_index_in_dim(v, i, keepdims=False, allow_negative_indices=False)

    # First come the rows that must lie on a bound, then the one that gains most on its own.
    over, under = limits.excess(y, z)
    miss, is_free = jnp.maximum(over, under), old.diagonal > DEPENDENT * eps
    gain = miss * miss / jnp.maximum(old.diagonal, DEPENDENT * eps)
    gain = jnp.where(miss > NOISE * eps * (sizes + old.travelled), gain, 0)
    gain = jnp.where(is_active, 0, jnp.where(is_free & (over == -under), jnp.inf, gain))
    j = lax.argmax(gain, 0, jnp.int32)
    sign = jnp.where(at(over >= under, j), 1, -1).astype(y.dtype)
    enters = (places == j) & ~corrects

    rate = jnp.where(corrects, old.newton, -sign * at(T, j))
    dy = jnp.where(is_active, rate, jnp.where(enters, sign, 0))
    aim = jnp.where(enters, jnp.where(y == 0, sign, jnp.sign(y)), side)
    least, most = limits.multipliers(aim)
    end = jnp.where(dy > 0, most, least)
    counts = jnp.abs(dy) > jnp.where(corrects, 0, DEPENDENT * eps)
    room = jnp.where(counts, jnp.maximum((end - y) / dy, 0), jnp.inf)
    i = lax.argmin(room, 0, jnp.int32)
    whole = jnp.where(corrects, old.left, at(jnp.where(is_free, miss / old.diagonal, jnp.inf), j))
    t, is_blocked = jnp.minimum(at(room, i), whole), at(room, i) < whole

    is_wanted = old.running & (corrects | (at(gain, j) > 0))
    goes = is_wanted & (t < jnp.inf) & (old.moves > 0)
    t, p = jnp.where(goes, t, 0), jnp.where(is_blocked, i, j)
    y = jnp.where(aim == 0, y, jnp.clip(y + t * dy, least, most))
    y = jnp.where(goes & is_blocked & (places == p), end, y)
    z = jnp.where(is_active, z, z + t * rate)

    sweeps = goes & jnp.where(is_blocked, at(is_active, i), ~corrects)
    is_pivot, row = sweeps & (places == p), at(T, p)
    h = jnp.where(is_pivot, jnp.where(is_blocked, 1, -1), row).astype(y.dtype)
    inverse = jnp.where(sweeps, 1 / at(row, p), 0)
    swept = lambda v, entry: jnp.where(is_pivot, 0, v) - h * (entry * inverse)
    keep = jnp.where(is_pivot, 0, 1).astype(y.dtype)
    update = lambda: T * keep[:, None] * keep[None] - (h * inverse)[:, None] * h[None]
    matrix = control.cond(sweeps, update, lambda: T) if branches else update()
    return _Search(
        tableau=Tableau(matrix, jnp.where(is_pivot, jnp.where(is_blocked, 0, aim), side)),
        diagonal=swept(old.diagonal, h),
        y=y,
        change=old.change + t * dy,
        z=jnp.where(is_pivot, jnp.where(aim < 0, limits.lower, limits.upper), z),
        newton=swept(old.newton, at(old.newton, p)),
        left=jnp.where(corrects, old.left - t, 0),
        travelled=old.travelled + jnp.where(corrects, 0, t),
        moves=old.moves - goes,
        running=goes,
        is_stuck=old.is_stuck | (is_wanted & ~goes),
    )
