"""The finisher of quadratic programs, run alone on all that a route might hand on."""

import functools

import jax
import numpy as np
import pytest

from fomjax import Status, functions, sets
from fomjax._base.tree import Vector
from fomjax._engine.options import Options
from fomjax._engine.solve import solve
from fomjax._model import routes
from fomjax._solvers import dense_ssnal
from fomjax._solvers.dense_ssnal.method import DenseSsnal
from fomjax._solvers.ssnal.method import Ssnal
from tests.stress import verdicts
from tests.stress.families import family
from tests.stress.problems import Instance


def terms(h, g, p):
    penalty = (functions.l1(p.penalty) if g == "l1" else sets.nonnegative()).tilt(p.c)
    if h == "squares":
        return p.weight * functions.least_squares(p.M, p.b), None, None, penalty
    loss = p.weight * functions.l1().shift(p.b) if h == "absolute" else sets.box(-np.inf, p.b)
    return None, loss, p.M, penalty


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("h", "g"), [("absolute", "l1"), ("squares", "nonnegative"), ("inequalities", "nonnegative")]
)
def test_awkward_programs_are_solved_or_flagged(h, g, dtype):
    def alone(p):
        build = functools.partial(dense_ssnal.build, *terms(h, g, p))
        return solve(build, p.x0, None, None, Options(300, diff="none"))

    makers = [family(kind, h, g, "ssnal") for kind in ("planted", "raw columns", "huge costs")]
    instances = [make(dtype, seed) for make in makers for seed in range(32)]
    batch = Instance(*map(np.array, zip(*instances, strict=True)))._replace(x=None)
    found = jax.device_get(jax.jit(lambda batch: jax.lax.map(alone, batch))(batch))

    decided = 0
    for p, x, status in zip(instances, found.x, map(Status, found.status), strict=True):
        error = verdicts.error(h, g, p, x, dtype)
        assert not verdicts.is_false(status, error, dtype)
        assert not verdicts.is_false_flag(status, h, p)
        decided += status in (Status.CONVERGED, Status.STALLED, *verdicts.FLAGS)
    assert decided >= 0.98 * len(instances)


@pytest.mark.parametrize(
    ("f", "h", "size", "kind"),
    [
        (functions.squared_distance(1.0), functions.l1(), 700, DenseSsnal),
        (functions.squared_distance(1.0), functions.l1(), 701, Ssnal),
        (functions.squared_distance(1.0), sets.euclidean_ball(), 3, Ssnal),
        (functions.squared_distance(1.0), None, 3, Ssnal),
        (functions.softplus(), functions.l1(), 3, Ssnal),
    ],
)
def test_the_models_that_it_finishes(f, h, size, kind):
    assert type(routes.finisher(f, None, None, h, Vector(np.zeros(size)))) is kind
