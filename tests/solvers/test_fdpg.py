import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets

import fomjax as fom
from examples import paper_data
from fomjax import functions, sets

TEXTBOOK = fom.Backtracking(initial=1.0, shrink=0.5, grow=1.0)


def optimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)


def denoise(b, lam, **options):
    f = functions.squared_distance(b)
    return fom.fdpg(f, lam * functions.l1(), jnp.diff, jnp.zeros_like(b), **options)


def test_paper_denoising():
    _, y, lam, best = paper_data.denoising()
    solution = denoise(y, lam)
    x = np.asarray(solution.x, float)
    assert solution.converged
    assert np.sum((x - y) ** 2) / 2 + lam * np.abs(np.diff(x)).sum() <= best * (1 + 1e-6)
    assert solution.value == pytest.approx(best, rel=1e-6)
    assert solution.infeasibility == 0


def test_paper_matrix_problem():
    A, B, C, D, best = paper_data.matrix_problem()
    f = functions.squared_distance(D, C**2)
    solution = fom.fdpg(f, functions.euclidean_norm(), lambda X: A @ X @ B, np.zeros((30, 40)))
    assert solution.converged
    assert solution.value == pytest.approx(best, rel=1e-7)


def test_textbook_recurrence_and_its_rate():
    _, b, lam, best = paper_data.denoising()
    options = {"step": TEXTBOOK, "restart": False, "tol": 0, "history": True, "max_iter": 300}
    solution = denoise(b, lam, **options)

    primal = lambda y: b + np.diff(y, prepend=0, append=0)
    y = w = np.zeros(b.size - 1)
    t, values = 1.0, []
    for _ in range(300):
        new, next_t = (
            np.clip(w + np.diff(primal(w)) / 4, -lam, lam),
            (1 + np.sqrt(1 + 4 * t**2)) / 2,
        )
        y, w, t = new, new + (t - 1) / next_t * (new - y), next_t
        values.append(np.sum((primal(y) - b) ** 2) / 2 + lam * np.abs(np.diff(primal(y))).sum())
    np.testing.assert_allclose(solution.history.value, values, rtol=1e-10)
    np.testing.assert_allclose(solution.dual, y, atol=1e-10)
    np.testing.assert_allclose(solution.x, primal(y), atol=1e-10)
    np.testing.assert_array_equal(solution.history.step, 1 / 4)

    dual_value = np.sum(b**2 - np.asarray(solution.x) ** 2) / 2
    assert 0 < best - dual_value < 2 * 4 * (lam**2 * y.size) / 301**2


def test_support_vector_machine_on_real_data():
    X, labels = datasets.load_iris(return_X_y=True)
    margins = np.c_[X, np.ones(150)][50:] * np.where(labels[50:] == 1, 1, -1)[:, None]
    hinge = functions.positive_part().shift(-1.0)
    solution = fom.fdpg(functions.squared_distance(0.0), hinge, -margins, np.zeros(5))
    w = cp.Variable(5)
    best = optimum(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - margins @ w)))
    assert solution.converged
    assert solution.value == pytest.approx(best, rel=1e-6)


def test_isotonic_regression_on_real_data_from_the_prox():
    X, target = datasets.load_diabetes(return_X_y=True)
    b = target[np.argsort(X[:, 2])]
    f = functions.elastic_net(10.0, 1.0).shift(b)
    solution = fom.fdpg(f, sets.nonnegative(), jnp.diff, np.zeros_like(b))
    x = cp.Variable(b.size)
    best = optimum(10 * cp.norm1(x - b) + cp.sum_squares(x - b) / 2, cp.diff(x) >= 0)
    assert solution.converged
    assert solution.value == pytest.approx(best, rel=1e-6)
    violation = np.linalg.norm(np.minimum(np.diff(solution.x), 0))
    assert solution.infeasibility == pytest.approx(violation, abs=1e-11)
    assert violation < 1e-5


def test_fused_logistic_regression_by_an_inner_solve():
    X, labels = datasets.load_breast_cancer(return_X_y=True)
    margins = ((X - X.mean(0)) / X.std(0) * (2 * labels - 1)[:, None])[::4]
    f = lambda w: jnp.sum(jax.nn.softplus(-margins @ w)) + jnp.sum(w**2)
    solution = fom.fdpg(f, functions.l1(), jnp.diff, np.zeros(30))
    w = cp.Variable(30)
    best = optimum(cp.sum(cp.logistic(-margins @ w)) + cp.sum_squares(w) + cp.norm1(cp.diff(w)))
    assert solution.converged
    assert solution.value == pytest.approx(best, rel=1e-6)


def test_large_image():
    """Images take the path that keeps intermediate results in memory."""
    b = np.repeat([[0.0, 1.0]], 4, axis=1).repeat(2500, axis=0)
    solution = denoise(b, 0.4)
    assert solution.converged
    np.testing.assert_allclose(solution.x, 0.1 + 0.8 * b, atol=1e-7)


@jax.jit
def project(weight, b, A, upper, y0=None):
    f = functions.squared_distance(0.0, weight).tilt(-weight * b)
    return fom.fdpg(f, sets.box(-jnp.inf, upper), A, jnp.zeros_like(b), y0=y0)


