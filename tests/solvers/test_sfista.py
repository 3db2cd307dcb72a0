"""`sfista` against the paper, CVXPY, planted solutions and derivatives found otherwise."""

from functools import cache

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from examples import paper_data
from fomjax import functions, sets
from tests.solvers import planted, real_data

A, B, LAM, OPTIMUM = paper_data.l1_regression()


def regression(A=A, b=B, lam=LAM, **options):
    terms = None, functions.l1().shift(b), A, lam * functions.l1()
    return fom.sfista(*terms, jnp.zeros(4, b.dtype), **options)


def test_the_papers_regression_with_its_rate():
    solution = regression(history=True)
    assert solution.converged and solution.infeasibility == 0
    assert abs(solution.value - OPTIMUM) <= 1e-7 * OPTIMUM
    # The bound for the best fixed μ: 2‖A‖·‖x* − x₀‖·Lip(g)/k, where Lip(g) is 2.
    k = np.arange(1, solution.iterations + 1)
    bound = 4 * np.linalg.norm(A, 2) * np.linalg.norm(solution.x)
    assert np.all(k * (solution.history.value[k - 1] - OPTIMUM) <= bound)


def test_a_fixed_mu_and_step_give_the_papers_recurrence():
    mu, x, y, t = 0.05, np.zeros(4), np.zeros(4), 1.0
    step = mu / np.linalg.norm(A, 2) ** 2
    for _ in range(25):
        v = y - step * A.T @ np.clip((A @ y - B) / mu, -1, 1)
        new, next_t = v - np.clip(v, -step * LAM, step * LAM), (1 + np.sqrt(1 + 4 * t**2)) / 2
        x, y, t = new, new + (t - 1) / next_t * (new - x), next_t
    solution = regression(mu=mu, step=step, restart=False, tol=0, max_iter=25)
    np.testing.assert_allclose(solution.x, x, atol=1e-13)
    np.testing.assert_allclose(solution.dual, np.clip((A @ x - B) / mu, -1, 1), atol=1e-11)


def test_the_value_is_never_the_smoothed_one():
    solution = fom.sfista(None, functions.l1(), None, sets.box(2, 3), np.zeros(2), mu=0.01)
    assert solution.converged and solution.value == 4


@pytest.mark.parametrize("options", [{"monotone": True}, {"step": 0.05}], ids=str)
def test_mu_is_managed_under_other_options(options):
    solution = regression(**options)
    assert solution.converged and abs(solution.value - OPTIMUM) <= 1e-6


def test_an_svm_on_raw_data():
    f, g, A, optimum = real_data.svm()
    solution = fom.sfista(f, g, A, None, np.zeros(A.shape[1]))
    assert solution.converged and abs(solution.value - optimum) <= 1e-5 * optimum


def test_quantile_regression_on_raw_data():
    h, g, A, optimum = real_data.quantile_regression()
    solution = fom.sfista(None, g, A, h, np.zeros(A.shape[1]))
    assert solution.converged and abs(solution.value - optimum) <= 1e-6 * optimum


def test_denoising_an_image_in_a_box():
    image = np.kron(np.eye(2), np.ones((4, 4))) + np.random.default_rng(0).normal(0, 0.3, (8, 8))
    X = cp.Variable(image.shape)
    variation = sum(cp.sum(cp.abs(cp.diff(X, axis=axis))) for axis in (0, 1))
    optimum = real_data.optimum(cp.sum_squares(X - image) / 2 + 0.2 * variation, [X >= 0, X <= 1])
    f, edges = functions.squared_distance(image), lambda x: (jnp.diff(x, axis=0), jnp.diff(x))
    solution = fom.sfista(f, 0.2 * functions.l1(), edges, sets.box(0, 1), 0 * image)
    assert solution.converged and abs(solution.value - optimum) <= 1e-6 * optimum


@jax.jit
@jax.vmap
def by_default(p):
    return fom.sfista(p.smooth, p.g, p.A, sets.box(p.lower, np.inf), p.x0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", [*planted.SOLVABLE, *planted.HARD, *planted.UNSOLVABLE])
def test_planted_programs_at_every_scale(kind, dtype):
    programs = planted.batch(kind, dtype)
    solution = by_default(programs)
    planted.assert_honest(solution, programs)
    if kind in planted.SOLVABLE:
        assert np.all(solution.converged), solution.status
    ends_in_rounding = kind == "zero value" and dtype is np.float32  # so its steps are by chance
    if kind in planted.SOLVABLE and kind != "zero A" and not ends_in_rounding:
        assert solution.iterations.max() <= 2 * solution.iterations.min() + 20


def moved(theta, **options):
    """The answer as one vector, with θ in A, in g and in h."""
    data = A + theta[0] * np.eye(4, dtype=theta.dtype), B + theta[1], 0.5 + theta[2]
    solution = regression(*(array.astype(theta.dtype) for array in data), **options)
    return jnp.concatenate([solution.value[None], solution.x, solution.dual])


@cache
def central_differences(mu):
    steps = 1e-5 * np.eye(3)
    around = jax.vmap(lambda theta: moved(theta, mu=mu, tol=1e-13))(np.r_[steps, -steps])
    return (around[:3] - around[3:]).T / 2e-5


@pytest.mark.parametrize(
    ("mu", "dtype", "options"),
    [
        (0.1, np.float64, {}),
        (0.1, np.float32, {}),
        (None, np.float64, {}),
    ],
)
def test_derivatives_match_central_differences(mu, dtype, options):
    found = jax.jit(jax.jacrev(lambda theta: moved(theta, mu=mu, **options)))(np.zeros(3, dtype))
    accuracy = 1e-5 if dtype == np.float64 else 1e-2
    np.testing.assert_allclose(found, central_differences(mu), atol=accuracy)
    assert np.abs(found[1:5]).max() > 0.1  # x does move


def test_the_second_derivative_of_the_true_value_at_a_fixed_mu():
    # With μ = 2 and θ < 3, the smoothed minimiser is 2θ/3, and the value is θ²/18 + 2θ/3.
    def value(theta):
        f = functions.squared_distance(theta)
        return fom.sfista(f, functions.l1(), None, None, 0.0, mu=2.0).value

    found = jax.jit(jax.value_and_grad(jax.grad(value)))(1.5)
    np.testing.assert_allclose(found, [1.5 / 9 + 2 / 3, 1 / 9], rtol=1e-6)


def test_mistakes():
    with pytest.raises(ValueError, match="mu must be positive"):
        regression(mu=0.0)
    with pytest.raises(TypeError, match="g must be a finite function"):
        fom.sfista(None, sets.nonnegative(), A, None, np.zeros(4))
