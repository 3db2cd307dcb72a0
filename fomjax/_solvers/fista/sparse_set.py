"""FISTA on some columns of a sparse matrix, for a g that holds entries at zero.

As in `working_set`, a KKT check takes the whole gradient and admits entries that the full step
would move, and the residual is that of the full step. Here the set may have any size, and a step
costs as much as the non-zeros in its columns. So the set also shrinks, when that saves enough.
The metric has the term of `rank_one` for the columns' means.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from fomjax._base import control, tree
from fomjax._base.tree import Scalar, Vector, times
from fomjax._components.scaling import prox_in, weights
from fomjax._engine.method import Report
from fomjax._oracles.smooth import Point
from fomjax._oracles.sparse import SparseMap, sparse_map_of
from fomjax._solvers.fista.kkt import CHECK_INTERVAL, FALL, OnWorkingSet, full_over_own
from fomjax._solvers.fista.rank_one import with_rank_one
from fomjax._solvers.fista.sparse_columns import Chunked, Entries
from fomjax._solvers.prox_gradient import factors

FEWEST_ENTRIES = 2**15
"""With fewer non-zeros, a step's work on vectors outweighs its products."""
FIRST_SIZE, GROWTH = 256, 2
"""A set has at most so many entries, or so many times those that it needs."""
MARGIN = 1.25
"""An entry may be admitted if this multiple of its gradient would move it."""
SHRINKS = 0.6
"""A set that lacks nothing is chosen again once it needs no more than this share of its entries.
All of these are tuned on lassos and logistic regressions of word counts."""
OCTAVES, BISECTIONS = 32, 10
"""The range of the scores below the best that are told apart, and how finely."""


class Schedule(NamedTuple):
    """When to check, and what the last check found.

    Attributes:
        age: 0 if a check is due, and else the number of the next step since the last.
        goal: The set's own residual at which the next is due, which is `fall` times the first.
        full_over_own: The length of the full step over that of its part in the set.
        residual: That of the last full step.
    """

    age: Scalar = 0
    fall: Scalar = 0.0
    goal: Scalar = 0.0
    full_over_own: Scalar = 1.0
    residual: Scalar = jnp.inf

    def after(self, report: Report, tol: Array) -> Schedule:
        own, is_full = report.residual, self.age == 1
        residual = jnp.where(is_full | jnp.isnan(own), own * self.full_over_own, self.residual)
        goal = jnp.where(is_full, own * self.fall, self.goal)
        goes_on = (self.age < CHECK_INTERVAL) & (own > jnp.maximum(goal, tol))
        later = self._replace(age=jnp.where(goes_on, self.age + 1, 0), goal=goal, residual=residual)
        return tree.where(report.accepted, later, self)


class State(NamedTuple):
    """The loop's state.

    Attributes:
        holds: Marks the entries of x in the set.
        part: The columns that those multiply.
        mean: The u of `rank_one`.
    """

    iterate: Any
    schedule: Schedule
    holds: Vector
    part: Entries
    mean: Vector


class _Restricted(NamedTuple):
    """A as a step sees it, which is zero outside the set that `holds` marks, if one is given."""

    map: SparseMap
    part: Entries | None = None
    holds: Vector | None = None

    @property
    def _in_use(self) -> SparseMap:
        return self.map._replace(matrix=self.map.matrix._replace(part=self.part))

    def forward(self, x: Vector) -> Vector:
        return Vector(self._in_use._forward(x.tree))

    def adjoint(self, y: Vector) -> Vector:
        gradient = Vector(self._in_use._adjoint(y.tree, None))
        if self.holds is None:
            return gradient
        return jax.tree.map(lambda holds, entry: jnp.where(holds, entry, 0), self.holds, gradient)


