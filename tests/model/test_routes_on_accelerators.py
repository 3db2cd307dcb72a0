"""The faster routes of `minimize`, in the programs that are lowered for an accelerator."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions, sets
from fomjax._model import routes
from tests.engine import lowered

RNG = np.random.default_rng(0)
A = RNG.normal(size=(20, 5)) @ np.triu(np.ones((5, 5))) * np.geomspace(1, 30, 5) + 3
TARGETS = RNG.normal(size=(3, 20))

# Each has its terms, and the waits for each trial. A Newton step is tested for once in a round, and
# an active-set step waits at least once for its pivots.
ROUTES = {
    "prox_newton": (lambda b: [functions.logistic(A, jnp.sign(b)), functions.l1()], Fraction(1, 4)),
    "active_set": (
        lambda b: [functions.least_squares(A, 9 * b), sets.box(-1, 1).compose(A[:7])],
        2,
    ),
}
STEPS = {route.name: route.steps for route in (routes.NEWTON, routes.ACTIVE_SET)}


def batch(route):
    """Without the finisher, whose own test is the engine's."""

    def solve(b):
        terms, x0 = ROUTES[route][0](b), jnp.zeros(5)
        assert route in fom.explain(terms, x0)
        found = fom.minimize(terms, x0, max_iter=STEPS[route])
        return found.x, found.iterations, found.status

    return jax.vmap(solve)


@pytest.mark.parametrize("route", ROUTES)
def test_waits_for_the_host_in_float32(route):
    with jax.enable_x64(False):
        exported = lowered.export(batch(route), np.float32(TARGETS))
    lowered.assert_needs_no_host_or_float64(exported)
    assert lowered.waits_per_trial(exported) == [ROUTES[route][1]]


@pytest.mark.parametrize("route", ROUTES)
def test_the_same_answers_as_on_a_cpu(route):
    x, steps, status = lowered.export(batch(route), TARGETS, platform="tpu").call(TARGETS)
    expected = jax.jit(batch(route))(TARGETS)
    assert not status.any() and steps.tolist() == expected[1].tolist()
    np.testing.assert_allclose(x, expected[0], atol=1e-9)
