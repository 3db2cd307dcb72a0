"""A batch gives each instance its solo answer, however it is laid on the hardware."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions
from tests.solvers import models

PROBLEMS = models.stacked([models.planted(seed, spread=1 + seed) for seed in range(11)])
ROUTES = pytest.mark.parametrize("lanes", ["auto", 4, None])


def solve(M, b, lam, **options):
    return models.lasso(
        "fista", M, b, lam, **{"max_iter": 100, "precondition": False, "history": False} | options
    )


solo = jax.jit(solve)


def assert_is_solo(batch, index, *data):
    alone = solo(*data)
    assert (batch.status[index], batch.iterations[index]) == (alone.status, alone.iterations)
    np.testing.assert_allclose(batch.x[index], alone.x, atol=1e-10)
    np.testing.assert_allclose(batch.value[index], alone.value, rtol=1e-12)


@ROUTES
@pytest.mark.parametrize("size", [0, 1, 11])
def test_any_size(lanes, size):
    data = [field[:size] for field in PROBLEMS.data]
    batch = jax.jit(jax.vmap(lambda *data: solve(*data, lanes=lanes)))(*data)
    assert batch.x.shape == (size, 6)
    for i in range(size):
        assert_is_solo(batch, i, *(field[i] for field in data))
    if size == 11:
        assert set(batch.status.tolist()) == {fom.Status.CONVERGED, fom.Status.MAX_ITER}
        done = np.asarray(batch.converged)
        np.testing.assert_allclose(batch.x[done], PROBLEMS.x[done], atol=1e-5)


@pytest.mark.parametrize(
    ("axes", "lanes"),
    [((None, 0, 0), "auto"), ((None, None, 0), 4), ((0, None, None), 4), ((2, 1, None), "auto")],
)
def test_any_mix_of_batched_and_shared(axes, lanes):
    pairs = list(zip(PROBLEMS.data, axes, strict=True))
    data = [field[0] if axis is None else np.moveaxis(field, 0, axis) for field, axis in pairs]
    batch = jax.vmap(lambda *data: solve(*data, lanes=lanes), axes)(*data)
    for i in range(11):
        assert_is_solo(batch, i, *(field[0 if axis is None else i] for field, axis in pairs))


@ROUTES
def test_nested_vmap(lanes):
    M, b, lams = PROBLEMS.M[:3], PROBLEMS.b[:2], np.array([0.1, 0.5, 2.0])
    over_lam = jax.vmap(lambda *data: solve(*data, lanes=lanes), (None, None, 0))
    batch = jax.jit(jax.vmap(jax.vmap(over_lam, (None, 0, None)), (0, None, None)))(M, b, lams)
    for i, j, k in itertools.product(range(3), range(2), range(3)):
        assert_is_solo(batch, (i, j, k), M[i], b[j], lams[k])


def test_options_states_and_histories_are_batched_too():
    M, b, lam = (field[0] for field in PROBLEMS.data)
    tols, steps = np.geomspace(1e-1, 1e-6, 5), np.linspace(0.5, 1, 5) / np.linalg.norm(M, 2) ** 2

    def twice(tol, step):
        first = solve(M, b, lam, tol=tol, step=step, lanes=2)
        return solve(M, b, lam / 2, tol=tol, step=step, lanes=2, state=first.state, history=True)

    batch, one = jax.jit(jax.vmap(twice))(tols, steps), jax.jit(twice)
    assert len(set(batch.iterations.tolist())) > 2
    for i in range(5):
        alone = one(tols[i], steps[i])
        assert np.isnan(alone.history.value[alone.iterations :]).all()
        np.testing.assert_allclose(batch.history.value[i], alone.history.value, rtol=1e-12)
        np.testing.assert_array_equal(batch.history.step[i, : alone.iterations], steps[i])


def test_a_traced_option_out_of_range_spoils_its_instance_alone():
    def run(tol, initial, shrink):
        step = fom.Backtracking(initial, shrink)
        return fom.fista(lambda x: 9 * (x - 1) ** 2, None, 0.0, tol=tol, step=step).status

    options = np.array([[1e-6, 1, 0.5], [-1, 1, 0.5], [1e-6, -1, 0.5], [1e-6, 1, 1]])
    assert jax.jit(jax.vmap(run))(*options.T).tolist() == [0] + [fom.Status.NON_FINITE] * 3


def test_functions_are_pytrees_that_can_be_mapped():
    losses = jax.vmap(functions.least_squares)(PROBLEMS.M[:3], PROBLEMS.b[:3])
    batch = jax.vmap(lambda f: fom.fista(f, 0.7 * functions.l1(), jnp.zeros(6)))(losses)
    np.testing.assert_allclose(batch.x, PROBLEMS.x[:3], atol=1e-6)


def test_a_pool_does_the_work_of_its_instances_and_not_of_the_slowest():
    trips = []

    def run(curvature, lanes):
        def f(x):
            jax.debug.callback(lambda _: trips.append(1), x)
            return jnp.sum(curvature * (x - 1) ** 2)

        return fom.prox_gradient(
            f, None, jnp.zeros(2), lanes=lanes, max_iter=200, precondition=False
        ).x

    curvatures = np.ones((16, 2))
    curvatures[0, 0] = 1e-3
    work = []
    for lanes in (2, None):
        jax.block_until_ready(jax.vmap(lambda c, lanes=lanes: run(c, lanes))(curvatures))
        jax.effects_barrier()
        work.append(len(trips))
        trips.clear()
    assert work[0] < work[1] / 4


@pytest.mark.parametrize("lanes", [4, None])
def test_one_bar_counts_the_problems_of_a_batch(lanes, capsys):
    def total(lam, **options):
        run = lambda M, b: solve(M, b, lam, lanes=lanes, **options).value
        return jax.vmap(run)(PROBLEMS.M, PROBLEMS.b).sum()

    seen = []
    loud = jax.jit(
        jax.grad(lambda lam: total(lam, progress=True, callback=lambda *_: seen.append(1)))
    )
    slope = loud(0.7)
    jax.effects_barrier()
    printed = capsys.readouterr().err
    assert printed.count("\n") == 1
    assert "11/11" in printed
    assert len(seen) == sum(
        int(solo(M, b, 0.7).iterations) for M, b in zip(*PROBLEMS[:2], strict=True)
    )
    np.testing.assert_allclose(slope, np.abs(PROBLEMS.x).sum(), rtol=1e-2)