def planted(dtype, objective=1.0, unit=1.0, gain=1.0):
    """The data of `project`, and its primal and dual solutions."""
    random = np.random.default_rng(0)
    A, x = random.standard_normal((9, 6)), random.standard_normal(6)
    y = np.r_[1, 0.5, 2, np.zeros(6)]
    data = objective / unit**2, (x + A.T @ y) * unit, A * gain / unit, (A @ x + (y == 0)) * gain
    return [np.asarray(v, dtype) for v in data], x * unit, y * objective / gain


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-7), (np.float32, 2e-4)])
def test_scale_changes_neither_answer_nor_work(dtype, accuracy):
    work = []
    for scales in [np.ones(3), *(1e8 ** np.eye(3)), *(1e-8 ** np.eye(3))]:
        data, x, y = planted(dtype, *scales)
        solution = project(*data, np.zeros(9, dtype))
        assert solution.converged
        np.testing.assert_allclose(solution.x, x, atol=accuracy * np.linalg.norm(x))
        np.testing.assert_allclose(solution.dual, y, atol=accuracy * np.linalg.norm(y))
        work.append(solution.iterations)
    assert max(work) <= 2 * min(work)


def test_dual_start_at_the_solution():
    data, _, y = planted(np.float64)
    solution = project(*data, y)
    assert solution.converged
    assert solution.iterations == 1


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_infeasible_problem_never_converges(dtype):
    (weight, b, A, upper), _, _ = planted(dtype)
    A[1], upper[1] = -A[0], -upper[0] - 0.01
    solution = project(weight, b, A, upper, np.zeros(9, dtype))
    assert solution.status == fom.Status.MAX_ITER
    assert solution.infeasibility > 0.007


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_solution_at_the_start_with_the_value_0_is_exact(dtype):
    (weight, _, A, _), _, y = planted(dtype)
    solution = project(weight, (y @ A).astype(dtype), A, (y == 0).astype(dtype), np.zeros(9, dtype))
    assert solution.converged
    assert solution.value == 0
    np.testing.assert_array_equal(solution.x, 0)
    np.testing.assert_allclose(solution.dual, y, atol=1e-4)


def test_long_step_that_rounds_the_prox_away_does_not_converge():
    with pytest.warns(fom.ConvergenceWarning):
        solution = denoise(np.array([0.0, 1.0, 5.0]), 1.0, step=1e30, max_iter=20)
    assert not solution.converged


def test_f_that_is_not_strongly_convex_ends_soon():
    f = lambda x: (x[0] - 1) ** 2 + x[1]
    with pytest.warns(fom.ConvergenceWarning):
        solution = fom.fdpg(f, sets.box(-1.0, 1.0), None, np.zeros(2))
    assert solution.iterations < 100


@pytest.mark.parametrize(
    ("route", "diff", "jacobian"),
    [("grad_conj", "implicit", jax.jacrev), ("grad", "unroll", jax.jacfwd)],
)
def test_derivatives(route, diff, jacobian):
    """With one jump, the two levels are the means of b moved together by λ·gain/(weight·n)."""

    def outputs(theta):
        lam, gain, weight, first = theta
        b = jnp.array([first, 0.1, 0.2, 3.0, 3.1])
        f = functions.squared_distance(b, weight)
        f = f if route == "grad_conj" else lambda x: weight / 2 * jnp.sum((x - b) ** 2)
        A = lambda x: gain * jnp.diff(x)
        s = fom.fdpg(f, lam * functions.l1(), A, jnp.zeros(5), diff=diff, max_iter=200)
        return jnp.r_[s.x, s.dual, s.value]

    def exact(theta):
        lam, gain, weight, first = theta
        b = jnp.array([first, 0.1, 0.2, 3.0, 3.1])
        low, high = (b[:3].sum() + lam * gain / weight) / 3, (b[3:].sum() - lam * gain / weight) / 2
        x = jnp.array([low, low, low, high, high])
        value = weight / 2 * jnp.sum((x - b) ** 2) + lam * gain * (high - low)
        return jnp.r_[x, weight / gain * jnp.cumsum(x - b)[:-1], value]

    theta = jnp.array([0.7, 1.3, 1.5, 0.05])
    actual, expected = (jax.jit(jacobian(f))(theta) for f in (outputs, exact))
    np.testing.assert_allclose(actual, expected, atol=1e-5)


def test_mistakes():
    f, g = functions.squared_distance(np.ones(3)), functions.l1()
    with pytest.raises(ValueError, match=r"y0 must have the shape \(2,\)"):
        fom.fdpg(f, g, np.ones((2, 3)), np.zeros(3), y0=np.zeros(3))
    with pytest.raises(TypeError, match="f must be strongly convex"):
        fom.fdpg(None, g, None, np.zeros(3))
    with pytest.raises(ValueError, match="grad_conj of f must keep the shape"):
        fom.fdpg(fom.Function(f, grad_conj=lambda p: p[:2]), g, None, np.zeros(3))


def test_a_sum_of_parabolas_with_a_flat_one_is_refused():
    f = lambda x: jnp.sum(np.array([1.0, 0.0, 1.0]) * (x - 1) ** 2)
    with pytest.raises(ValueError, match="f must be strongly convex"):
        fom.fdpg(f, functions.l1(), jnp.diff, np.zeros(3))
