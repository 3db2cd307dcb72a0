"""Entries that are not convex: `fista` and `prox_gradient` descend, and the rest refuse them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import fomjax as fom
from fomjax import functions, sets

BOTH = pytest.mark.parametrize("solver", [fom.fista, fom.prox_gradient], ids=lambda s: s.__name__)


def mcp(x, lam, gamma):
    size = np.minimum(np.abs(x), gamma * lam)
    return np.sum(lam * size - size**2 / (2 * gamma))


def mcp_by_coordinates(X, y, lams, gamma):
    """A warm-started path by coordinate descent, for columns of length 1, as skglm finds it."""
    x, path = np.zeros(X.shape[1]), []
    for lam in lams:
        for _ in range(2000):
            before = x.copy()
            for j in range(len(x)):
                v = x[j] + X[:, j] @ (y - X @ x)
                firm = np.sign(v) * max(abs(v) - lam, 0) / (1 - 1 / gamma)
                x[j] = v if abs(v) > gamma * lam else firm
            if np.abs(x - before).max() < 1e-7:
                break
        path.append(x.copy())
    return path


@BOTH
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_hard_thresholding_recovers_planted_signals(solver, dtype):
    random = np.random.default_rng(0)
    A, planted = random.normal(size=(16, 100, 200)), np.zeros((16, 200))
    for x in planted:
        x[random.choice(200, 8, replace=False)] = random.choice([-1, 1], 8) * random.uniform(
            1, 3, 8
        )
    b = np.einsum("kij,kj->ki", A, planted)
    solve = lambda A, b: solver(
        functions.least_squares(A, b), sets.sparse(8), jnp.zeros(200, dtype)
    )
    solutions = jax.jit(jax.vmap(solve))(A.astype(dtype), b.astype(dtype))
    assert solutions.converged.all()
    np.testing.assert_allclose(solutions.x, planted, atol=1e-3 if dtype == "float32" else 1e-6)


def test_low_rank_completes_a_planted_matrix():
    random = np.random.default_rng(0)
    planted = random.normal(size=(40, 3)) @ random.normal(size=(3, 30))
    seen = random.uniform(size=planted.shape) < 0.5
    f = functions.squared_distance(np.float32(planted * seen), np.float32(seen))
    solution = fom.fista(f, sets.low_rank(3), np.zeros(planted.shape, np.float32))
    assert solution.converged
    np.testing.assert_allclose(solution.x, planted, atol=5e-3)


def test_an_mcp_path_is_stationary_and_as_good_as_coordinate_descent():
    X, y = load_diabetes(return_X_y=True)
    y = y - y.mean()
    lams, f = np.abs(y @ X).max() * np.geomspace(0.9, 0.01, 12), functions.least_squares(X, y)
    x, ratios = np.zeros(10), []
    for lam, other in zip(lams, mcp_by_coordinates(X, y, lams, 3.0), strict=True):
        solution = fom.fista(f, functions.mcp(lam, 3.0), x)
        x, gradient = np.asarray(solution.x), (X @ solution.x - y) @ X
        slope = np.sign(x) * np.maximum(lam - np.abs(x) / 3, 0)
        assert np.where(x == 0, np.abs(gradient) - lam, np.abs(gradient + slope)).max() < 1e-5 * lam
        ours, theirs = (np.sum((X @ v - y) ** 2) / 2 + mcp(v, lam, 3.0) for v in (x, other))
        ratios.append(ours / theirs)
    assert np.mean(ratios) <= 1.001
    assert np.max(ratios) <= 1.01


@BOTH
@pytest.mark.parametrize(
    "g", [functions.l0(), functions.scad(2.0, 3.7), sets.sphere(3.0)], ids=["l0", "scad", "sphere"]
)
def test_no_iterate_is_above_the_first_feasible_point(solver, g):
    random = np.random.default_rng(1)
    X = (random.normal(size=(40, 12)) + 1) * np.geomspace(0.3, 30, 12)
    f = functions.logistic(X, random.choice([-1.0, 1.0], 40)) + functions.squared_distance(
        0.0, 0.01
    )
    starts = np.array([g.prox(v, 0.0) for v in random.normal(size=(16, 12))])
    solutions = jax.jit(jax.vmap(lambda x0: solver(f, g, x0, max_iter=300, history=True)))(starts)
    first = np.array([f(x0) + g(x0) for x0 in starts])
    values = np.c_[first, solutions.history.value]
    assert np.nanmax(np.diff(values) / values[:, 1:]) < 1e-12
    assert np.all(solutions.value < 0.9 * first)


@BOTH
def test_the_derivative_is_that_of_least_squares_on_the_support(solver):
    random = np.random.default_rng(2)
    A, b = random.normal(size=(30, 12)), 3 * random.normal(size=30)

    def solve(b):
        x = solver(functions.least_squares(A, b), 2.0 * functions.l0(), jnp.zeros(12)).x
        return x, x

    found, x = jax.jit(jax.jacrev(solve, has_aux=True))(b)
    expected, used = np.zeros((12, 30)), np.asarray(x != 0)
    expected[used] = np.linalg.pinv(A[:, used])
    assert 0 < used.sum() < 12
    np.testing.assert_allclose(found, expected, atol=1e-6)


SQUARE, X0 = functions.squared_distance(1.0), np.zeros(3)
REFUSALS = {
    "sfista g": lambda g: fom.sfista(SQUARE, g, None, None, X0),
    "sfista h": lambda g: fom.sfista(SQUARE, None, None, g, X0),
    "adlpmm f": lambda g: fom.adlpmm(g, SQUARE, None, X0),
    "adlpmm g": lambda g: fom.adlpmm(SQUARE, g, None, X0),
    "fdpg f": lambda g: fom.fdpg(g + SQUARE, None, None, X0),
    "fdpg g": lambda g: fom.fdpg(SQUARE, g, None, X0),
    "nested phi": lambda g: fom.nested_fista(g, jnp.exp, None, None, X0),
    "nested g": lambda g: fom.nested_fista(functions.max(), jnp.exp, g, None, X0),
    "subgradient f": lambda g: fom.prox_subgradient(g.compose(np.eye(3)), None, X0),
    "subgradient g": lambda g: fom.prox_subgradient(SQUARE, g, X0),
    "comd f": lambda g: fom.comd(g, sets.simplex(), X0),
    "comd constraints": lambda g: fom.comd(SQUARE, sets.simplex(), X0, constraints=g),
    "fista f": lambda g: fom.fista(g, None, X0),
}


@pytest.mark.parametrize("call", REFUSALS.values(), ids=REFUSALS)
def test_any_other_place_refuses_them_by_name_however_they_are_wrapped(call):
    wrapped = functions.along(2 * functions.mcp(1.0, 3.0).shift(1.0).tilt(0.5), 0)
    for g, name in [
        (functions.l0(), "l0"),
        (wrapped, "mcp"),
        (2 * sets.sphere().shift(1.0), "sphere"),
    ]:
        with pytest.raises(TypeError, match=f"{name}, which is not convex"):
            call(g)


def test_an_exact_fit_on_the_flat_part_of_a_penalty_converges():
    A, planted = (
        np.random.default_rng(0).normal(size=(60, 120)).astype("float32"),
        np.zeros(120, "f"),
    )
    planted[:4] = 3, -2, 2, 4
    f, g = functions.least_squares(A, A @ planted), 60 * functions.scad(0.3, 3.7)
    solution = fom.fista(f, g, np.zeros_like(planted))
    assert solution.converged
    np.testing.assert_allclose(solution.x, planted, atol=1e-3)
