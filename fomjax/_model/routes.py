"""The routes on which `minimize` tries a fast method first, and hands on to `ssnal` if it fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from fomjax._engine.method import Method
from fomjax._model.merging import Merged
from fomjax._model.reading import Model
from fomjax._model.regression import suits_newton
from fomjax._solvers import active_set, fdpg, fista, prox_newton

FIRST_ORDER_STEPS = 8_000
"""With `ssnal`'s 2,000 that makes the 10,000 which a first-order solver takes by default."""


class Route(NamedTuple):
    """A first method, which must define `adopt`.

    Attributes:
        name: What `explain` calls it.
        form: The public solver whose arguments it takes, and whose dual and split it gives.
        build: Makes the method from those arguments and the start, as a `Vector`.
        steps: The most that it takes before it hands on.
        uses: What it takes from a smooth term.
    """

    name: str
    form: str
    build: Callable[..., Method]
    steps: int
    uses: str


FISTA = Route("fista", "fista", fista.build, FIRST_ORDER_STEPS, "gradient")
FDPG = Route("fdpg", "fdpg", fdpg.build, FIRST_ORDER_STEPS, "conjugate")
ACTIVE_SET = Route(
    "active_set", "ssnal", active_set.build, active_set.STEPS, "gradient and Hessian"
)
NEWTON = Route("prox_newton", "fista", prox_newton.build, FIRST_ORDER_STEPS, "gradient and Hessian")

Condition = Callable[[Model, Merged], str | None]
"""Why a route suits a model, as a clause, or None if it does not."""

FASTER: tuple[tuple[Condition, Route], ...] = ((suits_newton, NEWTON),)
"""The private methods for special structure. A convex model takes the first that suits it."""
