"""The threshold search: projection onto a box cut by a hyperplane or a half-space.

The projection is clip(x − νa), where ν is a root of the decreasing piecewise-linear function
φ(ν) = ⟨a, clip(x − νa)⟩ − b. Newton's method ends on it exactly, with no sort.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import control, tree
from fomjax._base.tree import Scalar
from fomjax._operators.common.pieces import MAX_ROUNDS, clip, sides, tolerance, vary_alike

_BLOCK = 64
_NEWTON_PASSES = 8  # after these, every other pass bisects
_MAX_PASSES = _NEWTON_PASSES + 2 * 66  # 66 geometric bisections exhaust the float64 numbers


class Cut(NamedTuple):
    """The outcome of a search."""

    point: Array  # the projection
    level: Array  # ν
    free: Array  # the entries that neither bound holds
    active: Array  # whether ⟨a, x⟩ ≤ b binds


class _Kind(NamedTuple):
    equality: bool
    strict: bool
    simplex: bool


def cut_box(
    x: Array,
    a: Scalar,
    b: Scalar,
    lower: Scalar,
    upper: Scalar,
    *,
    equality: bool,
    strict: bool = False,
    simplex: bool = False,
) -> Cut:
    """Project a vector onto {⟨a, x⟩ = b (or ≤ b), lower ≤ x ≤ upper}. An empty set gives NaN.

    Args:
        strict: Whether, in derivatives, a constraint that is only touched binds.
        simplex: A promise that a = 1, lower = 0 and upper = ∞, which makes the search cheaper.
    """
    dtype = jnp.result_type(x, a, b, lower, upper)
    problem = vary_alike(tuple(jnp.asarray(v, dtype) for v in (x, a, b, lower, upper)))
    x, a, b, lower, upper = problem
    active = jnp.array(True)
    if not equality:
        excess = jnp.sum(a * clip(x, lower, upper)) - b
        # The strict sets have vertices on the cut, and the rounding of the sum must not hide them.
        slack = excess < -4 * tree.epsilon(x) * b if strict else excess <= 0
        active = ~slack  # NaN binds, and so spreads
    z, level = _shift(_Kind(equality, strict, simplex), active, *problem)
    below, above = sides(z, lower, upper, strict)
    return Cut(clip(z, lower, upper, strict), level, ~(below | above), active)


def cut_simplex(x: Array, radius: Scalar, *, equality: bool, strict: bool = False) -> Cut:
    return cut_box(x, 1.0, radius, 0.0, jnp.inf, equality=equality, strict=strict, simplex=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shift(
    kind: _Kind, active: Array, x: Array, a: Array, b: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """x − νa and ν."""
    if kind.simplex:
        return _search_simplex(x, b, active)
    return _search_box(x, a, b, lower, upper, active)


@_shift.defjvp
def _shift_jvp(kind: _Kind, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiate φ(ν) = 0 with each entry kept on its piece."""
    (active, _, a, b, lower, upper), (_, dx, da, db, dlower, dupper) = primals, tangents
    z, level = result = control.preserve_custom_jvp(functools.partial(_shift, kind), *primals)
    p = clip(z, lower, upper, kind.strict)
    below, above = sides(z, lower, upper, kind.strict)
    moving = ~(below | above) & (a != 0)

    # At a vertex of the box φ can be flat, and the search may have stopped at the end of the flat,
    # where entries look free although x cannot move them.
    room = jnp.sum(jnp.where(moving, jnp.abs(a) * jnp.minimum(p - lower, upper - p), 0))
    at_vertex = room <= 16 * tree.epsilon(z) * jnp.sum(jnp.abs(a * p))
    if not kind.equality:  # a set that is only the lowest face of the box binds its own points too
        lowest = jnp.all((a == 0) | (p == jnp.where(a > 0, lower, upper)))
        active |= lowest & (jnp.sum(a * p) >= b)
    dz = jnp.where(active & at_vertex & moving, 0, dx - level * da)

    unit = _unit(jax.lax.stop_gradient(a))
    dp = jnp.where(below, dlower, jnp.where(above, dupper, dz))
    slope = jnp.sum(jnp.where(moving, (a / unit) ** 2, 0))
    binds = active & (slope > 0)
    drift = jnp.sum(a / unit * dp + jnp.where(active, p, 0) / unit * da) - db / unit
    change = jnp.where(binds, drift, 0) / jnp.where(binds, slope, 1)
    return result, (dz - a / unit * change, change / unit)


def _unit(a: Array) -> Array:
    peak = tree.largest(a)
    return jnp.where(peak > 0, peak, 1)


