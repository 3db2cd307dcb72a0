"""One step of FISTA on the dual of f(x) + g(Ax), which is to minimise f*(−A*y) + g*(y)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Prox, Vector
from fomjax._components.line_search import Search, StepRule, Trial
from fomjax._engine.method import RUNNING
from fomjax._engine.solution import Status
from fomjax._oracles.conjugate import Dual, Effort
from fomjax._solvers.fista.method import Momentum

T = TypeVar("T")

LARGE = 2**14
"""The number of entries from which passes over memory cost more than the operations' overhead."""


class Ascent(NamedTuple):
    """What one step hands to the next."""

    point: Dual
    other: Dual
    momentum: Momentum
    search: Search
    effort: Effort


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
    prox: Prox,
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
    a = once(s, w, lambda: A.forward(u) + w * (1 / s))
    v = lambda: prox(a, 1 / s)
    if tree.size(w) < LARGE:
        v = functools.partial(lambda known: known, v())
    y = once(s, w, lambda: s * (a - v()))
    p = once(s, u, lambda: -A.adjoint(y))
    x, effort = f.minimiser(p, u, effort)
    new = Dual(y, p, x)

    seen, start, last = lax.stop_gradient((new, Dual(w, p_w, u), old.y))
    d, onward = seen.y - start.y, seen.y - last
    unit = 1.0 if _has_range(d) else first_usable(size, 1)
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


def once(s: Array, like: Vector, compute: Callable[[], Vector]) -> Vector:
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


def no_momentum(search: Search) -> Momentum:
    zero = jnp.zeros_like(search.step)
    return Momentum(zero, zero, search.step)
