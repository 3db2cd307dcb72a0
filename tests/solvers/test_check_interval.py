"""`fdpg` on problems large enough for unchecked steps, against planted solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions, sets
from fomjax._engine.cpu.materialize import LARGE
from tests.engine.test_export import KERNEL_HINT, exported, float64_types

random = np.random.default_rng(0)
X = np.repeat(random.normal(size=LARGE // 8 + 1), 8)
Y = np.where(np.diff(X) == 0, random.uniform(-0.9, 0.9, X.size - 1), np.sign(np.diff(X)))
WEIGHTS = random.uniform(0.5, 2, X.size)
B = X - np.diff(Y, prepend=0, append=0) / WEIGHTS  # so that w(x − b) + Dᵀy = 0


def denoise(b, weights, **options):
    f = lambda x: jnp.sum(weights * (x - b) ** 2) / 2
    return fom.fdpg(f, functions.l1(), jnp.diff, jnp.zeros_like(b), **options)


def test_a_batch_of_weighted_denoisings():
    solutions = jax.jit(jax.vmap(denoise))(np.stack([B, -B, B]), np.outer([1, 1, -1], WEIGHTS))
    assert solutions.status.tolist() == [0, 0, fom.Status.NON_FINITE]
    np.testing.assert_allclose(solutions.x[:2], [X, -X], atol=1e-5)
    np.testing.assert_allclose(solutions.dual[:2], [Y, -Y], atol=1e-5)


def test_the_steps_and_their_count_are_those_of_the_recurrence():
    s, count = 0.002, 30  # too few to restart
    y, old, t = 0 * Y, 0 * Y, 0.0
    primal = lambda y: B + np.diff(y, prepend=0, append=0) / WEIGHTS
    for _ in range(count):
        lead, t = max(t - 1, 0), (1 + np.sqrt(1 + 4 * t**2)) / 2
        w = y + lead / t * (y - old)
        y, old = np.clip(w + s * np.diff(primal(w)), -1, 1), y
    solution = denoise(B, WEIGHTS, step=s, tol=0, max_iter=count)
    assert solution.iterations == count
    np.testing.assert_allclose(solution.x, primal(y), atol=1e-12)


def test_a_stride_that_diverges_is_undone():
    # One row is far longer than the rest, and at first only rounding errors stir it.
    rows, b = np.geomspace(0.2, 1, LARGE), np.ones(LARGE)
    rows[0], b[0] = 30, 1e-25
    solution = fom.fdpg(functions.squared_distance(b), sets.point(0), lambda x: rows * x, b)
    assert solution.converged
    np.testing.assert_allclose(solution.dual, b / rows, atol=1e-4)


def test_it_lowers_for_accelerators():
    with jax.enable_x64(False):
        solve = lambda b, weights: denoise(b, weights).x
        text = exported(solve, np.float32(B), np.float32(WEIGHTS)).mlir_module()
    assert "callback" not in text and KERNEL_HINT not in text and not float64_types(text)


def test_a_history_has_no_gaps():
    values = denoise(B, WEIGHTS, tol=0, max_iter=20, history=True).history.value
    assert np.isfinite(values).all()
    assert values[-1] == pytest.approx(WEIGHTS @ (X - B) ** 2 / 2 + abs(np.diff(X)).sum(), rel=0.05)


def test_a_step_that_is_far_too_short_grows():
    solution = denoise(B, WEIGHTS, step=fom.Backtracking(1e-6), max_iter=1000)
    np.testing.assert_allclose(solution.x, X, atol=1e-5)
