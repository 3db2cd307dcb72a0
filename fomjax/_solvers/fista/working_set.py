"""FISTA on a few columns of a wide matrix, for f(x) = h(Ax) and a g that holds entries at zero.

Only the entries in a working set move, so a step reads only their columns (as in Massias, Gramfort
and Salmon, 2018). A KKT check takes the whole gradient, and admits the entries that the full step
would move. The residual is taken only there, and is that of the full step: nothing left out can
pass for converged. Where the point is not sparse enough, the steps use the whole matrix.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.scalars import divide
from fomjax._base.tree import Scalar, Vector, times
from fomjax._components.scaling import prox_in, weights
from fomjax._engine.method import Report
from fomjax._oracles.smooth import through_matrix
from fomjax._solvers.fista.kkt import CHECK_INTERVAL, FALL, OnWorkingSet, full_over_own
from fomjax._solvers.prox_gradient import factors
from fomjax._tracing.entrywise import is_entrywise

FEWEST_ENTRIES = 2**18
"""A smaller matrix stays in the cache, where products with all of it cost little."""
CROWDED, ROOMY = 0.95, 0.7
"""The share of the set above which the whole matrix is used, and below which the set is again."""
COLUMN_SHARE, ROW_FACTOR, ALIGNMENT = 5, 1.5, 16
"""The set holds one column in 5, or steps gain little. A lasso has a solution with no more
non-zeros than rows, and iterates have some more. It fills whole cache lines."""
FIRST_SHARE = 4
"""The first check fills one part in this of the set, and later ones double the support."""


class Columns(NamedTuple):
    """The working set.

    Attributes:
        matrix: Its columns of A.
        entries: The entry of x for each of them.
        places: The column for each entry of x, or one past the last if it is left out.
    """

    matrix: Array
    entries: Array
    places: Array

    @property
    def holds(self) -> Array:
        return self.places < self.entries.size


class Schedule(NamedTuple):
    """When to check, and what the last check found.

    Attributes:
        restricted: Whether the steps use the working set.
        max_support: The non-zeros below which they go back to it. It falls at each failure.
        age: The steps since the check, or 0 if one is due.
        goal: The set's own residual at which the next is due. A check leaves a factor here.
        full_over_own: The length of the full step over that of its part in the set.
        residual: That of the last full step.
    """

    restricted: Scalar
    max_support: Scalar
    age: Scalar
    goal: Scalar
    full_over_own: Scalar
    residual: Scalar


class State(NamedTuple):
    iterate: Any
    schedule: Schedule
    columns: Columns


class _Restricted(NamedTuple):
    """A as a step sees it: zero outside the working set, if that is in use."""

    matrix: Array
    columns: Columns
    restricted: Array

    def forward(self, x: Vector) -> Vector:
        (v,), (part, entries, _) = jax.tree.leaves(x), self.columns
        few = lambda: part @ v.at[entries].get(mode="promise_in_bounds")
        return Vector(lax.cond(self.restricted, few, lambda: self.matrix @ v))

    def adjoint(self, y: Vector) -> Vector:
        part, _, places = self.columns
        few = lambda: (y.tree @ part).at[places].get(mode="fill", fill_value=0)
        return Vector(lax.cond(self.restricted, few, lambda: y.tree @ self.matrix))


class WorkingSet(OnWorkingSet):
    _static: ClassVar = ("capacity",)

    def __init__(self, fista: Any, matrix: Array, capacity: int, tol: Array) -> None:
        self.fista, self.matrix, self.capacity, self.tol = fista, matrix, capacity, tol

    def init(self, x0: Vector, warm_state: Any) -> State:
        (rows, length), size, dtype = self.matrix.shape, self.capacity, self.matrix.dtype
        places = jnp.full(length, size, jnp.int32)
        columns = Columns(jnp.zeros((rows, size), dtype), jnp.zeros(size, jnp.int32), places)
        schedule = Schedule(True, ROOMY * size, 0, 0.0, 1.0, jnp.inf)
        return State(self.fista.init(x0, warm_state), schedule, columns)

    def step(self, state: State) -> tuple[Any, Report]:
        iterate, schedule, columns = state
        support = (iterate.point.x.tree != 0) | (iterate.previous.x.tree != 0)
        restricted = schedule.restricted | (jnp.sum(support, dtype="int32") < schedule.max_support)
        due = restricted & (schedule.age == 0)
        kkt_check = lambda found: self._kkt_check(iterate, support, *found)
        schedule = schedule._replace(restricted=restricted)
        schedule, columns = control.lazy_cond(due, kkt_check, (schedule, columns))

        f = self.fista.f._replace(A=_Restricted(self.matrix, columns, schedule.restricted))
        iterate, report = self.fista._replace(f=f).step(iterate)

        own, is_full = report.residual, schedule.age == 0
        factor = jnp.where(schedule.restricted, schedule.full_over_own, 1)
        residual = jnp.where(is_full | jnp.isnan(own), own * factor, schedule.residual)
        goal = jnp.where(is_full, own * schedule.goal, schedule.goal)
        is_fresh = schedule.restricted & (schedule.age < CHECK_INTERVAL)
        age = jnp.where(is_fresh & (own > jnp.maximum(goal, self.tol)), schedule.age + 1, 0)
        later = schedule._replace(age=age, goal=goal, residual=residual)
        schedule = tree.where(report.accepted, later, schedule)
        return State(iterate, schedule, columns), report._replace(residual=residual)

    def _kkt_check(
        self, iterate: Any, support: Array, schedule: Schedule, columns: Columns
    ) -> tuple[Schedule, Columns]:
        t, (y, _, _) = iterate.search.step, self.fista.extrapolate(iterate)
        metric, g = factors(iterate), self.fista.g
        gradient_step = t * times(self.fista.f.gradient(y)[0], metric).tree
        prox = lambda v: prox_in(g, Vector(v), Vector(0 * v), t, metric).tree
        length = lambda v: jnp.abs(times(Vector(v), weights(metric)).tree)
        move = length(prox(y.x.tree - gradient_step) - y.x.tree)
        # An entry may be left out only if it is at a kink of g, and so stays there unless pulled.
        nudge = jnp.full_like(gradient_step, jnp.finfo(t.dtype).tiny ** 0.5)
        has_kink = (prox(0 * nudge) == 0) & ((prox(nudge) == 0) | (prox(-nudge) == 0))
        needed = support | ~has_kink
        count = jnp.sum(needed, dtype=jnp.int32)
        lacks = jnp.any((needed | (move != 0)) & ~columns.holds)
        crowded = lacks & (count > CROWDED * self.capacity)

        def choose(columns: Columns) -> Columns:
            share = lambda v: divide(v, jnp.max(v))
            score = jnp.where(move != 0, 1 + share(move), share(length(prox(-2 * gradient_step))))
            # Admitting all that fit would fill the set with entries that later leave.
            wanted = jnp.maximum(2 * count, self.capacity // FIRST_SHARE)
            return self._best(jnp.where(needed, 3, score), wanted)

        columns = control.lazy_cond(lacks & ~crowded, choose, columns)
        goal = jnp.where(lacks, FALL, 0)
        max_support = schedule.max_support * jnp.where(crowded, ROOMY, 1)
        checked = schedule._replace(restricted=~crowded, max_support=max_support)
        checked = checked._replace(goal=goal, full_over_own=full_over_own(move, columns.holds))
        return tree.cast_like(checked, schedule), columns

    def _best(self, score: Array, count: Array) -> Columns:
        size = self.capacity
        entries = lax.top_k(score.astype(jnp.float32), size)[1]  # far faster than in float64
        ranks = jnp.arange(size, dtype=jnp.int32)
        places = jnp.full(score.size, size, jnp.int32)
        places = places.at[entries].set(jnp.where(ranks < count, ranks, size), unique_indices=True)
        # Indexing by columns would read A a column at a time, which is far slower.
        where = jnp.broadcast_to(entries, (len(self.matrix), size))
        part = jnp.take_along_axis(self.matrix, where, 1, mode="promise_in_bounds")
        return Columns(part, entries, places)


def with_working_set(fista: Any, tol: Array) -> WorkingSet | None:
    """This `Fista` with a working set, if its problem is of a kind that gains from one."""
    prox = fista.g.prox
    is_large = any(leaf.size > FEWEST_ENTRIES for leaf in jax.tree.leaves(fista.f))
    if not is_large or control.is_manual() or control.is_split(fista):
        return None
    may_have_kinks = prox.program.operations and is_entrywise(prox)
    if not may_have_kinks or (found := through_matrix(fista.f, prox.zeros())) is None:
        return None
    f, matrix = found
    rows, length = matrix.shape
    if rows > length or matrix.size <= FEWEST_ENTRIES:
        return None
    capacity = -(-min(length // COLUMN_SHARE, int(ROW_FACTOR * rows)) // ALIGNMENT) * ALIGNMENT
    return WorkingSet(fista._replace(f=f), matrix, capacity, tol)
