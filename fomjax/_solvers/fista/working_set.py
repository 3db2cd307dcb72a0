"""FISTA on a few columns of a wide matrix, for f(x) = h(Ax) and a g that holds entries at zero.

Between reviews only the entries in a working set move, so a step reads only their columns. A
review takes the whole gradient, and admits the entries that the full step would move. The residual
is taken only there, and is that of the full step: nothing left out can pass for converged. Where
the point is not sparse enough, the steps use the whole matrix.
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
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, Report, Result
from fomjax._oracles.smooth import through_matrix
from fomjax._solvers.prox_gradient import factors
from fomjax._tracing.entrywise import is_entrywise

FEWEST_ENTRIES = 2**18
"""A smaller matrix stays in the cache, where products with all of it cost little."""
PERIOD, FALL = 20, 0.1
"""A review is due after this many steps. It comes sooner if the set's own residual reaches `tol`
or, after a change of the set, falls by this factor."""
CROWDED, ROOMY = 0.95, 0.7
"""The share of the set above which the whole matrix is used, and below which the set is again."""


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


class Plan(NamedTuple):
    """When to review, and what the last review found.

    Attributes:
        narrow: Whether the steps use the working set.
        room: The count of non-zeros below which they go back to it. It falls at each failure.
        age: The steps since the review, or 0 if one is due.
        goal: The set's own residual at which the next is due. A review leaves a factor here.
        excess: The length of the full step over that of its part in the set.
        residual: That of the last full step.
    """

    narrow: Scalar
    room: Scalar
    age: Scalar
    goal: Scalar
    excess: Scalar
    residual: Scalar


class _Narrowed(NamedTuple):
    """A as a step sees it: zero outside the working set, if that is in use."""

    matrix: Array
    columns: Columns
    narrow: Array

    def forward(self, x: Vector) -> Vector:
        (v,), (part, entries, _) = jax.tree.leaves(x), self.columns
        few = lambda: part @ v.at[entries].get(mode="promise_in_bounds")
        return Vector(lax.cond(self.narrow, few, lambda: self.matrix @ v))

    def adjoint(self, y: Vector) -> Vector:
        part, _, places = self.columns
        few = lambda: (y.tree @ part).at[places].get(mode="fill", fill_value=0)
        return Vector(lax.cond(self.narrow, few, lambda: y.tree @ self.matrix))


class WorkingSet(Method):
    """`fista`, with the same memory and, within `tol`, the same answer."""

    name: ClassVar = "fista"
    _static: ClassVar = ("capacity",)

    def __init__(self, fista: Any, matrix: Array, capacity: int, tol: Array) -> None:
        self.fista, self.matrix, self.capacity, self.tol = fista, matrix, capacity, tol

    def init(self, x0: Vector, warm_state: Any) -> tuple[Any, Plan, Columns]:
        (rows, length), size, dtype = self.matrix.shape, self.capacity, self.matrix.dtype
        places = jnp.full(length, size, jnp.int32)
        columns = Columns(jnp.zeros((rows, size), dtype), jnp.zeros(size, jnp.int32), places)
        plan = Plan(True, ROOMY * size, 0, 0.0, 1.0, jnp.inf)
        return self.fista.init(x0, warm_state), plan, columns

    def step(self, state: tuple[Any, Plan, Columns]) -> tuple[Any, Report]:
        iterate, plan, columns = state
        support = (iterate.point.x.tree != 0) | (iterate.other.x.tree != 0)
        narrow = plan.narrow | (jnp.sum(support, dtype=jnp.int32) < plan.room)
        due = narrow & (plan.age == 0)
        review = lambda found: self._review(iterate, support, *found)
        plan, columns = control.lazy_cond(due, review, (plan._replace(narrow=narrow), columns))

        f = self.fista.f._replace(A=_Narrowed(self.matrix, columns, plan.narrow))
        iterate, report = self.fista._replace(f=f).step(iterate)

        own, is_full = report.residual, plan.age == 0
        excess = jnp.where(plan.narrow, plan.excess, 1)
        residual = jnp.where(is_full | jnp.isnan(own), own * excess, plan.residual)
        goal = jnp.where(is_full, own * plan.goal, plan.goal)
        is_fresh = plan.narrow & (plan.age < PERIOD) & (own > jnp.maximum(goal, self.tol))
        later = plan._replace(
            age=jnp.where(is_fresh, plan.age + 1, 0), goal=goal, residual=residual
        )
        plan = tree.where(report.accepted, later, plan)
        return (iterate, plan, columns), report._replace(residual=residual)

    def _review(
        self, iterate: Any, support: Array, plan: Plan, columns: Columns
    ) -> tuple[Plan, Columns]:
        t, (y, _, _) = iterate.search.step, self.fista.extrapolate(iterate)
        metric, g = factors(iterate), self.fista.g
        pull = t * times(self.fista.f.gradient(y)[0], metric).tree
        prox = lambda v: prox_in(g, Vector(v), Vector(0 * v), t, metric).tree
        length = lambda v: jnp.abs(times(Vector(v), weights(metric)).tree)
        move = length(prox(y.x.tree - pull) - y.x.tree)
        # An entry may be left out only if it is at a kink of g, and so stays there unless pulled.
        nudge = jnp.full_like(pull, jnp.finfo(t.dtype).tiny ** 0.5)
        has_kink = (prox(0 * nudge) == 0) & ((prox(nudge) == 0) | (prox(-nudge) == 0))
        needed = support | ~has_kink
        count = jnp.sum(needed, dtype=jnp.int32)
        lacks = jnp.any((needed | (move != 0)) & ~columns.holds)
        crowded = lacks & (count > CROWDED * self.capacity)

        def choose(columns: Columns) -> Columns:
            share = lambda v: divide(v, jnp.max(v))
            score = jnp.where(move != 0, 1 + share(move), share(length(prox(-2 * pull))))
            # Admitting all that fit would fill the set with entries that later leave.
            wanted = jnp.maximum(2 * count, self.capacity // 4)
            return self._best(jnp.where(needed, 3, score), wanted)

        columns = control.lazy_cond(lacks & ~crowded, choose, columns)
        move = divide(move, jnp.max(move))
        inside, outside = (jnp.sum(move**2, where=part) for part in (columns.holds, ~columns.holds))
        excess = jnp.where(outside == 0, 1, jnp.sqrt(1 + outside / inside))
        goal = jnp.where(lacks, FALL, 0)
        room = plan.room * jnp.where(crowded, ROOMY, 1)
        reviewed = plan._replace(narrow=~crowded, room=room, goal=goal, excess=excess)
        return tree.cast_like(reviewed, plan), columns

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

    def result(self, state: tuple[Any, Plan, Columns]) -> Result:
        return self.fista.result(state[0])

    def certificate(self, state: tuple[Any, Plan, Columns]) -> Certificate:
        return self.fista.certificate(state[0])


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
    # A lasso has a solution with no more non-zeros than rows. The set fills whole cache lines.
    capacity = -(-min(length // 5, 3 * rows // 2) // 16) * 16
    return WorkingSet(fista._replace(f=f), matrix, capacity, tol)
