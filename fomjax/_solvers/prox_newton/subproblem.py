"""The subproblem min_u ⟨r, u − x⟩ + ½⟨u − x, H(u − x)⟩ + g(u), for a piecewise quadratic g.

This is a primal active-set method, as Lawson and Hanson's (1974) is for signs. An entry is *free*
if it is kept optimal on one piece of g, and is otherwise held. Each pivot moves the held entry that
gains most to its best value, while the free ones follow. It is then freed, unless it lands on a
kink. If a free entry meets a kink first, the move ends there, and that entry is held.

H is kept swept on the free entries F (Goodnight, 1979), so a pivot is one update of rank one:

    [ −H_FF⁻¹       H_FF⁻¹H_FN            ]
    [ H_NF H_FF⁻¹   H_NN − H_NF H_FF⁻¹H_FN ].

The pieces of g are read from its prox, whose slope is 0 on a kink and 1/(1 + t·g″) off it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, kernel, tree

PIVOTS_PER_ENTRY = 6
"""A solve takes one or two. Every pivot descends, so one that is cut short still gives a step."""
REACH = 64
"""A kink is seen if the jump of g′ there is at least one part in this of g′ itself, and g″ does not
outweigh it over the move. To pass a fainter one does little harm, which the next solve mends."""

Prox = Callable[[Array, Array], tuple[Array, Array]]
"""(v, steps) ↦ the prox of g at v, and its slope, entry by entry."""


class Tableau(NamedTuple):
    """A point of the subproblem.

    Attributes:
        swept: The matrix above, but for its `diagonal`.
        gradient: That of the quadratic at u. For a free entry it is −g′.
        curvature: g″ of the free entries, which their part of H includes.
        gain: About twice the fall of the objective so far.
    """

    swept: Array
    diagonal: Array
    u: Array
    gradient: Array
    curvature: Array
    free: Array
    gain: Array
    pivots_left: Array


def solve(hessian: Array, damping: Array, gradient: Array, x: Array, prox: Prox) -> Array:
    """The minimiser for H = hessian + diag(damping), from an x in the domain of g."""
    diagonal, zeros = kernel.diagonal(hessian) + damping, jnp.zeros_like(x)
    most = jnp.int32(PIVOTS_PER_ENTRY * x.size)
    start = Tableau(hessian, diagonal, x, gradient, zeros, zeros > 0, jnp.zeros((), x.dtype), most)
    pivot = lambda tableau: _pivot(tableau, damping, prox)
    return control.while_loop(lambda tableau: tableau.pivots_left > 0, pivot, start).u


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _pivot(old: Tableau, damping: Array, prox: Prox) -> Tableau:
    u, free, entries = old.u, old.free, jnp.arange(old.u.size, dtype=jnp.int32)
    schur = jnp.maximum(old.diagonal, damping)  # which rounding may have left too small
    v = u - old.gradient / schur
    best, slope = prox(v, 1 / schur)
    gains = jnp.where(free, 0, schur * (best - u) * (best - u))
    j = lax.argmax(gains, 0, jnp.int32)
    gain, is_j = _at(gains, j), entries == j
    goes_on = gain > tree.epsilon(u) * old.gain

    row = jnp.where(is_j, schur, _at(old.swept, j)) * jnp.where(goes_on, _at(best - u, j), 0)
    move = jnp.where(free, -row, 0)
    change = jnp.where(free, -old.curvature * move, row)
    shares, kinks = _ratio_test(u, move, -(old.gradient + change), damping, prox)
    blocker = lax.argmin(shares, 0, jnp.int32)
    share = _at(shares, blocker)
    is_blocked, arrives = share < 1, is_j & goes_on & (share >= 1)

    k = jnp.where(is_blocked, blocker, j)
    is_k = (entries == k) & (is_blocked | (goes_on & (slope > 0)))
    moved = u + share * jnp.where(is_j & goes_on, best - u, move)
    curvature = jnp.where(free, old.curvature, schur * (1 / slope - 1))
    swept, diagonal = _sweep(old, k, is_k, schur + curvature)
    return Tableau(
        swept,
        diagonal,
        u=jnp.where(arrives, best, jnp.where(is_k, kinks, moved)),
        gradient=jnp.where(arrives, schur * (best - v), old.gradient + share * change),
        curvature=jnp.where(free ^ is_k, curvature, 0),
        free=free ^ is_k,
        gain=old.gain + share * gain,
        pivots_left=jnp.where(goes_on, old.pivots_left - 1, 0),
    )


def _ratio_test(
    u: Array, move: Array, derivative: Array, damping: Array, prox: Prox
) -> tuple[Array, Array]:
    """The share of its move that each entry can take, at most 1, and the kink that stops it.

    `derivative` is what g′ would be at w = u + move, if the entry's piece went on. The prox of
    w + t·g′ is then w on that piece and, if t is long enough, the end of the piece beyond it.
    """
    t = jnp.fmin(REACH * jnp.abs(move / derivative), 1 / damping)
    kinks, slope = prox(u + move + t * derivative, t)
    shares = (kinks - u) / move
    is_ahead = shares > -(tree.epsilon(u) ** 0.5)  # a tie may have left u just beyond it
    return jnp.where((slope == 0) & (move != 0) & is_ahead, jnp.clip(shares, 0, 1), 1), kinks


def _sweep(old: Tableau, k: Array, is_k: Array, if_freed: Array) -> tuple[Array, Array]:
    """Free entry k, with the pivot `if_freed`, or hold it. Nothing changes if `is_k` is empty."""
    pivot = _at(jnp.where(old.free, old.diagonal, if_freed), k)
    inverse = jnp.where(_at(is_k, k), 1 / pivot, 0)
    row = jnp.where(is_k, jnp.where(old.free, 1, -1), _at(old.swept, k))
    swept = jnp.where(is_k[:, None] | is_k[None], 0, old.swept) - jnp.outer(row * inverse, row)
    return swept, jnp.where(is_k, -old.curvature, old.diagonal) - row * inverse * row
