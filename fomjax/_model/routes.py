"""The routes on which `minimize` tries a fast method first, and hands on to `ssnal` if it fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from fomjax._base.tree import Vector
from fomjax._engine.method import Method
from fomjax._model.quadratic import is_small_program
from fomjax._solvers import active_set, dense_ssnal, fdpg, fista, prox_newton, ssnal

FIRST_ORDER_STEPS = 8_000
"""With `ssnal`'s 2,000 that makes the 10,000 which a first-order solver takes by default."""


class Route(NamedTuple):
    """A first method, which must define `adopt`.

    Attributes:
        name: What `explain` calls it.
        form: The public solver whose arguments it takes, and whose dual and split it gives.
        build: Makes the method from those arguments and the start, as a `Vector`.
        steps: The most that it takes before it hands on.
    """

    name: str
    form: str
    build: Callable[..., Method]
    steps: int


FISTA = Route("fista", "fista", fista.build, FIRST_ORDER_STEPS)
FDPG = Route("fdpg", "fdpg", fdpg.build, FIRST_ORDER_STEPS)
NEWTON = Route("prox_newton", "fista", prox_newton.build, FIRST_ORDER_STEPS)
ACTIVE_SET = Route("active_set", "ssnal", active_set.build, active_set.STEPS)


def finisher(f: Any, g: Any, A: Any, h: Any, x: Vector) -> Method:
    """`ssnal`, on matrices where the model allows, which compiles in about half the time."""
    solver = dense_ssnal if is_small_program(f, g, A, h, x) else ssnal
    return solver.build(f, g, A, h, x)
