"""prox_subgradient: the paper's figures, real data, and the certificate."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import datasets

import fomjax as fom
from examples import paper_data
from fomjax import Status, functions, sets


def deviations(A, b):
    return lambda x: jnp.sum(jnp.abs(A @ x - b))


def minimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


def regression(scale=1.0, unit=1.0, dtype=float, **options):
    """The paper's §3.1, with the objective times `scale` and x in units of `unit`."""
    A, b, lam, _ = paper_data.l1_regression()
    f = deviations(jnp.asarray(A, dtype) * (scale / unit), jnp.asarray(b, dtype) * scale)
    g = (lam * scale / unit) * functions.l1()
    return fom.prox_subgradient(f, g, jnp.zeros(4, dtype), **{"max_iter": 1000, **options})


def test_paper_l1_regression():
    A, b, lam, optimum = paper_data.l1_regression()
    solution = regression(history=True)
    assert optimum - 1e-8 <= solution.value <= 1.820261
    assert solution.status == Status.MAX_ITER
    x = np.asarray(solution.x)
    assert solution.value == pytest.approx(np.abs(A @ x - b).sum() + lam * np.abs(x).sum())
    assert solution.value == solution.history.value.min()
    whole = lambda x: deviations(A, b)(x) + lam * jnp.abs(x).sum()
    assert fom.prox_subgradient(whole, None, np.zeros(4), max_iter=1000).value <= 1.842849


def test_paper_game():
    A, optimum = paper_data.matrix_game()
    solve = lambda **options: fom.prox_subgradient(
        lambda x: jnp.max(A @ x), sets.simplex(), np.full(50, 0.02), **options
    )
    assert solve().value == pytest.approx(optimum, rel=1e-2)
    assert solve(step=1.0).value == pytest.approx(0.158440, abs=1e-6)
    assert solve(step=0.2).value == pytest.approx(0.074581, abs=1e-6)


def test_schedule_gives_the_plain_recurrence():
    solution = fom.prox_subgradient(
        lambda x: jnp.abs(x - 10),
        0.5 * functions.l1(),
        0.0,
        step=optax.linear_schedule(2.0, 0.0, 4),
        max_iter=6,
        history=True,
    )
    np.testing.assert_allclose(solution.history.step, [2, 1.5, 1, 0.5, 0, 0])
    assert solution.x == pytest.approx(2.5)
    assert solution.status == Status.MAX_ITER  # a step of 0 moves nothing, and proves nothing


def test_quantile_regression_on_raw_data():
    A, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    w = cp.Variable(10)
    optimum = minimum(cp.sum(cp.maximum(0.8 * (b - A @ w), 0.2 * (A @ w - b))) + cp.norm1(w))
    f = lambda w: jnp.sum(jnp.maximum(0.8 * (b - A @ w), 0.2 * (A @ w - b)))
    assert fom.prox_subgradient(f, functions.l1(), np.zeros(10)).value == pytest.approx(
        optimum, 1e-2
    )


def test_svm_on_raw_data_with_a_pytree():
    A, labels = datasets.load_breast_cancer(return_X_y=True)  # columns from 0.004 to 900
    y, w, c = 2.0 * labels - 1, cp.Variable(30), cp.Variable()
    optimum = minimum(cp.sum(cp.pos(1 - cp.multiply(y, A @ w + c))) + cp.sum_squares(w) / 2)
    f = lambda p: jnp.sum(jnp.maximum(1 - y * (A @ p["w"] + p["c"]), 0))
    g = functions.separable({"w": functions.elastic_net(0, 1), "c": functions.zero()})
    solution = fom.prox_subgradient(f, g, {"w": np.zeros(30), "c": 0.0})
    assert solution.value == pytest.approx(optimum, rel=1e-2)


def test_enclosing_ball_from_a_point_where_autodiff_gives_nan():
    points, center = datasets.load_wine().data, cp.Variable((1, 13))
    optimum = minimum(cp.max(cp.norm(points - np.ones((178, 1)) @ center, axis=1)))
    f = lambda x: jnp.max(jnp.linalg.norm(points - x[None], axis=1))
    assert fom.prox_subgradient(f, None, points[0]).value == pytest.approx(optimum, rel=1e-2)


