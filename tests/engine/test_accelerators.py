"""An accelerator's program seldom waits for the host, and takes the same steps as a CPU's."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions
from fomjax._engine import handover
from tests.engine import lowered
from tests.model.test_handover import EASY, HARD, exact
from tests.model.test_handover import solve as handed_on
from tests.solvers import models

PROBLEMS = models.stacked([models.planted(seed, spread=1 + seed) for seed in range(5)])
BATCHED = ["fista", "prox_gradient", "fdpg", "adlpmm", "sfista"]
ONE_IN_EIGHT = Fraction(1, 8)


def single(*shapes):
    return [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]


def waits(function, *arguments, platform="cuda"):
    with jax.enable_x64(False):
        exported = lowered.export(function, *arguments, platform=platform)
    if platform != "cpu":
        lowered.assert_needs_no_host_or_float64(exported)
    return lowered.waits_per_trial(exported)


def solve(name, M, b, lam, **options):
    if name != "fdpg":
        return models.lasso(name, M, b, lam, **options)
    # For a lasso, each of its steps would hold an inner solve.
    f, g = functions.squared_distance(4 * b[:6]), lam * functions.l1()
    return fom.fdpg(f, g, M, jnp.zeros(6), **options)


def curved(M, b, lam, **options):
    """Its metric changes on the way, and takes a product with the Hessian for each entry."""
    f = lambda x: jnp.sum(jnp.cosh(M @ x / 4 - b / 4)) + jnp.sum(jnp.exp(3 * x))
    return fom.fista(f, lam * functions.l1(), jnp.arange(6.0), **options)


def outcome(solver):
    def run(*data):
        s = solver(*data)
        return (s.iterations, s.status), (s.x, s.value, s.history and s.history.value)

    return run


def assert_same_steps(on_accelerator, on_cpu, *data):
    counts, numbers = lowered.export(on_accelerator, *data, platform="tpu").call(*data)
    expected_counts, expected = jax.jit(on_cpu)(*data)
    np.testing.assert_array_equal(counts, expected_counts)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), numbers, expected)
    return counts, numbers


@pytest.mark.parametrize("name", BATCHED)
def test_a_batch_waits_once_in_eight_trials(name):
    batch = jax.vmap(lambda *data: solve(name, *data).x, (None, None, 0))
    assert waits(batch, *single((12, 6), (12,), (3,))) == [ONE_IN_EIGHT]


def test_a_costly_branch_is_tested_once_in_a_round_and_on_a_cpu_at_each_trial():
    alone, data = (lambda *data: curved(*data, lanes=None).x), single((12, 6), (12,), ())
    assert waits(alone, *data) == [2 * ONE_IN_EIGHT]
    assert waits(alone, *data, platform="cpu") == [2]


def test_a_pool_waits_as_seldom():
    pool = jax.vmap(lambda *data: models.lasso("fista", *data).x, (None, None, 0))
    assert waits(pool, *single((12, 6), (12,), (50_000,))) == [ONE_IN_EIGHT]


def test_large_problems_take_no_route_that_branches():
    lasso = lambda M, b: models.lasso("fista", M, b, 1.0).x
    assert waits(lasso, *single((500, 2000), (500,))) == [ONE_IN_EIGHT]
    denoise = lambda b: fom.fdpg(functions.squared_distance(b), functions.l1(), jnp.diff, b).x
    assert waits(denoise, *single((256, 256))) == [ONE_IN_EIGHT]


def test_a_postponed_branch_changes_no_step():
    batch = lambda **options: jax.vmap(
        outcome(lambda *data: curved(*data, history=True, max_iter=150, **options))
    )
    (steps, _), _ = assert_same_steps(batch(), batch(lanes=None), *PROBLEMS.data)
    assert steps.max() > 96 + 8  # so the metric came due


def test_the_same_steps_with_both_sides_of_a_branch():
    alone = lambda **options: outcome(lambda *data: solve("fdpg", *data, **options))
    assert_same_steps(alone(), alone(lanes=None), *(field[1] for field in PROBLEMS.data))


def test_the_same_steps_in_a_pool_with_a_cheap_branch_always_taken():
    pool = jax.vmap(outcome(lambda *data: solve("adlpmm", *data, lanes=2)))
    _, (x, _, _) = assert_same_steps(pool, pool, *PROBLEMS.data)
    np.testing.assert_allclose(x, PROBLEMS.x, atol=1e-4)


def test_the_same_answers_when_groups_of_a_batch_are_handed_on(monkeypatch):
    """Three of six need the finisher, so that the second group has an idle lane."""
    monkeypatch.setattr(handover, "LARGEST_GROUP", 2)
    matrices, tilts = np.stack([EASY, HARD]), np.array([0.0, 1e-12, 2e-12])
    batch = jax.vmap(lambda A: jax.vmap(outcome(lambda tilt: handed_on(A, tilt)))(tilts))
    (steps, status), (x, _, _) = lowered.export(batch, matrices, platform="tpu").call(matrices)
    assert not status.any() and steps[0].max() < 100 and steps[1].min() > 8_000
    np.testing.assert_allclose(x, [[exact(A, tilt) for tilt in tilts] for A in matrices], 1e-4)
