"""`fista` on matrices wide enough for a working set, against optimality conditions in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions, sets
from tests.engine.test_export import assert_fit_for_accelerators, exported, float64_types

ROWS, COLUMNS = 150, 1800
ONES = np.ones(COLUMNS)
random = np.random.default_rng(0)
A = random.normal(size=(ROWS, COLUMNS))
A[:, 1:] += 0.5 * A[:, :-1]
B = A[:, ::150] @ random.normal(size=12) + 0.3 * random.normal(size=ROWS)
TOP = np.abs(B @ A).max()


def has_working_set(function, *arguments):
    return "top_k" in jax.jit(function).lower(*arguments).as_text()


def penalty(l1, l2, lower):
    """A user's own Σ l1|x| + l2·x²/2 on x ≥ lower."""

    def prox(v, alpha):
        shrunk = jnp.sign(v) * jnp.maximum(jnp.abs(v) - alpha * l1, 0) / (1 + alpha * l2)
        return jnp.maximum(shrunk, lower)

    return fom.Function(lambda x: jnp.sum(l1 * jnp.abs(x) + l2 * x**2 / 2), prox=prox)


def problem(A=A, b=B, l1=TOP / 20, l2=0.0, lower=-np.inf, x0=0.0):
    return A, b, l1 * ONES, l2, lower * ONES, x0 * ONES


@jax.jit
def solve(A, b, l1, l2, lower, x0, state=None):
    f = lambda x: jnp.sum((A @ x - b) ** 2) / 2
    return fom.fista(f, penalty(l1, l2, lower), x0, history=True, state=state)


def violation(x, gradient, l1, lower=-np.inf):
    """The largest entry of the shortest subgradient."""
    x = np.asarray(x, float)
    low = np.where(x == lower, -np.inf, gradient + np.where(x > 0, l1, -l1))
    return np.abs(np.clip(0, low, gradient + np.where(x < 0, -l1, l1))).max()


def assert_optimal(solution, A, b, l1, l2, lower, x0):
    x = np.asarray(solution.x)
    assert solution.converged and np.all(x >= lower)
    assert violation(x, (A @ x - b) @ A + l2 * x, l1, lower) <= 2e-8 * np.linalg.norm(b @ A)
    value = np.sum((A @ x - b) ** 2) / 2 + l1 @ np.abs(x) + l2 * x @ x / 2
    assert solution.value == pytest.approx(value, rel=1e-10)


def hidden_column():
    """Column 1 is unrelated to b, and is needed only once column 0 is in use."""
    u, v = np.linalg.qr(np.random.default_rng(1).normal(size=(ROWS, 2)))[0].T
    M = A / 100
    M[:, 0], M[:, 1] = u + v, v
    return problem(M, u, 0.01)


PROBLEMS = {
    "sparse": problem(),
    "zero": problem(l1=1.1 * TOP),
    "as many non-zeros as rows": problem(l1=TOP / 1000),
    "more non-zeros than the set holds": problem(l1=TOP / 300, l2=100.0),
    "no kinks": problem(l1=0.0, l2=100.0),
    "uneven weights, some 0": problem(l1=TOP / 20 * (np.arange(COLUMNS) % 100) ** 0.5),
    "non-negative": problem(lower=0.0),
    "bounds that exclude 0": problem(lower=np.where(np.arange(COLUMNS) % 90, -np.inf, 0.2)),
    "dense start": problem(x0=random.normal(size=COLUMNS)),
    "twin columns": problem(np.tile(A[:, :900], 2)),
    "tiny": problem(A * 1e-8, B * 1e-8, TOP / 20 * 1e-16),
    "huge": problem(A * 1e8, B, TOP / 20 * 1e8),
    "hidden column": hidden_column(),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_answer_is_optimal_in_every_entry(name):
    assert has_working_set(solve, *PROBLEMS[name])
    solution = solve(*PROBLEMS[name])
    assert_optimal(solution, *PROBLEMS[name])
    residuals = np.asarray(solution.history.residual[: solution.iterations])
    assert residuals[-1] == solution.residual
    assert np.all(residuals[: len(residuals) * 3 // 4] > 1e-8)  # a certificate may ask for more


def test_nan_in_a_column_that_is_left_out():
    spoilt = A.copy()
    spoilt[3, np.abs(B @ A).argmin()] = np.nan
    assert solve(*problem(spoilt)).status == fom.Status.NON_FINITE


def test_a_path_of_penalties():
    state = solve(*problem(l1=TOP / 2)).state
    for share in (5, 100, 10):
        solution = solve(*problem(l1=TOP / share), state)
        assert_optimal(solution, *problem(l1=TOP / share))
        state = solution.state


def test_a_batch_of_logistic_regressions_in_float32():
    stack, y = np.stack([A, A[::-1]]).astype(np.float32), np.sign(B).astype(np.float32)
    x0 = np.zeros(COLUMNS, np.float32)
    fit = jax.vmap(lambda M: fom.fista(functions.logistic(M, y), 8 * functions.l1(), x0))
    assert has_working_set(fit, stack)
    solutions = jax.jit(fit)(stack)
    assert solutions.converged.all() and solutions.x.dtype == np.float32
    for M, x in zip(stack.astype(float), np.asarray(solutions.x), strict=True):
        assert violation(x, -(y / (1 + np.exp(y * (M @ x)))) @ M, 8) < 2e-5 * np.linalg.norm(y @ M)


def lasso(A, b, lam, **options):
    f = functions.least_squares(A, b)
    return fom.fista(f, lam * functions.l1(), jnp.zeros(COLUMNS, A.dtype), **options).x


def test_the_derivative_in_the_penalty():
    x, slope = jax.jit(lambda lam: jax.jvp(lambda v: lasso(A, B, v), (lam,), (1.0,)))(TOP / 20)
    used = np.asarray(x != 0)
    expected = -np.linalg.solve(A[:, used].T @ A[:, used], np.sign(x[used]))
    np.testing.assert_allclose(slope[used], expected, rtol=1e-6)
    assert used.any()
    assert not slope[~used].any()


def test_accelerators_take_the_plain_steps():
    with jax.enable_x64(False):
        text = exported(lasso, *map(np.float32, (A, B, 1.0))).mlir_module()
    assert_fit_for_accelerators(text)
    assert "topk" not in text.replace("_", "").lower() and not float64_types(text)


@pytest.mark.parametrize(
    "options", [{"step": 1e-4}, {"restart": False}, {"lanes": 1}, {"diff": "unroll"}]
)
def test_options_that_ask_for_the_plain_steps(options):
    assert not has_working_set(lambda lam: lasso(A, B, lam, **options), 1.0)


def test_a_prox_that_mixes_entries_sees_them_all():
    f = functions.least_squares(A, B)
    assert not has_working_set(lambda x0: fom.fista(f, sets.simplex(), x0), ONES)