def test_rate():
    """Nesterov's worst case, on which no subgradient method beats 1/√k for the first n steps."""
    n = 4096
    f = lambda x: x[jnp.argmax(x)]
    solution = fom.prox_subgradient(f, sets.euclidean_ball(), np.eye(1, n)[0], history=True)
    errors = np.minimum.accumulate(solution.history.value) + n**-0.5
    k = np.array([100, 1000, 10_000])  # the first steps find the distance
    assert np.all(errors[k - 1] <= 2 / np.sqrt(k))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scale_invariance(dtype):
    scales, units = np.array([[1, 1e8, 1e-8, 1, 1], [1, 1, 1, 1e8, 1e-8]], dtype)
    solutions = jax.jit(jax.vmap(lambda s, u: regression(s, u, dtype)))(scales, units)
    assert solutions.x.dtype == dtype
    np.testing.assert_allclose(solutions.value / scales, 1.81497427, rtol=1e-3)


def test_resuming_carries_on_the_schedule():
    half = regression(max_iter=20, step=1.0, history=True)
    rest = regression(max_iter=20, step=1.0, history=True, state=half.state)
    whole = regression(max_iter=40, step=1.0, history=True)
    np.testing.assert_allclose(rest.history.value, whole.history.value[20:], rtol=1e-12)
    np.testing.assert_allclose(rest.x, whole.x, rtol=1e-12)
    assert rest.value < whole.history.value[0]


def test_the_start_and_the_old_best_point_are_not_trusted():
    def solve(radius, state=None):
        ball = fom.Function(lambda x: 0.0, prox=lambda x, _: jnp.clip(x, -radius, radius))
        return fom.prox_subgradient(lambda x: jnp.abs(x - 5), ball, 5.0, max_iter=200, state=state)

    first = solve(2.0)
    assert (first.x, first.value, first.converged) == (2, 3, True)
    assert solve(1.0, first.state).x == 1
    assert solve(3.0, first.state).x == 3


def test_only_a_true_fixed_point_converges():
    def solve(x0, step, slope):
        f, g = lambda x: slope * jnp.abs(x - 2), functions.l1()
        return fom.prox_subgradient(f, g, x0, step=step, max_iter=20).status

    cases = np.array([[0, 1, 0.5], [1, 1e-30, 3], [1e20, 1, 3], [1e20, 1, 0], [0, 1, 3]])
    statuses = jax.jit(jax.vmap(solve))(*cases.T)
    assert statuses.tolist() == [Status.CONVERGED] + 4 * [Status.MAX_ITER]


def test_a_step_out_of_the_domain_is_repeated():
    solution = fom.prox_subgradient(lambda x: x - 0.01 * jnp.log(x), None, 5.0)
    assert solution.x == pytest.approx(0.01, rel=1e-3)


def test_nan_data_end_at_once():
    with pytest.warns(fom.ConvergenceWarning, match="NON_FINITE"):
        assert fom.prox_subgradient(lambda x: jnp.abs(x - np.nan), None, 0.0).iterations == 0


def test_unrolled_derivatives():
    A = np.array([[1, 0, 0.2], [0.3, 1, 0.1], [0, 0.5, 1.5]])

    def outputs(theta):
        f = lambda x: jnp.sum(jnp.logaddexp(A @ x - theta[:3], theta[:3] - A @ x))
        g = theta[3] * functions.l1()
        solution = fom.prox_subgradient(f, g, np.zeros(3), max_iter=300, diff="unroll")
        return jnp.append(solution.x, solution.value)

    theta, h = np.array([3, 0.2, -2, 0.3]), 1e-6 * np.eye(4)
    up, down = jax.jit(jax.vmap(outputs))(np.vstack([theta + h, theta - h])).reshape(2, 4, 4)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(theta), (up - down).T / 2e-6, atol=1e-5)
    assert np.abs(up - down)[:, :-1].max() / 2e-6 > 0.1  # x does move


def test_mistakes():
    solve = lambda theta, **options: fom.prox_subgradient(
        lambda x: jnp.abs(x - theta), None, 0.0, max_iter=5, **options
    )
    with pytest.raises(TypeError, match="adlpmm or sfista"):
        jax.grad(lambda theta: solve(theta).x)(1.0)
    with pytest.raises(TypeError, match="optax schedule"):
        solve(1.0, step=fom.Backtracking())
    with pytest.raises(ValueError, match="step must be positive"):
        solve(1.0, step=-1)
