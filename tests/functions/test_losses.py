"""The losses, the entropy and the exponential cone: at extreme sizes, and in models."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn import datasets

import fomjax as fom
from fomjax import functions, sets
from tests.operators.rows.losses import log_sum_exp_prox
from tests.operators.table import quick
from tests.solvers.real_data import optimum

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
COUNTS, GAINS = np.array([0.0, 3.0, 8.0]), np.array([0.2, 1.0, 0.98])
CONE = sets.exponential_cone()

# For each: f, f′ and f″.
SMOOTH = {
    "softplus": (functions.softplus(), expit, lambda p: expit(p) * expit(-p)),
    "entropy": (functions.entropy(), lambda p: 1 + np.log(p), lambda p: 1 / p),
    "poisson": (functions.poisson(3.0), lambda p: 1 - 3 / p, lambda p: 3 / p**2),
}


@PRECISIONS
@pytest.mark.parametrize("name", SMOOTH)
def test_each_entry_of_the_prox_is_right_to_its_own_rounding(name, dtype):
    (f, slope, curvature), rng = SMOOTH[name], np.random.default_rng(0)
    root, alpha = 10 ** (rng.uniform(-8, 8, (2, 4000)) * rng.choice([0.1, 1], 4000))
    root *= rng.choice([-1, 1], 4000) if name == "softplus" else 1
    x, alpha = (root + alpha * slope(root)).astype(dtype), alpha.astype(dtype)
    p, change = quick(jax.vmap(jax.value_and_grad(f.prox)))(x, alpha)
    x, alpha, p = (np.asarray(v, float) for v in (x, alpha, p))
    stiffness, rounding = 1 + alpha * curvature(p), 8 * np.finfo(dtype).eps
    excess = p - x + alpha * slope(p)
    assert np.all(np.abs(excess) <= rounding * (np.abs(p) * stiffness + np.abs(x) + alpha))
    assert_allclose(change * stiffness, 1, rtol=rounding)


@pytest.mark.parametrize("f", [functions.poisson(0.0), *(entry[0] for entry in SMOOTH.values())])
def test_the_steps_with_which_solvers_probe_a_prox_do_not_overflow_float32(f):
    sizes = np.array([2.0**-96, 1e-15, 1.0, 1e15, 2.0**96])
    x, alpha = (grid.ravel() for grid in np.meshgrid([*-sizes, 0, *sizes], [0, *sizes]))
    run = quick(jax.vmap(f.prox))
    x, alpha = x.astype(np.float32), alpha.astype(np.float32)
    found, wide = run(x, alpha), run(x.astype(float), alpha.astype(float))
    assert np.all(np.abs(found - wide) <= 3e-5 * np.maximum(np.abs(x), np.abs(wide)) + 2e-38)


def test_slopes_on_the_edge_of_the_domain():
    assert_array_equal(functions.poisson(COUNTS).grad([0.0, 3.0, 4.0]), [1, 0, -1])
    entropy, least = functions.entropy(), 1 + np.log(np.finfo(float).tiny)
    assert_allclose([entropy.grad(0.0), jax.grad(entropy)(0.0)], least)
    # p(p + 2) = y, so a count that rises from 0 lifts p at the rate 1/2.
    assert_allclose(quick(jax.grad(lambda y: functions.poisson(y).prox(-1.0, 1.0)))(0.0), 0.5)


def test_entropy_inverts_its_gradient():
    assert_allclose(functions.entropy().grad_conj(1 + np.log(GAINS)), GAINS)


@PRECISIONS
def test_log_sum_exp_of_many_entries_some_of_them_masked(dtype):
    sizes = np.array([0, 1e-8, 1, 1e3, 1e8])
    scale, alpha = (grid.ravel() for grid in np.meshgrid(sizes, sizes[1:]))
    x = (scale[:, None] * np.random.default_rng(0).normal(size=2000)).astype(dtype)
    masked = np.pad(x, ((0, 0), (0, 1)), constant_values=-np.inf)
    found = np.asarray(quick(jax.vmap(functions.log_sum_exp().prox))(masked, alpha.astype(dtype)))
    assert np.all(found[:, -1] == -np.inf)
    for point, step, p in zip(x.astype(float), alpha, found[:, :-1], strict=True):
        best = log_sum_exp_prox(point, step)
        assert_allclose(
            p, best, rtol=0, atol=50 * np.finfo(dtype).eps * np.abs([point, best]).max()
        )


@PRECISIONS
def test_many_exponential_cones_with_planted_projections(dtype):
    """A ray of the cone plus its normal, in any proportion, is projected onto the ray."""
    rng = np.random.default_rng(0)
    rho = np.append(2 * rng.normal(size=3000), rng.uniform(-150, 150, 3000))
    unit = lambda *entries: np.transpose(entries / np.linalg.norm(entries, axis=0))
    ray, normal = unit(rho, rho**0, np.exp(rho)), unit(rho**0, 1 - rho, -np.exp(-rho))
    a, b = 10 ** rng.uniform(-8, 8, (2, 6000, 1)) * 10 ** rng.uniform(-20, 20, (6000, 1))
    x, cones = (a * ray + b * normal).astype(dtype), functions.along(CONE, axis=1)
    p = quick(cones.project)(x)
    assert np.all(np.abs(p - a * ray) <= 8 * np.finfo(dtype).eps * (a + b))
    assert quick(cones.contains)(p) and not quick(cones.contains)(x)
    slopes = np.linalg.eigvals(quick(jax.vmap(jax.jacrev(CONE.project)))(x)).real
    assert slopes.min() > -1e-4 and slopes.max() < 1 + 1e-4


def test_the_exponential_cone_takes_three_entries_in_any_form():
    assert_allclose(quick(CONE.project)((1.0, 2.0, 0.0)), [0, 1, 1], atol=1e-15)
    with pytest.raises(ValueError, match=r"3 entries .* \(2, 3\).*along"):
        CONE.project(np.ones((2, 3)))


def test_elastic_net_spares_a_part():
    f = functions.elastic_net({"w": [1.0, 2.0], "bias": 0.0}, {"w": 1.0, "bias": 0.0})
    x = {"w": np.array([5.0, -1.0]), "bias": 3.0}
    assert f(x) == 7 + 13
    jax.tree.map(assert_array_equal, f.prox(x, 1.0), {"w": np.array([2.0, 0.0]), "bias": 3.0})
    with pytest.raises(ValueError, match="positive l2"):
        f.grad_conj(x)


def test_a_support_vector_machine_on_raw_data():
    X, label = datasets.load_wine(return_X_y=True)
    A = np.where(label == 1, 1, -1)[:, None] * np.c_[X, np.ones(len(X))]
    l2, w = np.append(np.ones(13), 0.5), cp.Variable(14)
    solution = fom.adlpmm(functions.elastic_net(0, l2), functions.hinge(), A, np.zeros(14))
    assert solution.status == fom.Status.CONVERGED
    assert_allclose(solution.value, optimum(l2 @ w**2 / 2 + cp.sum(cp.pos(1 - A @ w))), rtol=1e-4)


def test_a_quantile_regression_leaves_its_share_of_the_samples_below():
    X, y = datasets.load_diabetes(return_X_y=True)
    A = np.c_[X, np.ones(len(X))]
    solution = fom.adlpmm(None, functions.pinball(1 - 0.9).shift(y), A, np.zeros(11))
    assert solution.status == fom.Status.CONVERGED
    residual = y - A @ solution.x
    assert np.mean(residual < -1e-2) <= 0.9 <= np.mean(residual < 1e-2)


MODELS = {
    "smooth poisson": (functions.poisson(COUNTS), sets.nonnegative(), [0.0, 1.0, 1.0], COUNTS),
    "smooth entropy": (
        (0.02 * functions.entropy()).tilt(-GAINS),
        sets.simplex(),
        [1.0, 0.0, 0.0],
        softmax(GAINS / 0.02),
    ),
    "proximable entropy": (
        functions.squared_distance(GAINS + 1 + np.log(GAINS)),
        functions.entropy(),
        [1.0, 0.0, 0.0],
        GAINS,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_solve_that_starts_on_the_edge_of_the_domain(name):
    f, g, x0, expected = MODELS[name]
    solution = fom.fista(f, g, np.array(x0))
    assert solution.status == fom.Status.CONVERGED
    assert_allclose(solution.x, expected, atol=1e-5)
