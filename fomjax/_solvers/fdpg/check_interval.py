"""`fdpg` on a large problem, where a step's time is that of its passes over memory.

Most of those passes serve the line search and the restart. So only the last step of a stride takes
them, and if it is rejected the whole stride is undone. Restarts then come late, which costs about
a third more steps, each at a third of the time.
"""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from fomjax._base import control, tree
from fomjax._base.tree import Vector
from fomjax._components import dual_step as ds
from fomjax._components.dual_step import Ascent
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, Report, Result
from fomjax._engine.options import Options
from fomjax._oracles.conjugate import Given
from fomjax._solvers.fista.method import Momentum

LONGEST = 32
"""The most unchecked steps in a row."""
STREAK = 8
"""So many accepted strides show a step that is far too short, which then grows faster."""

_COSTLY = frozenset({"dot_general", "bcoo_dot_general", "conv_general_dilated", "gather", "fft"})


class Strides(Method):
    """`Fdpg` for an affine ∇f*, with the same memory and, within `tol`, the same answer."""

    name: ClassVar = "fdpg"
    _static: ClassVar = ("max_iter",)

    def __init__(self, fdpg: Any, max_iter: int) -> None:
        self.fdpg, self.max_iter = fdpg, max_iter

    def init(self, x0: Vector, warm_state: Any) -> tuple[Any, Array]:
        """The state of `Fdpg`, and the strides since one was rejected."""
        return self.fdpg.init(x0, warm_state), jnp.int32(0)

    def step(self, carried: tuple[Any, Array]) -> tuple[tuple[Any, Array], Report]:
        state, streak = carried
        ascent, left = state.ascent, self.max_iter - 1 - state.steps
        # t is half the steps since a restart, so the next restart is never overdue by much.
        length = jnp.minimum(jnp.minimum(ascent.momentum.t / 2, LONGEST).astype(jnp.int32), left)
        pairs = jnp.where(ascent.search.settled & (ascent.search.rejections == 0), length // 2, 0)
        ahead = state._replace(ascent=self._run(ascent, pairs), steps=state.steps + 2 * pairs)
        new, report = self.fdpg.advance(ahead, True)

        search = new.ascent.search
        growth = jnp.clip((search.step / ascent.search.step) ** (2 * pairs), 1, 2)
        grown = search._replace(step=search.step * jnp.where(streak >= STREAK, growth, 1))
        new = new._replace(ascent=new.ascent._replace(search=grown))
        # A stride that overflowed tells the search nothing, so a single step comes next.
        undone = ascent._replace(search=search._replace(rejections=jnp.int32(1)))
        state = tree.where(report.accepted | (pairs == 0), new, state._replace(ascent=undone))
        streak = jnp.where(report.accepted, streak + 1, 0)
        return (state, streak), report._replace(taken=2 * pairs + 1)

    def _run(self, ascent: Ascent, pairs: Array) -> Ascent:
        """Take steps unchecked. In a pair, the two iterates change places without being copied."""
        f, g, A, s = self.fdpg.f, self.fdpg.g, self.fdpg.A, ascent.search.step

        def step(y: Vector, other: Vector, momentum: Momentum) -> tuple[Vector, Vector, Momentum]:
            t = momentum.next_t(s)
            w = y + momentum.lead / t * (y - other)
            a = ds.once(s, w, lambda: A.forward(f.gradient(-A.adjoint(w))) + w * (1 / s))
            return s * (a - g.prox(a, 1 / s)), y, Momentum(t, t - 1, s)

        _, (*duals, momentum) = control.while_loop(
            lambda carry: carry[0] < pairs,
            lambda carry: (carry[0] + 1, step(*step(*carry[1]))),
            (jnp.int32(0), (ascent.point.y, ascent.other.y, ascent.momentum)),
        )
        point, other = (self.fdpg.at(y, ascent.point.x, ascent.effort)[0] for y in duals)
        return ascent._replace(point=point, other=other, momentum=momentum)

    def result(self, state: tuple[Any, Array]) -> Result:
        return self.fdpg.result(state[0])

    def certificate(self, state: tuple[Any, Array]) -> Certificate:
        return self.fdpg.certificate(state[0])


def in_strides(fdpg: Any, options: Options) -> Strides | None:
    """This `Fdpg` in strides, if it is large and its oracles cost no more than the passes saved."""
    is_watched = options.history or options.progress or options.callback is not None
    is_affine = isinstance(fdpg.f, Given) and fdpg.f.affine
    if is_watched or not (is_affine and fdpg.restart) or tree.size(fdpg.y0) < ds.LARGE:
        return None
    operations = [*fdpg.A.forward.program.operations, *fdpg.f.gradient.program.operations]
    is_costly = any(operation.equation.primitive.name in _COSTLY for operation in operations)
    return None if is_costly else Strides(fdpg, options.max_iter)
