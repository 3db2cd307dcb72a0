"""Models on raw data, at default options, against CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data
from sklearn.datasets import load_breast_cancer

import fomjax as fom
from fomjax import Status, functions, sets


def optimum(cost, *constraints):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)


def test_a_support_vector_machine_on_raw_data():
    X, labels = load_breast_cancer(return_X_y=True)
    y = 2.0 * labels - 1
    hinge = functions.hinge().compose(lambda p: y * (X @ p["w"] + p["b"]))
    found = fom.minimize([lambda p: p["w"] @ p["w"] / 2, hinge], {"w": np.zeros(30), "b": 0.0})
    w, b = cp.Variable(30), cp.Variable()
    best = optimum(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - cp.multiply(y, X @ w + b))))
    assert found.value == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(found.x["w"], w.value, atol=1e-5)
    np.testing.assert_array_equal(found.split[1] == 1, abs(y * (X @ w.value + b.value) - 1) < 1e-6)


@pytest.mark.parametrize("weight", [1e2, 1e3, 1e5])
def test_a_trend_filter_and_its_knots(weight):
    b, x = skimage.data.camera()[256].astype(float), cp.Variable(512)
    bends = weight * functions.l1().compose(lambda x: jnp.diff(x, 2))
    found = fom.minimize(functions.squared_distance(b) + bends, b)
    best = optimum(cp.sum_squares(x - b) / 2 + weight * cp.norm1(cp.diff(x, 2)))
    assert found.value == pytest.approx(best, rel=1e-6)
    np.testing.assert_array_equal(found.split[1] != 0, abs(np.diff(x.value, 2)) > 1e-6)


def test_a_batch_of_cart_pole_controllers():
    horizon, dt, force, track = 20, 0.05, 10.0, 0.5
    A = np.eye(4) + dt * np.array([[0, 1, 0, 0], [0, 0, -0.98, 0], [0, 0, 0, 1], [0, 0, 21.56, 0]])
    B, weights = dt * np.array([[0.0, 1.0, 0.0, -2.0]]), np.array([[10.0, 1.0, 100.0, 1.0]])
    starts = np.random.default_rng(0).uniform(-1, 1, (64, 4)) * [[0.45, 0.3, 0.25, 0.3]]

    def control(start):
        before = lambda p: jnp.concatenate([start[None], p["x"][:-1]])
        terms = [
            lambda p: jnp.sum(weights * p["x"] ** 2) + 0.01 * jnp.sum(p["u"] ** 2),
            sets.point(0).compose(lambda p: p["x"] - before(p) @ A.T - p["u"] @ B),
            sets.box(-force, force).compose(lambda p: p["u"]),
            sets.box(-track, track).compose(lambda p: p["x"][:, 0]),
        ]
        return fom.minimize(terms, {"x": jnp.zeros((horizon, 4)), "u": jnp.zeros((horizon, 1))})

    found = jax.jit(jax.vmap(control))(starts)
    x, u, start = cp.Variable((horizon + 1, 4)), cp.Variable((horizon, 1)), cp.Parameter(4)
    cost = cp.sum_squares(x[1:] @ np.diag(weights[0] ** 0.5)) + 0.01 * cp.sum_squares(u)
    limits = [cp.abs(u) <= force, cp.abs(x[1:, 0]) <= track]
    problem = cp.Problem(cp.Minimize(cost), [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B, *limits])
    assert found.converged.all()
    assert abs(found.x["u"]).max() == force and abs(found.x["x"][..., 0]).max() == track
    for start.value, controls in zip(starts, found.x["u"], strict=True):
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        np.testing.assert_allclose(controls, u.value, atol=1e-5 * force)


SECTORS = np.kron(np.eye(5), np.ones(10))


def market(days):
    rng = np.random.default_rng(days)
    returns = 0.01 * (rng.normal(size=(days, 50)) + rng.normal(size=(days, 1)))
    return np.cov(returns.T), 1e-3 * rng.uniform(size=50), rng.dirichlet(np.full(50, 3.0))


def portfolio(cov, mean, previous, cap, **options):
    risk = lambda w: 2.5 * w @ cov @ w - mean @ w
    caps = sets.box(-np.inf, cap).compose(SECTORS.astype(mean.dtype))
    return fom.minimize(
        [risk, 5e-4 * functions.l1().shift(previous), sets.simplex(), caps], previous, **options
    )


@pytest.mark.parametrize("days", [250, 20], ids=["regular", "singular"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_portfolio(days, dtype):
    cov, mean, previous = market(days)
    w = cp.Variable(50)
    cost = 2.5 * cp.quad_form(w, cp.psd_wrap(cov)) - mean @ w + 5e-4 * cp.norm1(w - previous)
    caps = SECTORS @ w <= 0.21
    best = optimum(1e3 * cost, w >= 0, cp.sum(w) == 1, caps) / 1e3
    cov, mean, previous = (v.astype(dtype) for v in (cov, mean, previous))
    found, tol = portfolio(cov, mean, previous, 0.21), 1e-6 if dtype is np.float64 else 1e-3
    assert found.x.dtype == found.dual[1].dtype == found.split[3].dtype == dtype
    assert found.value == pytest.approx(best, rel=tol)
    np.testing.assert_array_equal(found.split[1] == previous, abs(w.value - previous) < 1e-7)
    np.testing.assert_allclose(1e3 * found.dual[3], caps.dual_value, atol=10 * tol)
    assert found.x.min() >= 0 and found.split[3].max() == dtype(0.21)
    assert found.dual[0] is None and found.split[0] is None


def test_a_portfolio_whose_caps_cannot_be_met():
    with pytest.warns(fom.ConvergenceWarning, match="INFEASIBLE"):
        found = portfolio(*market(250), 0.15)
    _, turnover, budget, caps = found.dual
    assert found.status == Status.INFEASIBLE
    assert max(abs(y).max() for y in (budget, caps)) == pytest.approx(1)
    # The multipliers cancel, and the supports of the two sets add up to less than 0.
    np.testing.assert_allclose(turnover, 0, atol=1e-6)
    np.testing.assert_allclose(budget + caps @ SECTORS, 0, atol=1e-6)
    assert caps.min() >= 0 and budget.max() + 0.15 * caps.sum() < 0


def test_optima_at_the_edge_of_a_domain():
    counts = fom.minimize([functions.poisson([0, 3, 8]), sets.nonnegative()], np.ones(3))
    np.testing.assert_allclose(counts.x, [0, 3, 8], rtol=1e-6)
    c = np.array([0.2, 1, 0.98])
    terms = [0.02 * functions.entropy(), lambda x: -c @ x, sets.simplex()]
    found = fom.minimize(terms, np.full(3, 1 / 3))
    np.testing.assert_allclose(found.x, jax.nn.softmax(c / 0.02), atol=1e-6)


def test_transport_with_forbidden_routes():
    costs = np.array([[7, 1e10, 1, 2], [8, 9, 6, 8], [6, 9, 8, 1e10], [1e10, 1, 8, 3]])
    marginals = sets.point(0.25).compose(lambda X: (X.sum(0), X.sum(1)))
    terms = [lambda X: jnp.sum(costs * X), marginals, sets.nonnegative()]
    found = jax.jit(lambda X: fom.minimize(terms, X))(0 * costs)
    assert found.converged
    assert found.value == pytest.approx(3.75, rel=1e-6)


@pytest.mark.parametrize(
    ("terms", "status"),
    [
        ([sets.nonnegative(), sets.box(-np.inf, 1).compose([[1, -1]])], Status.UNBOUNDED),
        ([sets.nonnegative()], Status.UNBOUNDED),
        ([sets.box(0, 1), sets.box(2, 3)], Status.INFEASIBLE),
    ],
)
def test_a_linear_cost_with_no_solution(terms, status):
    with pytest.warns(fom.ConvergenceWarning, match=status.name):
        assert fom.minimize([lambda x: -x[0], *terms], np.zeros(2)).status == status


def test_a_portfolio_resumes_from_an_infeasible_one_and_from_itself():
    solve = jax.jit(lambda cap, state: portfolio(*market(250), cap, state=state))
    cold = portfolio(*market(250), 0.21)
    assert solve(0.21, cold.state).iterations == 1 < cold.iterations
    recovered = solve(0.21, solve(0.15, cold.state).state)
    assert recovered.converged
    np.testing.assert_allclose(recovered.x, cold.x, atol=1e-6)


@pytest.mark.parametrize("blur", [None, lambda x: (2 * x + jnp.roll(x, 1, 0)) / 3])
def test_an_image_with_bounds(blur):
    image, x = skimage.data.camera()[100:244:3, 200:344:3] / 255, cp.Variable((48, 48))
    edges = 0.05 * functions.total_variation(isotropic=False)
    found = fom.minimize([functions.least_squares(blur, image), edges, sets.box(0.2, 0.6)], image)
    K = np.eye(48) if blur is None else np.asarray(blur(np.eye(48)))
    variation = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    best = optimum(cp.sum_squares(K @ x - image) / 2 + 0.05 * variation, x >= 0.2, x <= 0.6)
    assert found.value == pytest.approx(best, rel=1e-6)
    assert (found.x.min(), found.x.max()) == (0.2, 0.6)
    np.testing.assert_allclose(found.dual[2][(found.x > 0.2) & (found.x < 0.6)], 0, atol=1e-6)


def photon_bound(counts, weight, found):
    """Any field y of vectors no longer than the weight gives Σ min_x (1 + D*y)x − c·log x."""
    y = np.asarray(found.dual[1], float)
    down, across = y / np.maximum(np.hypot(*y) / weight, 1)
    slope = 1 - np.diff(down[:-1], axis=0, prepend=0, append=0)
    slope -= np.diff(across[:, :-1], axis=1, prepend=0, append=0)
    seen = counts > 0
    assert slope.min() > -1e-3
    return np.sum(counts[seen] * (1 - np.log(counts[seen] / slope[seen])))


def test_a_large_image_of_photon_counts():
    counts = np.random.default_rng(0).poisson(skimage.data.camera()[::2, ::2] / 8.5)
    counts = counts.astype(np.float32)
    found = fom.minimize([functions.poisson(counts), 0.3 * functions.total_variation()], counts + 1)
    assert found.converged and found.value == pytest.approx(photon_bound(counts, 0.3, found), 1e-5)


def test_heavy_isotropic_smoothing_converges_in_float64():
    counts = np.random.default_rng(0).poisson(skimage.data.camera()[::8, ::8] / 8.5).astype(float)
    found = fom.minimize([functions.poisson(counts), 3 * functions.total_variation()], counts + 1)
    assert found.converged and found.value == pytest.approx(photon_bound(counts, 3, found), 1e-5)