class SparseSet(OnWorkingSet):
    runs_in_turn: ClassVar = True

    def __init__(self, fista: Any, tol: Array) -> None:
        A = fista.f.A.map._replace(matrix=Chunked(fista.f.A.map.matrix))
        self.fista, self.tol = fista._replace(f=fista.f._replace(A=_Restricted(A))), tol

    def init(self, x0: Vector, warm_state: Any) -> State:
        holds = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, bool), x0)
        room = Entries.room_in(self.fista.f.A.map.matrix)
        return State(self.fista.init(x0, warm_state), Schedule(), holds, room, tree.zeros_like(x0))

    def _on_set(self, state: State) -> Any:
        return self.fista.f._replace(A=_Restricted(self.fista.f.A.map, state.part, state.holds))

    def step(self, state: State) -> tuple[State, Report]:
        iterate, is_due = state.iterate, state.schedule.age == 0
        kkt_check = lambda old: self._kkt_check(iterate, old)
        state = control.lazy_cond(is_due, kkt_check, state._replace(iterate=None))
        f, g = self._on_set(state), self.fista.g
        if g.is_convex:
            f, g = with_rank_one(f, g, state.mean, self.fista.extrapolate(iterate)[0].x)
        iterate, report = self.fista._replace(f=f, g=g).step(iterate)
        schedule = state.schedule.after(report, self.tol)
        report = report._replace(residual=schedule.residual)
        return state._replace(iterate=iterate, schedule=schedule), report

    def _kkt_check(self, iterate: Any, state: State) -> State:
        t, (y, _, _) = iterate.search.step, self.fista.extrapolate(iterate)
        metric, gradient = factors(iterate), self.fista.f.gradient(y)[0]
        flat, (holds, shaped) = lambda v: ravel_pytree(v)[0], ravel_pytree(state.holds)
        prox = lambda x, slope: prox_in(self.fista.g, x, slope, t, metric)
        length = lambda v: jnp.abs(flat(times(v, weights(metric))))
        move, zero = length(prox(y.x, gradient) - y.x), tree.zeros_like(gradient)
        # An entry may be left out only if it is at a kink of g, and so stays there unless pulled.
        nudge = jax.tree.map(lambda leaf: leaf + jnp.finfo(t.dtype).tiny ** 0.5, zero)
        stays = lambda v: flat(prox(v, zero)) == 0
        has_kink = stays(zero) & (stays(nudge) | stays(-nudge)) & self.fista.g.is_entrywise
        needed = (flat(iterate.point.x) != 0) | (flat(iterate.previous.x) != 0) | ~has_kink
        score = jnp.where(needed, 0, length(prox(zero, MARGIN * gradient)))
        room = jnp.maximum(GROWTH * _count(needed), FIRST_SIZE) - _count(needed)
        wanted, lacks = needed | _best(score, room), jnp.any((needed | (move != 0)) & ~holds)

        def choose(state: State) -> State:
            A = self.fista.f.A.map
            part = A.matrix.copy_columns(A.pick(shaped(wanted)), state.part)
            return state._replace(holds=shaped(wanted), part=part)

        state = control.lazy_cond(lacks | (_count(wanted) < SHRINKS * _count(holds)), choose, state)
        factor = full_over_own(move, flat(state.holds))
        checked = state.schedule._replace(
            age=1, fall=jnp.where(lacks, FALL, 0), full_over_own=factor
        )
        return state._replace(
            schedule=tree.cast_like(checked, state.schedule), mean=self._mean(y, state)
        )

    def _mean(self, y: Point, state: State) -> Vector:
        """A*He/√⟨e, He⟩, for H = ∇²h and an e that raises all rows. So uuᵀ is no more than ∇²f."""
        z, others = y.image.tree
        e = Vector((jnp.ones_like(z), tree.zeros_like(others)))
        He = self.fista.preconditioner.hessian.product(y.image, e)
        u = self._on_set(state).A.adjoint(He) / jnp.sqrt(tree.inner(e, He))
        return tree.where(tree.all_finite(u), u, tree.zeros_like(u))


def _count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def _best(score: Array, count: Array) -> Array:
    """A mask of the positive scores, or of about so many of the highest. Ties all count."""
    top = jnp.max(score)

    def bisect(k: Array, depth: Array) -> Array:
        middle = depth - OCTAVES * 0.5 ** (k + 1).astype(depth.dtype)
        return jnp.where(_count(score > top * 2**-middle) >= count, middle, depth)

    depth = lax.fori_loop(0, BISECTIONS, bisect, jnp.full_like(top, OCTAVES))
    return score > jnp.where(depth < OCTAVES, top * 2**-depth, 0)


def with_sparse_set(fista: Any, tol: Array) -> SparseSet | None:
    """This `Fista` with a working set, if its problem is of a kind that gains from one."""
    A = sparse_map_of(fista.f)
    is_large = A is not None and A.matrix.values.size >= FEWEST_ENTRIES
    return SparseSet(fista, tol) if is_large and fista.preconditioner is not None else None
