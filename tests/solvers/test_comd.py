"""comd: the paper's figures, its four domains against CVXPY, and the certificate."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets

import fomjax as fom
from examples import paper_data
from fomjax import Status, sets
from fomjax._oracles.mirror_maps import log_weights


def minimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


def game(**options):
    A = paper_data.matrix_game().A
    return fom.comd(lambda x: jnp.max(A @ x), sets.simplex(), np.full(50, 0.02), **options)


def test_paper_game():
    optimum = paper_data.matrix_game().optimum
    solution = game(history=True)
    assert solution.value == pytest.approx(optimum, rel=1e-2)
    assert solution.status == Status.MAX_ITER

    # The rate, and the residual as a bound on the error.
    best, k = np.minimum.accumulate(solution.history.value), np.arange(1, 10_001)
    lipschitz = np.abs(paper_data.matrix_game().A).max()
    assert np.all(best - optimum <= lipschitz * np.sqrt(np.log(50) / k))
    assert np.all(best[50:] - optimum <= solution.history.residual[50:] * 0.4)
    assert solution.residual < 0.05

    printed = game(accelerate=False, history=True)
    np.testing.assert_allclose(printed.history.value[:2], [0.350156, 0.312403], atol=1e-6)
    assert printed.value == pytest.approx(0.050557, abs=1e-6)


@pytest.mark.parametrize("equality", [True, False])
def test_entropy_projection_with_caps(equality):
    rng = np.random.default_rng(0)
    logits, caps = 3 * rng.normal(size=(4, 8)) - [[0], [3], [6], [0]], rng.uniform(0.13, 0.4, 8)
    weights = np.exp(jax.vmap(lambda v: log_weights(v, caps, equality=equality))(logits))
    for v, found in zip(logits, weights, strict=True):
        w = cp.Variable(8)
        total = cp.sum(w) == 1 if equality else cp.sum(w) <= 1
        minimum(-cp.sum(cp.entr(w)) - w @ (v + 1), total, w <= caps)
        np.testing.assert_allclose(found, w.value, atol=2e-4)


@pytest.mark.parametrize("equality", [True, False])
def test_portfolio_on_raw_data(equality):
    data = datasets.load_wine().data
    S, mean, x = np.cov(data.T), data.mean(0), cp.Variable(13)
    total = cp.sum(x) == 3 if equality else cp.sum(x) <= 3
    optimum = minimum(cp.quad_form(x, S), total, x >= 0.01, x <= 1, mean @ x >= 60)
    domain = sets.simplex(3, equality=equality, lower=0.01, upper=1)
    solution = fom.comd(
        lambda x: x @ S @ x, domain, np.zeros(13), constraints=lambda x: 60 - mean @ x
    )
    assert solution.value == pytest.approx(optimum, rel=1e-2)
    assert domain.contains(solution.x)
    assert mean @ solution.x >= 60 - 1e-5


def test_regression_on_raw_data_in_a_loose_ball():
    A, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    optimum = minimum(cp.norm1(A @ cp.Variable(10) - b))
    f = lambda x: jnp.sum(jnp.abs(A @ x - b))
    solution = fom.comd(f, sets.euclidean_ball(1e4, center=1.0), np.zeros(10))
    assert solution.value == pytest.approx(optimum, rel=1e-2)


def test_linear_program_in_a_box_with_and_without_a_jacobian():
    rng = np.random.default_rng(1)
    rows = np.logspace(-2, 2, 10)
    C, c, x = rows[:, None] * rng.normal(size=(10, 50)), rng.normal(size=50), cp.Variable(50)
    optimum = minimum(c @ x, cp.abs(x) <= 1, C @ x <= -rows)
    values = lambda x: C @ x + rows
    for constraints in (values, fom.Function(values, grad=lambda x: C)):
        solution = fom.comd(lambda x: c @ x, sets.box(-1, 1), np.zeros(50), constraints=constraints)
        assert solution.value == pytest.approx(optimum, rel=1e-2)
        assert np.all(values(solution.x) <= 1e-8 * rows)
    with pytest.raises(ValueError, match=r"\(10, 50\), got \(50, 10\)"):
        fom.comd(None, sets.box(-1, 1), c, constraints=fom.Function(values, grad=lambda x: C.T))


@pytest.mark.parametrize(("equality", "upper"), [(True, np.inf), (False, 0.7)])
def test_sparse_pca_on_the_spectahedron(equality, upper):
    S, X = np.cov(datasets.load_iris().data.T), cp.Variable((4, 4), PSD=True)
    total = cp.trace(X) == 2 if equality else cp.trace(X) <= 2
    limits = (total, X << min(upper, 2) * np.eye(4), X[2, 2] <= 0.4)
    optimum = minimum(0.1 * cp.sum(cp.abs(X)) - cp.trace(S @ X), *limits)
    domain = sets.spectahedron(2, equality=equality, upper=upper)
    f = lambda X: 0.1 * jnp.sum(jnp.abs(X)) - jnp.trace(S @ X)
    solution = fom.comd(f, domain, np.zeros((4, 4)), constraints=lambda X: X[2, 2] - 0.4)
    assert solution.value == pytest.approx(optimum, rel=1e-2)
    assert domain.contains(solution.x)


@pytest.mark.parametrize("domain", [sets.simplex, sets.euclidean_ball])
def test_scale_invariance(domain):
    dtype = np.float32  # whose squares leave the range first

    def solve(scale, unit, weight):
        f = lambda x: scale * jnp.sum(jnp.abs(x / unit - jnp.array([0.6, 0.4], dtype)))
        limit = lambda x: weight * (x[0] / unit - 0.25)
        solution = fom.comd(f, domain(unit), jnp.zeros(2, dtype), constraints=limit, max_iter=2000)
        return solution.value / scale

    factors = np.vstack([np.ones(3), 10 ** (8 * np.eye(3)), 10 ** (-8 * np.eye(3))]).astype(dtype)
    values = jax.jit(jax.vmap(solve))(*factors.T)
    assert values.dtype == dtype
    np.testing.assert_allclose(values, 0.7 if domain is sets.simplex else 0.35, rtol=2e-3)


def test_degenerate_simplices():
    """A start at the answer, a flat f, no room above the lower bounds, and none below the upper."""

    def solve(c, lower, upper):
        domain = sets.simplex(3.0, lower=lower, upper=upper)
        return fom.comd(lambda x: c @ x, domain, jnp.array([2.0, 1.0, 0.0]), max_iter=5)

    costs = np.array([[1.0, 2, 3], [0, 0, 0], [1, 2, 3], [1, 2, 3]])
    solutions = jax.jit(jax.vmap(solve))(costs, np.array([0.0, 0, 1, 0]), np.array([2.0, 2, 2, 1]))
    np.testing.assert_allclose(solutions.value, [4, 0, 6, 6], atol=1e-9)
    assert solutions.iterations.tolist() == [1, 1, 1, 1]
    assert solutions.converged.all()


def test_infeasible():
    with pytest.warns(fom.ConvergenceWarning, match="INFEASIBLE"):
        solution = fom.comd(None, sets.box(0, 1), 0.5, constraints=lambda x: 3 - x)
    assert solution.x == pytest.approx(1, abs=1e-3)
    assert solution.infeasibility == pytest.approx(2, abs=1e-3)


def test_a_start_where_autodiff_gives_nan():
    f = lambda x: jnp.linalg.norm(x) - 2 * x[0]
    assert fom.comd(f, sets.euclidean_ball(), np.zeros(2)).value == pytest.approx(-1, abs=1e-4)


def test_resuming_in_a_smaller_domain():
    solve = lambda upper, state: fom.comd(lambda x: -x, sets.box(0, upper), 0.0, state=state)
    assert solve(1.0, solve(2.0, None).state).x == pytest.approx(1)


@pytest.mark.parametrize("kind", ["simplex", "spectahedron"])
def test_unrolled_derivatives(kind):
    def outputs(theta):
        target, radius = theta[:4].reshape(2, 2), theta[4]
        domain = {
            "simplex": sets.simplex(radius, upper=0.6),
            "spectahedron": sets.spectahedron(radius),
        }[kind]
        f = lambda x: jnp.sum(jnp.cosh(x - target))
        solution = fom.comd(f, domain, np.eye(2) + 0.5, max_iter=100, tol=0, diff="unroll")
        return jnp.append(solution.x, solution.value)

    theta, h = np.array([0.9, 0.3, 0.2, 0.5, 1.05]), 1e-6 * np.eye(5)
    up, down = jax.jit(jax.vmap(outputs))(np.vstack([theta + h, theta - h])).reshape(2, 5, 5)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(theta), (up - down).T / 2e-6, atol=1e-5)
    assert np.abs(up - down)[:, :-1].max() / 2e-6 > 0.1  # x does move


def test_mistakes():
    with pytest.raises(TypeError, match=r"domain must be sets\.simplex"):
        fom.comd(jnp.sum, sets.l1_ball(), np.zeros(2))
    with pytest.raises(ValueError, match="upper must be finite"):
        fom.comd(jnp.sum, sets.box(0, np.inf), np.zeros(2))
    with pytest.raises(ValueError, match="feas_tol"):
        fom.comd(jnp.sum, sets.box(0, 1), np.zeros(2), constraints=jnp.sum, feas_tol=-1)
    with pytest.raises(TypeError, match="adlpmm or sfista"):
        jax.grad(lambda c: fom.comd(lambda x: c * x, sets.box(0, 1), 0.0).value)(1.0)
