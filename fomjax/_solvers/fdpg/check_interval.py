"""`fdpg` on a large problem, where a step's time is that of its passes over memory.

Most of those passes serve the line search and the restart. So only the last step of an interval
takes them, and if it is rejected the whole interval is undone. Restarts then come late, which costs
about a third more steps, each at a third of the time.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import control, tree
from fomjax._base.tree import Vector
from fomjax._components.dual_step import DualIterate
from fomjax._components.momentum import Momentum, extrapolate
from fomjax._engine.accuracy import Certificate
from fomjax._engine.cpu.materialize import LARGE, materialize
from fomjax._engine.method import Method, Report, Result
from fomjax._engine.options import Options
from fomjax._oracles.conjugate import Dual, Given

LONGEST = 32
"""The most unchecked steps in a row. Beyond it the checks cost nothing that could be saved."""
STREAK = 8
"""So many accepted intervals show a step that is far too short, which then grows faster."""

_COSTLY = ("dot_general", "bcoo_dot_general", "conv_general_dilated", "gather", "fft")


class State(NamedTuple):
    """That of `Fdpg`, and the intervals since one was rejected."""

    iterate: Any
    streak: Array


class CheckInterval(Method):
    """`Fdpg` for an affine ∇f*, with the same state and, within `tol`, the same answer."""

    name: ClassVar = "fdpg"
    _static: ClassVar = ("max_iter",)

    def __init__(self, fdpg: Any, max_iter: int) -> None:
        self.fdpg, self.max_iter = fdpg, max_iter

    def init(self, x0: Vector, warm_state: Any) -> State:
        return State(self.fdpg.init(x0, warm_state), jnp.int32(0))

    def step(self, state: State) -> tuple[State, Report]:
        old, streak = state
        dual, left = old.dual, self.max_iter - 1 - old.steps
        # t is half the steps since a restart, so the next restart is never overdue by much.
        length = jnp.minimum(jnp.minimum(dual.momentum.t / 2, LONGEST).astype(jnp.int32), left)
        pairs = jnp.where(dual.search.bracketed & (dual.search.rejections == 0), length // 2, 0)
        ahead = old._replace(dual=self._unchecked(dual, pairs), steps=old.steps + 2 * pairs)
        new, report = self.fdpg.advance(ahead, True)

        search = new.dual.search
        growth = jnp.clip((search.step / dual.search.step) ** (2 * pairs), 1, 2)
        grown = search._replace(step=search.step * jnp.where(streak >= STREAK, growth, 1))
        new = new._replace(dual=new.dual._replace(search=grown))
        # An interval that overflowed tells the search nothing, so a single step comes next.
        undone = dual._replace(search=search._replace(rejections=jnp.int32(1)))
        new = tree.where(report.accepted | (pairs == 0), new, old._replace(dual=undone))
        streak = jnp.where(report.accepted, streak + 1, 0)
        return State(new, streak), report._replace(taken=2 * pairs + 1)

    def _unchecked(self, dual: DualIterate, pairs: Array) -> DualIterate:
        """In a pair of steps, the two iterates change places without being copied."""
        f, g, A, s = self.fdpg.f, self.fdpg.g, self.fdpg.A, dual.search.step

        def step(y: Vector, y_prev: Vector, momentum: Momentum) -> tuple[Vector, Vector, Momentum]:
            t, beta = momentum.coefficients(s)
            w = extrapolate(y, y_prev, beta)
            u = materialize(s, dual.point.x, lambda: f.gradient(-A.adjoint(w)))
            a = materialize(s, w, lambda: A.forward(u) + w * (1 / s))
            return s * (a - g.prox(a, 1 / s)), y, Momentum.after_move(t, s)

        def at(y: Vector) -> Dual:
            p = materialize(s, dual.point.x, lambda: -A.adjoint(y))
            return Dual(y, p, f.gradient(p))

        _, (*duals, momentum) = control.while_loop(
            lambda carry: carry[0] < pairs,
            lambda carry: (carry[0] + 1, step(*step(*carry[1]))),
            (jnp.int32(0), (dual.point.y, dual.previous.y, dual.momentum)),
        )
        point, previous = map(at, duals)
        return dual._replace(point=point, previous=previous, momentum=momentum)

    def result(self, state: State) -> Result:
        return self.fdpg.result(state.iterate)

    def split(self, x: Vector, dual: Vector, warm_state: Any) -> Vector:
        return self.fdpg.split(x, dual, warm_state)

    def certificate(self, state: State) -> Certificate:
        return self.fdpg.certificate(state.iterate)


def with_check_interval(fdpg: Any, options: Options) -> CheckInterval | None:
    """None unless it is large, and its oracles cost no more than the passes saved."""
    is_watched = options.history or options.progress or options.callback is not None
    is_affine = isinstance(fdpg.f, Given) and fdpg.f.affine
    if is_watched or not (is_affine and fdpg.restart) or tree.size(fdpg.y0) < LARGE:
        return None
    is_costly = any(oracle.program.uses(*_COSTLY) for oracle in (fdpg.A.forward, fdpg.f.gradient))
    return None if is_costly else CheckInterval(fdpg, options.max_iter)
