"""A state from a solve that failed, ran away or had other scales gives a cold start's answer."""

import jax
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions, sets
from tests.solvers import models


@pytest.mark.parametrize("name", models.ALL)
def test_states_of_other_problems(name):
    M, b = np.array([[1, 0.2], [0, 1]]), np.array([1.0, 2.0])
    solve = jax.jit(jax.vmap(lambda M, b, lam, state: models.lasso(name, M, b, lam, state=state)))
    gains, targets = np.array([[1, 1, 1, 1, 1e-8, 1e8], [1, np.nan, 1e12, 1e-12, 1, 1]])
    lams = 0.1 * gains * np.nan_to_num(targets, nan=1)
    earlier = solve(M * gains[:, None, None], b * targets[:, None], lams, None)
    assert earlier.status[1] == fom.Status.NON_FINITE
    resumed = solve(np.tile(M, (6, 1, 1)), np.tile(b, (6, 1)), np.full(6, 0.1), earlier.state)
    models.assert_solved(name, resumed, [0.516, 1.92])
    assert resumed.iterations.max() <= 2 * earlier.iterations[0] + 20


@pytest.mark.parametrize("name", ["adlpmm", "fdpg", "nested_fista"])
def test_the_state_of_an_infeasible_problem(name):
    """min x₁ + 2x₂ + ‖x‖²/200 on the unit square, with x₁ + x₂ ≥ t."""
    A, cost = (
        np.array([[1.0, 1], [1, 0], [0, 1]]),
        functions.squared_distance(0.0, 0.01).tilt([1, 2]),
    )

    @jax.jit
    def solve(t, state=None):
        g = sets.box(t * np.array([1, 0, 0]), np.array([np.inf, 1, 1]))
        f = (
            (functions.zero().tilt(1.0), lambda x: cost(x)[None])
            if name == "nested_fista"
            else (cost,)
        )
        return getattr(fom, name)(*f, g, A, np.zeros(2), max_iter=2000, state=state)

    infeasible, cold = solve(3.0), solve(1.5)
    assert infeasible.status == fom.Status.MAX_ITER
    resumed = solve(1.5, infeasible.state)
    models.assert_solved(name, resumed, [1, 0.5])
    assert resumed.iterations <= 2 * cold.iterations + 20


def test_a_bound_that_is_lifted_after_an_infeasible_solve():
    """The point and its value stay as they were, so only the prox shows that the data changed."""

    @jax.jit
    def solve(upper, t, state=None):
        f = sets.box(0, upper).tilt([1, 2])
        return fom.adlpmm(f, sets.point(t), [[1.0, 1.0]], np.zeros(2), state=state)

    state = solve(1.0, 3.0).state
    for upper, t, expected in ((2.0, 3.0, [2, 1]), (1.0, 1.5, [1, 0.5])):
        resumed = solve(upper, t, state)
        models.assert_solved("adlpmm", resumed, expected)
        assert resumed.iterations <= 2 * solve(upper, t).iterations + 20
