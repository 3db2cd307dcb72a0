"""FISTA and the proximal gradient method: the paper, the recurrences, and the stopping rule."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes

import fomjax as fom
from examples import paper_data
from fomjax import functions, sets

BOTH = pytest.mark.parametrize("solver", [fom.fista, fom.prox_gradient])
A, b, LAM, OPTIMUM = paper_data.lasso()
LASSO = functions.least_squares(A, b), LAM * functions.l1(), np.zeros(100)
L = np.linalg.norm(A, 2) ** 2


def cvxpy_minimum(objective, size, constraints=lambda x: []):
    x = cp.Variable(size)
    problem = cp.Problem(cp.Minimize(objective(x)), constraints(x))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11), x.value


@BOTH
def test_the_paper_s_lasso(solver):
    solution = solver(*LASSO)
    assert solution.converged
    assert solution.residual <= 1e-8
    assert solution.dual is None
    np.testing.assert_allclose(solution.value, OPTIMUM, rtol=1e-7)


@BOTH
def test_the_paper_s_non_convex_example(solver):
    Q, optimum = paper_data.indefinite_quadratic()
    solve = lambda x0: solver(lambda x: x @ Q @ x, sets.euclidean_ball(), x0)
    solution = solve([0, -1, 0])
    assert solution.converged
    np.testing.assert_allclose(solution.value, optimum, rtol=1e-7)
    np.testing.assert_allclose(np.abs(solution.x), np.array([1, 1, 2]) / 6**0.5, atol=1e-6)
    stationary = solve([1, 1, 1])
    assert min(abs(stationary.value), abs(stationary.value - optimum)) < 1e-7


@pytest.mark.parametrize("variant", ["plain", "fista", "monotone"])
def test_the_iterates_are_the_textbook_s_and_meet_its_rate(variant):
    objective = lambda x: 0.5 * np.sum((A @ x - b) ** 2) + LAM * np.abs(x).sum()
    x, y, t, values = np.zeros(100), np.zeros(100), 1, []
    for _ in range(120):
        v = y - (A @ y - b) @ A / L
        z, old, next_t = (
            np.sign(v) * np.maximum(np.abs(v) - LAM / L, 0),
            x,
            (1 + (1 + 4 * t * t) ** 0.5) / 2,
        )
        x = old if variant == "monotone" and objective(z) > objective(old) else z
        y = x if variant == "plain" else x + t / next_t * (z - x) + (t - 1) / next_t * (x - old)
        t = next_t
        values.append(objective(x))
    options = {"step": 1 / L, "max_iter": 120, "tol": 0, "history": True}
    if variant == "plain":
        solution = fom.prox_gradient(*LASSO, **options)
    else:
        solution = fom.fista(*LASSO, restart=False, monotone=variant == "monotone", **options)
    np.testing.assert_allclose(solution.history.value, values, rtol=1e-12)
    np.testing.assert_allclose(solution.x, x, atol=1e-10)


@BOTH
def test_the_default_search_keeps_the_rate(solver):
    values = solver(*LASSO, max_iter=150, tol=0, history=True).history.value
    optimum, x = cvxpy_minimum(lambda x: cp.sum_squares(A @ x - b) / 2 + LAM * cp.norm1(x), 100)
    k = np.arange(1, 151)
    rate = 2 / (k + 1) ** 2 if solver is fom.fista else 1 / (2 * k)
    assert np.all(np.abs(values - optimum) <= 2 * L * (x @ x) * rate)


def test_classical_backtracking_finds_the_paper_s_estimate():
    step = fom.Backtracking(initial=1.0, shrink=0.5, grow=1.0)
    history = fom.fista(*LASSO, step=step, restart=False, max_iter=3, tol=0, history=True).history
    np.testing.assert_array_equal(history.step, 1 / 256)
    np.testing.assert_allclose(history.value, [23.720870, 20.469023, 18.708294], atol=1e-3)


def test_restart_saves_iterations_and_the_monotone_variant_never_rises():
    plain = fom.fista(*LASSO, restart=False, history=True)
    monotone = fom.fista(*LASSO, restart=False, monotone=True, history=True)
    assert fom.fista(*LASSO).iterations < plain.iterations / 2
    assert np.nanmax(np.diff(plain.history.value)) > 1e-7
    assert np.nanmax(np.diff(monotone.history.value)) <= 0
    np.testing.assert_allclose(monotone.x, plain.x, atol=1e-6)


@BOTH
def test_real_data_against_cvxpy(solver):
    X, labels = load_breast_cancer(return_X_y=True)
    X, y = (X - X.mean(0)) / X.std(0), 2.0 * labels - 1
    optimum, _ = cvxpy_minimum(
        lambda w: cp.sum(cp.logistic(-cp.multiply(y, X @ w))) + 5 * cp.norm1(w), 30
    )
    for f in (functions.logistic(X, y), lambda w: jnp.logaddexp(0, -y * (X @ w)).sum()):
        np.testing.assert_allclose(
            solver(f, 5 * functions.l1(), np.zeros(30)).value, optimum, rtol=1e-7
        )

    X, y = load_diabetes(return_X_y=True)
    loss = lambda w: cp.sum_squares(X @ w - y) / 2
    optimum, _ = cvxpy_minimum(loss, 10, lambda w: [w >= 0, cp.sum(w) == 900])
    solution = solver(functions.least_squares(X, y), sets.simplex(900), np.zeros(10))
    np.testing.assert_allclose(solution.value, optimum, rtol=1e-7)


@BOTH
def test_a_pytree_of_a_matrix_and_a_complex_vector(solver):
    W, z = np.array([[3.0, -0.5], [0.2, -2.0]]), np.array([3 + 4j, 0.1j])
    f = lambda p: 0.5 * jnp.sum((p["W"] - W) ** 2) + 0.5 * jnp.sum(jnp.abs(p["z"][0] - z) ** 2)
    solution = solver(f, functions.l1(), {"W": np.zeros((2, 2)), "z": (np.zeros(2, complex),)})
    chex.assert_trees_all_close(
        solution.x,
        {"W": np.array([[2, 0], [0, -1.0]]), "z": (np.array([2.4 + 3.2j, 0]),)},
        atol=1e-7,
    )


def test_complex_least_squares():
    generator = np.random.default_rng(0)
    M, c = (generator.normal(size=s) + 1j * generator.normal(size=s) for s in ((9, 4), 9))
    for linear in (M, lambda x: M @ x):
        solution = fom.fista(functions.least_squares(linear, c), None, np.zeros(4, complex))
        np.testing.assert_allclose(solution.x, np.linalg.lstsq(M, c)[0], atol=1e-7)


@BOTH
def test_an_indicator_given_as_zero_still_leaves_the_start(solver):
    g = fom.Function(lambda x: 0, prox=lambda x, alpha: jnp.clip(x, 0, 1))
    options = {"monotone": True} if solver is fom.fista else {}
    assert solver(lambda x: (x - 3) ** 2, g, 3.0, **options).x == 1


HARD = {
    "far start": (lambda x: jnp.sum((x - 1) ** 2 * jnp.array([1, 9])), None, [1e12, -1e12], [1, 1]),
    "steep start": (lambda x: jnp.sum(jnp.exp(x) - x), None, [50.0, 1.0], [0, 0]),
    "zero solution": (lambda x: jnp.sum(x**2 * jnp.array([1, 9])), None, [1.0, 1.0], [0, 0]),
    "far from the origin": (
        lambda x: jnp.sum((x - 1e6) ** 2 * jnp.array([1, 9])),
        None,
        [1e6 + 1, 1e6 - 1],
        [1e6, 1e6],
    ),
    "steep along a bound": (
        lambda x: 1e9 * x[0] + (x[1] - 1) ** 2,
        sets.nonnegative(),
        [0.0, 5.0],
        [0, 1],
    ),
    "linear": (lambda x: x @ jnp.array([1.0, 1.001]), sets.simplex(), [0.0, 1.0], [1, 0]),
    "no f": (None, functions.l1().shift(50.0), [0.0, 0.0], [50, 50]),
    "start at the minimum of f": (lambda x: x @ x, sets.box(1, 2), [0.0, 0.0], [1, 1]),
}


@pytest.mark.parametrize("case", HARD)
def test_converged_means_near_the_solution(case):
    f, g, x0, expected = HARD[case]
    solution = fom.fista(f, g, x0)
    assert solution.converged
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)


@BOTH
def test_a_collapsed_step_a_kink_and_an_unbounded_problem_never_converge(solver):
    run = jax.jit(
        lambda step: solver(lambda x: (x - 3) ** 2, functions.l1(), 3.0, step=step).status
    )
    assert [run(step) != fom.Status.CONVERGED for step in (1e-30, 1e-12)] == [True, True]
    kinked = lambda x: jnp.abs(x[0] - 1) + 1e-3 * (x[1] - 9) ** 2
    solution = jax.jit(lambda x0: solver(kinked, None, x0))(jnp.zeros(2))
    assert not solution.converged
    assert not jax.jit(lambda x0: solver(lambda x: x[0] + x[1] ** 2, None, x0))(
        jnp.ones(2)
    ).converged


@BOTH
def test_f_is_traced_once(solver):
    chex.clear_trace_counter()
    f = chex.assert_max_traces(lambda x: jnp.sum(jnp.cosh(x - 1)), 1)
    np.testing.assert_allclose(solver(f, None, np.zeros(2)).x, 1, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("step", [None, fom.Backtracking(1.0, 0.5, 1.0)])
def test_a_step_left_over_from_a_steep_start_earns_nothing(dtype, step):
    solve = lambda x0: fom.fista(lambda x: jnp.sum(jnp.exp(x) - 2 * x), None, x0, step=step)
    starts = np.stack([np.linspace(2, 60, 30), np.ones(30)], 1).astype(dtype)
    solutions = jax.jit(jax.vmap(solve))(starts)
    assert solutions.converged.all() if step is None else solutions.converged.any()
    np.testing.assert_allclose(solutions.x[solutions.converged], np.log(2), rtol=1e-2)
