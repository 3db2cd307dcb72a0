"""What a first method leaves unfinished, `minimize` hands on to `ssnal`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import Status, functions

RNG = np.random.default_rng(0)
U, _, VT = np.linalg.svd(RNG.normal(size=(14, 8)), full_matrices=False)
B = RNG.normal(size=14)
EASY, HARD = (U * np.geomspace(1, least, 8) @ VT for least in (0.5, 1e-5))
SINGULAR = np.hstack([EASY[:, :7], EASY[:, :1]])


def solve(A, tilt=0.0, **options):
    terms = [functions.least_squares(A, B), (1e-9 * functions.l1()).tilt(tilt * np.eye(8)[0])]
    return fom.minimize(terms, jnp.zeros(8), **options)


def exact(A, tilt=0.0):
    """The penalty is too weak to change a sign."""
    pull = 1e-9 * np.sign(np.linalg.pinv(A) @ B) + tilt * np.eye(8)[0]
    return np.linalg.pinv(A) @ (B - np.linalg.pinv(A).T @ pull)


def test_a_plain_call_is_finished_with_one_history_and_resumes():
    steps = []
    found = solve(HARD, history=True, callback=lambda k, *_: steps.append(k))
    count = int(found.iterations)
    assert found.converged and 8_000 < count < 8_100
    np.testing.assert_allclose(found.x, exact(HARD), 1e-4)
    assert sorted(steps) == list(range(1, count + 1))
    values = np.asarray(found.history.value)
    assert values.shape == (10_000,) and np.isnan(values[count:]).all()
    assert values[count - 1] == pytest.approx(float(found.value)) and values[7_999] > found.value
    assert solve(HARD, state=found.state, history=True).iterations < 10


def test_only_the_unfinished_of_a_batch_are_handed_on():
    matrices, tilts = np.stack([EASY, HARD, SINGULAR, np.nan * EASY]), np.array([0.0, 1e-3])
    found = jax.jit(fom.shard_vmap(lambda A: jax.vmap(lambda t: solve(A, t))(tilts)))(matrices)
    assert found.status[:, 1].tolist() == [0, 0, Status.UNBOUNDED, Status.NON_FINITE]
    assert found.status[:, 0].tolist() == [0, 0, 0, Status.NON_FINITE]
    assert found.iterations[0].max() < 100 and found.iterations[1].min() > 8_000
    np.testing.assert_allclose(found.x[:2, 0], [exact(EASY), exact(HARD)], 1e-4)


def test_the_derivative_of_a_solve_that_was_handed_on():
    A = U * np.geomspace(1, 1e-4, 8) @ VT
    found, slope = jax.jvp(lambda tilt: solve(A, tilt), (0.0,), (1.0,))
    assert found.iterations > 8_000
    np.testing.assert_allclose(slope.x, -np.linalg.inv(A.T @ A)[0], 1e-3)


def test_a_low_max_iter_is_all_the_first_methods():
    with pytest.warns(fom.ConvergenceWarning, match=r"^minimize \(by fista\)"):
        assert solve(HARD, max_iter=50).iterations == 50
