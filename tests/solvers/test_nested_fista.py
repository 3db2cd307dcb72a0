import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets

import fomjax as fom
from examples import paper_data
from fomjax import functions, sets


def optimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)


def squares(points):
    return lambda x: jnp.sum((x[None] - points) ** 2, axis=1)


def test_paper_intersection_of_balls():
    centers, radii, x_true, _ = paper_data.balls()
    f = lambda x: squares(centers)(x) - radii**2
    solution = fom.nested_fista(functions.positive_part(), f, None, None, np.zeros(200))
    assert solution.converged
    assert solution.iterations < 100
    assert solution.value < 5e-7
    assert np.linalg.norm(solution.x - x_true) <= 1e-3


@jax.jit
def enclose(points, weight, A, upper, offsets):
    f = lambda x: weight * (squares(points)(x) - offsets)
    g = sets.box(-jnp.inf, upper)
    return fom.nested_fista(functions.max(), f, g, A, jnp.zeros_like(points[0]), max_iter=500)


def wine(objective=1.0, unit=1.0, gain=1.0):
    """The data of `enclose`. The features' sizes run from 0.1 to 1,000."""
    A, upper = np.stack([np.ones(13), -np.eye(13)[0]]), np.array([900.0, -20.0])
    data = datasets.load_wine().data * unit, objective / unit**2, A * gain / unit, upper * gain
    return [np.asarray(v) for v in (*data, np.zeros(178))]


def test_constrained_enclosing_ball_at_any_scale():
    accuracy = 1e-6
    points, _, A, upper, _ = wine()
    x = cp.Variable(13)
    radius = optimum(cp.max(cp.norm(points - x[None], axis=1)), A @ x <= upper)
    work = []
    for objective, unit, gain in [np.ones(3), *(1e8 ** np.eye(3)), *(1e-8 ** np.eye(3))]:
        solution = enclose(*wine(objective, unit, gain))
        center = np.asarray(solution.x, float) / unit
        assert solution.converged
        assert solution.value / objective == pytest.approx(radius**2, rel=accuracy)
        assert np.all(A @ center <= upper + accuracy * abs(upper))
        weights, multipliers = (np.asarray(part, float) for part in solution.dual)
        slopes = 2 * weights @ (center - points), multipliers @ A * gain / objective
        np.testing.assert_allclose(sum(slopes), 0, atol=accuracy * radius)
        work.append(solution.iterations)
    assert max(work) <= 3 * min(work)


def test_infeasible_problem_never_converges():
    points, weight, A, upper, offsets = wine()
    A[1], upper[1] = -A[0], -upper[0] - 1
    solution = enclose(points, weight, A, upper, offsets)
    assert not solution.converged
    assert solution.infeasibility > 0.7


def test_solution_at_the_start_with_the_value_0_is_exact():
    """Every entry of f is 0 at the origin, where the first constraint holds back their descent."""
    _, weight, A, _, _ = wine()
    points = np.full((178, 13), 3.0)
    solution = enclose(points, weight, A, np.array([0.0, 1.0]), np.sum(points**2, axis=1))
    assert solution.converged
    np.testing.assert_array_equal(solution.x, 0)
    np.testing.assert_allclose(solution.dual[1], [6, 0], atol=1e-6)


def test_median_regression_on_real_data_with_a_supplied_jacobian():
    X, y = datasets.load_diabetes(return_X_y=True)
    f = fom.Function(
        lambda p: jax.lax.stop_gradient(X @ p["w"] + p["bias"] - y),
        grad=lambda p: {"w": X, "bias": np.ones(y.size)},
    )
    g = functions.separable({"w": 0.1 * functions.l1(), "bias": None})
    start = {"w": np.zeros(10), "bias": 0.0}
    solution = fom.nested_fista(functions.l1(), f, g, None, start, history=True)
    w, bias = cp.Variable(10), cp.Variable()
    assert solution.converged
    best = optimum(cp.norm1(X @ w + bias - y) + 0.1 * cp.norm1(w))
    assert solution.value == pytest.approx(best, rel=1e-6)
    assert np.all(np.diff(solution.history.value[: solution.iterations]) <= 1e-10 * best)


