"""One step of FISTA on the dual of f(x) + g(Ax), which is to minimise f*(−A*y) + g*(y)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._engine.method import RUNNING
from fomjax._engine.solution import Status
from fomjax._solvers.conjugate import Dual, Effort
from fomjax._solvers.fista import Momentum
from fomjax._solvers.line_search import Search, StepRule, Trial
from fomjax._tree import Scalar, Vector

T = TypeVar("T")

GAP_ROOM = 32
"""A relative gap may be this many times `tol`. It sums rounding errors that a norm averages."""


LARGE = 2**14
"""The number of entries from which passes over memory cost more than the operations' overhead."""


class Ascent(NamedTuple):
    """What one step hands to the next."""

    point: Dual
    other: Dual
    momentum: Momentum
    search: Search
    effort: Any


class Outcome(NamedTuple):
    """How a trial went.

    Attributes:
        point: The new dual point.
        split: Gives the v that stands in for Ax, at which the new y is a subgradient of g. If v
            is large it is computed again, which costs less than to store it at each step.
        move: The length of the dual step, which is s‖Au − v‖.
    """

    point: Dual
    split: Callable[[], Vector]
    move: Array
    accepted: Array
    status: Array


def dual_step(
    f: Any,
    A: Any,
    prox: Callable[[Vector, Scalar], Vector],
    rule: StepRule,
    restart: bool,
    state: Ascent,
    size: Array,
) -> tuple[Ascent, Outcome]:
    """One trial. `size` is that of the terms that make up y, and so sets its rounding level."""
    old, other, momentum, search, effort = state
    s, t = search.step, momentum.next_t(search.step)
    w, p_w, u = jax.tree.map(lambda a, b: a + momentum.lead / t * (a - b), old, other)
    if not f.extrapolates:
        u, effort = f.minimiser(p_w, u, effort)
    a = _once(s, w, lambda: A.forward(u) + w * (1 / s))
    v = lambda: prox(a, 1 / s)
    if tree.size(w) < LARGE:
        v = functools.partial(lambda known: known, v())
    y = _once(s, w, lambda: s * (a - v()))
    p = _once(s, u, lambda: -A.adjoint(y))
    x, effort = f.minimiser(p, u, effort)
    new = Dual(y, p, x)

    seen, start, last = lax.stop_gradient((new, Dual(w, p_w, u), old.y))
    d, onward = seen.y - start.y, seen.y - last
    unit = 1.0 if _has_range(d) else positive_or(size, 1)
    if not _has_range(d):
        d, onward = d * (1 / unit), onward * (1 / unit)
    square, agreement = tree.inner_products((d, d), (d, onward))
    move = unit * jnp.sqrt(square)
    trial = Trial(f.bend(start, seen), move, size, size)
    accepted, status, searched = rule.judge(search, trial, False)
    # Where f is only locally strongly convex, momentum may carry w out of the domain of f*.
    defined, has_momentum = ~jnp.isnan(move), momentum.lead != 0
    status = jnp.where(defined, status, jnp.where(has_momentum, RUNNING, int(Status.NON_FINITE)))
    accepted &= defined

    onwards = Momentum(t, t - 1, s).reset(restart & (agreement < 0))
    kept = tree.where(accepted, (new, old, onwards), (old, other, momentum.reset(~defined)))
    state = Ascent(*kept, tree.where(defined, searched, search), effort)
    return state, Outcome(new, v, move, accepted, status)


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, except inside `shard_map`, where `vmap` of it breaks the types of shared data."""
    if control.is_manual():
        return tree.where(condition, if_true(), if_false())
    return lax.cond(condition, if_true, if_false)


def _once(s: Array, like: Vector, compute: Callable[[], Vector]) -> Vector:
    """`compute()`, behind a branch if it is large.

    XLA would otherwise compute it afresh inside each of its many consumers. It drops an
    optimisation barrier too early to prevent that.
    """
    if tree.size(like) < LARGE:
        return compute()
    return branch(s > 0, compute, lambda: like * jnp.nan)


def _has_range(v: Vector) -> bool:
    """Whether squares stay in range at any scale that a problem may have."""
    return tree.real_dtype(v) == jnp.float64


def length(v: Vector) -> Array:
    """‖v‖ as a constant, in a single pass where the precision allows."""
    v = lax.stop_gradient(v)
    return jnp.sqrt(tree.inner(v, v)) if _has_range(v) else tree.norm(v)


def at_rest(point: Dual, search: Search, effort: Effort) -> Ascent:
    """A start without momentum."""
    zero = jnp.zeros_like(search.step)
    return Ascent(point, point, Momentum(zero, zero, search.step), search, effort)


def ratio(top: Array, bottom: Array) -> Array:
    """A relative error. It is 0 wherever the error is, even if there is no scale."""
    return jnp.where(top == 0, 0, top / bottom)


def positive_or(value: Array, fallback: Scalar) -> Array:
    return jnp.where((value > 0) & (value < jnp.inf), value, fallback)


def overlap(a: Vector, b: Vector) -> Array:
    """Σ|aᵢ||bᵢ|: an inner product whose terms cannot cancel."""
    return tree.total(jax.tree.map(lambda p, q: jnp.abs(p) * jnp.abs(q), a, b))


def split_gap(
    g: Callable[[Vector], Array], image: Vector, v: Vector, y: Vector
) -> tuple[Array, Array]:
    """g at `image` (at v, if that is outside its domain), and a bound on the duality gap.

    For y ∈ ∂g(v) the gap is g(image) − g(v) − ⟨y, image − v⟩. Its terms are not allowed to cancel,
    so that the bound also covers how far an infeasible point's value lies below the optimum.
    """
    at_image, at_v = g(image), g(v)
    value = jnp.where(jnp.isfinite(at_image), at_image, at_v)
    return value, jnp.abs(value - at_v) + overlap(y, image - v)


def settle(g: Any, image: Vector, y: Vector, s: Array) -> tuple[Array, Array]:
    """The value to report for g(image), and the distance from `image` to the domain of g."""
    fixed, point, dual, s = lax.stop_gradient((g, image, y, s))
    eps = tree.epsilon(s)
    # A user's prox may divide by α, so α is negligible rather than 0.
    alpha = jnp.maximum(eps**2 / s, jnp.finfo(s.dtype).tiny)
    distance = length(point - fixed.prox(point, alpha))
    finite = jnp.isfinite(fixed.value(point))
    inside = finite & ~(distance > 4 * eps * (length(point) + length(dual) / s))
    value = g.value(tree.where(finite, image, g.prox(image + y / s, 1 / s)))
    return value, jnp.where(inside, 0, distance)
