"""`adlpmm` against the paper, CVXPY, planted solutions and closed-form derivatives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from examples import paper_data
from fomjax import functions, sets
from tests.solvers import planted, real_data


def plain(A, b, lam, **options):
    A = fom.LinearMap(A, norm=np.linalg.norm(A, 2))
    terms = lam * functions.l1(), functions.l1().shift(b), A, np.zeros(4)
    return fom.adlpmm(*terms, rho=0.7, restart=False, tol=0, **options)


def test_without_restarts_it_is_the_papers_recurrence():
    A, b, lam, _ = paper_data.l1_regression()
    shrink = lambda v, level: np.sign(v) * np.maximum(np.abs(v) - level, 0)
    x, z, y, rho, L = np.zeros(4), np.zeros(4), np.zeros(4), 0.7, np.linalg.norm(A, 2) ** 2
    for _ in range(30):
        x = shrink(x - A.T @ (A @ x - z + y / rho) / L, lam / (rho * L))
        z = b + shrink(A @ x + y / rho - b, 1 / rho)
        y = y + rho * (A @ x - z)
    solution = plain(A, b, lam, max_iter=30)
    np.testing.assert_allclose(solution.x, x, atol=1e-13)
    np.testing.assert_allclose(solution.dual, y, atol=1e-13)
    np.testing.assert_allclose(solution.value, np.abs(A @ x - b).sum() + lam * np.abs(x).sum())


def test_the_papers_regression():
    A, b, lam, optimum = paper_data.l1_regression()
    solution = fom.adlpmm(lam * functions.l1(), functions.l1().shift(b), A, np.zeros(4))
    assert solution.converged and solution.infeasibility == 0
    assert abs(solution.value - optimum) <= 1e-7 * optimum


def test_the_papers_game_with_its_rate_and_gradient():
    A, optimum = paper_data.matrix_game()

    def play(A):
        solution = fom.adlpmm(sets.simplex(), functions.max(), A, np.zeros(50), history=True)
        return solution.value, solution

    gradient, solution = jax.grad(play, has_aux=True)(A)
    assert solution.converged and solution.iterations < 3000
    assert abs(solution.value - optimum) <= 1e-7
    assert np.max(A @ solution.x) - np.min(solution.dual @ A) <= 1e-6
    np.testing.assert_allclose(gradient, np.outer(solution.dual, solution.x), atol=1e-6)
    k = np.arange(1, solution.iterations + 1)  # both simplices have a diameter of √2
    assert np.all(k * (solution.history.value[k - 1] - optimum) <= 2 * np.linalg.norm(A, 2))


def test_it_does_not_stop_while_only_the_dual_moves():
    f, g = 2 * functions.l1(), functions.squared_distance(2.5)
    solution = fom.adlpmm(f, g, fom.LinearMap(lambda x: x, norm=1.0), 0.0, rho=0.1, restart=False)
    np.testing.assert_allclose([solution.x, solution.value], [0.5, 3], rtol=1e-6)


@pytest.mark.parametrize("problem", [real_data.svm, real_data.quantile_regression])
def test_raw_data(problem):
    f, g, A, optimum = problem()
    solution = fom.adlpmm(f, g, A, np.zeros(A.shape[1]))
    assert solution.converged and abs(solution.value - optimum) <= 1e-6 * optimum


def test_robust_pca_with_a_pytree_variable():
    random = np.random.default_rng(0)
    M = np.outer(random.normal(size=7), random.normal(size=6)) + 5 * (random.random((7, 6)) < 0.1)
    low = cp.Variable(M.shape)
    optimum = real_data.optimum(cp.normNuc(low) + 0.4 * cp.sum(cp.abs(M - low)))
    f = functions.separable({"low": functions.nuclear(), "sparse": 0.4 * functions.l1()})
    add, x0 = lambda x: x["low"] + x["sparse"], {"low": 0 * M, "sparse": 0 * M}
    solution = fom.adlpmm(f, sets.point(M), add, x0)
    assert solution.converged and abs(solution.value - optimum) <= 1e-6 * optimum
    distance = np.linalg.norm(add(solution.x) - M)
    np.testing.assert_allclose(solution.infeasibility, distance, rtol=1e-5)


def vertex(dtype=np.float64):
    """min ⟨c, x⟩ over x ≥ 0 with Ax = b, whose basis is the first four columns."""
    random = np.random.default_rng(1)
    A = random.normal(size=(4, 9)) * np.geomspace(1, 100, 9)
    x, y = np.r_[random.uniform(1, 2, 4), np.zeros(5)], random.normal(size=4)
    c = np.r_[np.zeros(4), random.uniform(0.5, 1, 5) * np.geomspace(10, 100, 5)] - A.T @ y
    return [array.astype(dtype) for array in (A, A @ x, c, x, y)]


def linear_program(A, b, c, **options):
    return fom.adlpmm(sets.nonnegative().tilt(c), sets.point(b), A, jnp.zeros_like(c), **options)


@pytest.mark.parametrize(
    ("dtype", "options", "accuracy"),
    [
        (np.float64, {}, 1e-5),
        (np.float32, {}, 1e-2),
    ],
)
def test_a_linear_programs_duals_and_derivatives(dtype, options, accuracy):
    A, b, c, x, y = vertex(dtype)

    def outputs(b, c):
        solution = linear_program(A, b, c, max_iter=2000, **options)
        return (solution.value, solution.x, solution.dual), solution

    (value, of_x, of_dual), solution = jax.jit(jax.jacrev(outputs, (0, 1), has_aux=True))(b, c)
    assert solution.converged and solution.x.dtype == dtype
    inverse = np.pad(np.linalg.inv(A[:, :4]), ((0, 5), (0, 0)))
    found = solution.x, solution.dual, *value, of_x[0], of_dual[1]
    for got, expected in zip(found, (x, y, -y, x, inverse, -inverse.T), strict=True):
        np.testing.assert_allclose(got, expected, atol=accuracy * np.abs(expected).max())


def test_second_derivatives_through_the_matrix():
    # The solution is x = 2/a, so the value is 6/a.
    value = lambda a: linear_program(jnp.array([[a, 1]]), np.array([2.0]), np.array([3.0, 5])).value
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(2.0), 12 / 2.0**3, rtol=1e-6)


@jax.jit
@jax.vmap
def by_default(p):
    return fom.adlpmm(p.f, p.g, p.A, p.x0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "kind", ["linear program", *planted.SOLVABLE, *planted.HARD, *planted.UNSOLVABLE]
)
def test_planted_programs_at_every_scale(kind, dtype):
    programs = planted.batch(kind, dtype)
    solution = by_default(programs)
    planted.assert_honest(solution, programs)
    if kind not in planted.HARD + planted.UNSOLVABLE:
        assert np.all(solution.converged), solution.status
        assert solution.iterations.max() <= 2 * solution.iterations.min() + 20


def test_an_absurd_rho_earns_nothing():
    @jax.jit
    def sweep(p, rhos):
        return jax.vmap(lambda rho: fom.adlpmm(p.f, p.g, p.A, p.x0, rho=rho, max_iter=1500))(rhos)

    for kind in ("plain", "linear program", "zero y", "zero x", "infeasible"):
        p = planted.Program(*(np.asarray(field, np.float32) for field in planted.program(kind)))
        solution = sweep(p, np.geomspace(1e-12, 1e12, 13, dtype=np.float32))
        planted.assert_honest(solution, p)
        assert np.any(solution.converged) == (kind != "infeasible")


def test_a_feasible_start_takes_its_scale_from_the_constraints():
    random = np.random.default_rng(0)
    A, b, c = random.random((6, 8)), random.uniform(1, 2, 6), -random.random(8)
    x = cp.Variable(8)
    optimum = real_data.optimum(c @ x, [x >= 0, A @ x <= b])
    A, b, c, scales = (np.float32(array) for array in (A, b, c, [1e-8, 1, 1e8]))
    f = sets.nonnegative().tilt(c)
    pack = lambda scale: fom.adlpmm(f, sets.nonnegative().shift(-scale * b), -A, 0 * c)
    solution = jax.jit(jax.vmap(pack))(scales)
    assert np.all(solution.converged)
    np.testing.assert_allclose(solution.value / scales, optimum, rtol=1e-3)


def test_a_state_carries_on_in_changed_units_and_after_the_data_change():
    A, b, c, x, _ = vertex()
    first = linear_program(A, b, c)
    assert linear_program(A, b, c, state=first.state).iterations <= 3
    moved = linear_program(1e3 * A, b, 1e-9 * c, state=first.state)
    assert moved.converged
    np.testing.assert_allclose(1e3 * moved.x, x, atol=1e-5)


@pytest.mark.parametrize("rho", [0.0, -1.0, np.inf, np.nan])
def test_rho_must_be_positive(rho):
    with pytest.raises(ValueError, match="rho must be positive"):
        fom.adlpmm(None, functions.l1(), None, np.ones(2), rho=rho)