def test_matrix_variable_and_the_rate():
    """The worse of two ill-conditioned fits, over a ball."""
    random = np.random.default_rng(0)
    weights, targets = np.geomspace(1, 1e-2, 12).reshape(3, 4), random.standard_normal((2, 3, 4))
    f = lambda X: jnp.sum((weights * X)[None] ** 2 - 2 * (weights * X)[None] * targets, axis=(1, 2))
    ball = sets.euclidean_ball(30.0)
    solution = fom.nested_fista(functions.max(), f, ball, None, np.zeros((3, 4)), history=True)
    X = cp.Variable((3, 4))
    image = cp.multiply(weights, X)
    fits = [cp.sum_squares(image) - 2 * cp.sum(cp.multiply(image, T)) for T in targets]
    best = optimum(cp.maximum(*fits), cp.norm(X, "fro") <= 30)
    assert solution.converged
    assert solution.value == pytest.approx(best, rel=1e-6)
    k = np.arange(1, solution.iterations + 1)
    assert np.all(solution.history.value[: k.size] - best <= 2 * 4 * 30**2 / (k + 1) ** 2)


def test_start_that_looks_better_than_the_optimum_is_left():
    """The start minimises φ∘f, and g hides an indicator behind the constant 0."""
    b = np.array([3.0, -2.0])
    prox = lambda v, alpha: jnp.minimum(fom.prox_l1(v, 10 * alpha), -1)
    g = fom.Function(lambda v: 10 * jnp.sum(abs(v)) * (v[0] < 0), prox=prox)
    solution = fom.nested_fista(functions.max(), squares(b[None]), g, np.eye(2), b)
    assert solution.converged
    np.testing.assert_allclose(solution.x, [-1, -1], atol=1e-6)
    assert solution.value == pytest.approx(37)


def test_derivatives():
    """Two points on the first axis hold the ball, and g pulls its centre off that axis."""

    def outputs(theta):
        left, lam, gain = theta
        points = jnp.array([[left, 1.0], [3.0, 1.0], [1.0, 1.2]])
        A = 1e4 * gain * jnp.array([[0.0, 1.0]])
        g = lam / 1e4 * functions.l1()
        s = fom.nested_fista(functions.max(), squares(points), g, A, jnp.zeros(2))
        return jnp.r_[s.x, s.dual[0], 1e4 * s.dual[1], s.value]

    def exact(theta):
        left, lam, gain = theta
        x = jnp.array([(left + 3) / 2, 1 - lam * gain / 2])
        value = (x[0] - 3) ** 2 + (x[1] - 1) ** 2 + lam * gain * x[1]
        return jnp.r_[x, 0.5, 0.5, 0, lam, value]

    theta = jnp.array([-1.0, 0.7, 1.3])
    actual, expected = (jax.jit(jax.jacrev(f))(theta) for f in (outputs, exact))
    np.testing.assert_allclose(actual, expected, atol=1e-5)


def test_gradient_of_a_game_is_the_outer_product_of_the_strategies():
    def outputs(G):
        s = fom.nested_fista(functions.max(), lambda x: G @ x, sets.simplex(), None, jnp.zeros(2))
        return jnp.stack([s.value, s.x[0]])

    def first_weight(G):
        return (G[1, 1] - G[0, 1]) / (G[0, 0] - G[0, 1] - G[1, 0] + G[1, 1])

    G = jnp.array([[3.0, -1.0], [-2.0, 1.0], [-4.0, -3.0]])
    of_value, of_weight = jax.jit(jax.jacrev(outputs))(G)
    np.testing.assert_allclose(of_value, np.outer([3, 4, 0], [2, 5]) / 49, atol=1e-6)
    np.testing.assert_allclose(of_weight, jax.grad(first_weight)(G), atol=1e-6)


def test_mistakes():
    phi, x0 = functions.max(), np.zeros(2)
    transposed = fom.Function(squares(np.ones((3, 2))), grad=lambda x: jnp.ones((2, 3)))
    with pytest.raises(ValueError, match=r"Jacobian of f must have shape \(3, 2\)"):
        fom.nested_fista(phi, transposed, None, None, x0)
    with pytest.raises(TypeError, match="phi must be a finite function"):
        fom.nested_fista(sets.nonnegative(), jnp.exp, None, None, x0)
    with pytest.raises(TypeError, match="phi has no prox"):
        fom.nested_fista(jnp.max, jnp.exp, None, None, x0)
    with pytest.raises(ValueError, match="inner_max_iter"):
        fom.nested_fista(phi, jnp.exp, None, None, x0, inner_max_iter=0)