def _mass_above(x: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Σ max(x − ν, 0) and the number of its positive terms, for ν = high + low.

    One reduction with two results reads x once and stores nothing, where two would store their
    terms. It adds in order, so a long vector goes in blocks, for accuracy and for parallelism.
    """

    def sums(block: Array) -> tuple[Array, Array]:
        z = (block - high) - low
        add = lambda p, q: (p[0] + q[0], p[1] + q[1])
        terms = (jnp.maximum(z, 0), (z > 0).astype(x.dtype))
        return jax.lax.reduce(terms, (np.zeros((), x.dtype),) * 2, add, (block.ndim - 1,))

    if len(x) <= 2 * _BLOCK:
        return sums(x)
    whole = len(x) - len(x) % _BLOCK
    (mass, count), rest = sums(x[:whole].reshape(-1, _BLOCK)), sums(x[whole:])
    return jnp.sum(mass) + rest[0], jnp.sum(count) + rest[1]


def _search_simplex(x: Array, radius: Array, active: Array) -> tuple[Array, Array]:
    """Newton's method from the left, which needs no safeguard because φ is convex.

    Each step divides φ·φ′ by at least 4, which bounds the passes. ν is kept as an unevaluated sum
    of two numbers, so that the result is accurate even when it is far smaller than x.
    """
    noise = tree.epsilon(x) * radius

    def newton(carry: Any) -> Any:
        high, low, passes, _ = carry
        mass, count = _mass_above(x, high, low)
        excess = mass - radius
        going = (jnp.abs(excess) > noise * (2 + passes)) & (passes < _MAX_PASSES)
        low += excess / jnp.maximum(count, 1)
        total = high + low
        moved = (total, low - (total - high))
        return *tree.where(going | jnp.isnan(excess), moved, carry[:2]), passes + 1, going

    start = (jnp.where(active, jnp.max(x), 0), jnp.where(active, -radius, 0))
    high, low, *_ = control.while_loop(
        lambda carry: carry[3], newton, (*start, jnp.zeros((), x.dtype), active)
    )
    return (x - high) - low, high + low


def _search_box(
    x: Array, a: Array, b: Array, lower: Array, upper: Array, active: Array
) -> tuple[Array, Array]:
    """Find ν, subtract νa from x, and search again while rounding leaves the result off the cut.

    A second round is needed only where the result is far smaller than x.
    """
    unit, eps = _unit(a), tree.epsilon(x)
    a, b = a / unit, b / unit

    def violation(z: Array) -> Array:
        terms = a * clip(z, lower, upper)
        excess = jnp.abs(jnp.sum(terms) - b)
        return jnp.where(excess == 0, 0, excess / (jnp.sum(jnp.abs(terms)) + jnp.abs(b)))

    def recentre(carry: Any) -> Any:
        z, level, rounds, _, _ = carry
        change = _find_root(z, a, b, lower, upper)
        z -= change * a
        error = violation(z)
        going = (error > eps * (2 + 2 * rounds)) & (change != 0) & (rounds < MAX_ROUNDS)
        return z, level + change, rounds + 1, error, going

    zero = jnp.zeros((), x.dtype)
    start = (x, zero, zero, zero, active)
    z, level, _, error, _ = control.while_loop(lambda carry: carry[4], recentre, start)
    failure = jnp.where(error <= tolerance(x), 0, jnp.nan)
    return z + failure, level / unit + failure


def _find_root(x: Array, a: Array, b: Array, lower: Array, upper: Array) -> Array:
    """Newton's method inside a bracket whose ends are moved up to the breakpoints of φ."""
    sign = jnp.where(jnp.sum(a * clip(x, lower, upper)) < b, -1, 1).astype(x.dtype)
    a, b = sign * a, sign * b  # now the root is not negative
    ends = [jnp.where(a == 0, jnp.inf, (x - bound) / a) for bound in (lower, upper)]
    enter, leave = jnp.minimum(*ends), jnp.maximum(*ends)  # an entry is free between these
    last = jnp.max(jnp.where(leave < jnp.inf, leave, jnp.where(enter < jnp.inf, enter, 0)))
    most, least = a * jnp.where(a > 0, upper, lower), a * jnp.where(a > 0, lower, upper)

    def narrow(carry: Any) -> Any:
        level, left, right, passes, _ = carry
        # Where x dwarfs the bounds, an entry's breakpoints round to one number and φ jumps there.
        # So φ is read from the breakpoints, on both sides of the trial.
        terms = jnp.where((level <= enter) & (a != 0), most, a * clip(x - level * a, lower, upper))
        after = jnp.sum(jnp.where(level >= leave, least, terms)) - b
        before = jnp.sum(jnp.where((level >= leave) & (level > enter), least, terms)) - b
        rising = (after > 0) | (passes == 0)
        excess = jnp.where(rising, jnp.maximum(after, 0), jnp.minimum(before, 0))
        # Mirroring the axis when the root lies to the left lets one formula look both ways.
        here = jnp.where(rising, level, -level)
        first, second = jnp.where(rising, enter, -leave), jnp.where(rising, leave, -enter)
        slope = jnp.sum(jnp.where((first <= here) & (here < second), a * a, 0))
        corner = jnp.min(jnp.where(first > here, first, jnp.where(second > here, second, jnp.inf)))
        on_piece = jnp.abs(excess) / slope <= corner - here
        newton = level + excess / slope

        edge = jnp.where(on_piece, level, jnp.where(rising, corner, -corner))
        left, right = jnp.where(rising, edge, left), jnp.where(rising, right, edge)
        stuck = ~(jnp.abs(excess) > 0) | ((slope == 0) & (corner == jnp.inf))
        found = on_piece & rising
        closed = left >= right

        top = jnp.maximum(left, jnp.minimum(right, last))
        middle = jnp.sqrt(jnp.maximum(left, jnp.finfo(x.dtype).tiny)) * jnp.sqrt(top)
        trusted = (passes < _NEWTON_PASSES) | (passes % 2 == 0)
        inside = trusted & (left < newton) & (newton < right)
        trial = jnp.where(inside, newton, jnp.clip(middle, left, top))
        # A step back can cancel, so a root is taken only from the left end of its piece.
        trial = jnp.where(on_piece, jnp.maximum(-corner, left), trial)
        level = jnp.where(stuck, level, jnp.where(found, newton, jnp.where(closed, edge, trial)))
        return level, left, right, passes + 1, ~(stuck | found | closed) & (passes < _MAX_PASSES)

    zero = jnp.zeros((), x.dtype)
    start = (zero, zero, zero + jnp.inf, jnp.int32(0), jnp.array(True))
    return sign * control.while_loop(lambda carry: carry[4], narrow, start)[0]
