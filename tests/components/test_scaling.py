"""`fista` and `prox_gradient` on tables as they come, against CVXPY and optimality conditions."""

from functools import cache

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets

import fomjax as fom
from fomjax import functions, sets
from tests.solvers.real_data import optimum

LOSSES = {
    "lasso": lambda z, y: jnp.sum((z - y) ** 2) / 2,
    "logistic": lambda z, y: jnp.logaddexp(0, -y * z).sum(),
    "poisson": lambda z, y: jnp.sum(jnp.exp(z) - y * z),
    "multinomial": lambda z, y: jax.nn.logsumexp(z, 1).sum() - jnp.sum(y * z),
}


@cache
def table(name, loss):
    """Diabetes has a target of its own. For the others, a regression predicts the first column."""
    if name == "diabetes":
        X, target = datasets.load_diabetes(return_X_y=True, scaled=False)
        features, classes = X, np.digitize(target, [100, 200])
    else:
        X, classes = getattr(datasets, f"load_{name}")(return_X_y=True)
        features, target = X[:, 1:], X[:, 0]
    return {
        "lasso": (features, target),
        "poisson": (features, target.round()),
        "logistic": (X, np.where(classes == 1, 1.0, -1.0)),
        "multinomial": (X, np.eye(classes.max() + 1)[classes]),
    }[loss]


@cache
def least(name, loss):
    """The optimal value for λ = 1, found in standardised coordinates."""
    X, y = table(name, loss)
    y = y.reshape(len(y), -1)
    W, spread = cp.Variable((X.shape[1] + 1, y.shape[1])), X.std(0)
    z = np.column_stack([(X - X.mean(0)) / spread, np.ones(len(X))]) @ W
    fit = {
        "lasso": lambda: cp.sum_squares(z - y) / 2,
        "logistic": lambda: cp.sum(cp.logistic(-cp.multiply(y, z))),
        "poisson": lambda: cp.sum(cp.exp(z) - cp.multiply(y, z)),
        "multinomial": lambda: cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(y, z)),
    }[loss]()
    return optimum(fit + cp.norm(W[:-1], 2, axis=1) @ (1 / spread))


def fit(loss, X, y, lam=1.0, **options):
    f = lambda p: LOSSES[loss](X @ p["w"] + p["b"][None], y)
    rows = functions.along(functions.euclidean_norm(), 1)
    g = functions.separable({"w": lam * (rows if y.ndim > 1 else functions.l1()), "b": None})
    zeros = lambda *shape: jnp.zeros(shape + y.shape[1:], X.dtype)
    return fom.fista(f, g, {"w": zeros(X.shape[1]), "b": zeros()}, **options)


def error(name, loss, x):
    (X, y), w, b = table(name, loss), np.asarray(x["w"], float), np.asarray(x["b"], float)
    value = LOSSES[loss](X @ w + b, y) + np.linalg.norm(w.reshape(len(w), -1), axis=1).sum()
    return abs(value / least(name, loss) - 1)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", ["wine", "diabetes", "breast_cancer"])
def test_a_raw_table_with_an_intercept(name, loss, dtype):
    solution = fit(loss, *(v.astype(dtype) for v in table(name, loss)))
    assert solution.converged
    assert error(name, loss, solution.x) <= (1e-6 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize("options", [{}, {"precondition": False}], ids=["scaled", "unscaled"])
def test_a_loose_tolerance_gives_no_poor_answer(options):
    solve = lambda tol: fit("lasso", *table("wine", "lasso"), tol=tol, **options)
    solutions = jax.jit(jax.vmap(solve))(np.array([1e-4, 1e-6]))
    for k in range(2):
        is_good = error("wine", "lasso", jax.tree.map(lambda v, k=k: v[k], solutions.x)) <= 1e-2
        assert solutions.converged[k] == is_good == (not options)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", ["catalogue", "pytree", "many variables"])
def test_the_units_of_the_columns_change_neither_the_fit_nor_much_of_the_work(form, dtype):
    random, n = np.random.default_rng(0), 150 if form == "many variables" else 12
    X, y = random.normal(size=(4 * n, n)) + 1, random.choice([-1.0, 1.0], 4 * n)
    X[:, 3] = 0
    units = 10 ** random.uniform(-4, 4, (9, n))
    units[0] = 1

    def solve(X, y, weights):
        g, zeros = functions.l1(weights), jnp.zeros(n, dtype)
        if form == "catalogue":
            solution = fom.fista(functions.logistic(X, y), g, zeros)
            return solution, solution.x
        f, g = lambda p: LOSSES["logistic"](X @ p[0] + p[1], y), functions.separable((g, None))
        solution = fom.fista(f, g, (zeros, zeros[0]), lanes=4 if form == "pytree" else "auto")
        return solution, solution.x[0]

    data = (v.astype(dtype) for v in (X * units[:, None], y, units))
    solutions, w = jax.jit(jax.vmap(solve, (0, None, 0)))(*data)
    assert solutions.converged.all()
    assert solutions.iterations.max() <= 2 * solutions.iterations[0]
    accuracy = 1e-5 if dtype == "float64" else 5e-3
    np.testing.assert_allclose(w * units, np.tile(w[0], (9, 1)), atol=accuracy)
    assert np.abs(w[0]).max() > 10 * accuracy


@pytest.mark.parametrize("solver", [fom.fista, fom.prox_gradient])
def test_blocks_of_a_separable_term_get_their_own_steps(solver):
    """Each block is a prox in its own units, which no common step could reach."""
    b, scales = np.array([[3.0, 4.0], [0.3, 0.4]]), np.array([[1e-4], [1e4]])
    rows = functions.along(functions.euclidean_norm(), 1).shift(1.0).tilt(0.0)
    g = functions.separable({"rows": 1e-4 * rows, "simplex": sets.simplex(), "free": None})

    def f(p):
        of_rows = jnp.sum(scales * (p["rows"] - 1 - b) ** 2)
        return (
            of_rows + 1e-6 * jnp.sum((p["simplex"] - b[1]) ** 2) + 1e6 * (p["free"] - 2) ** 2
        ) / 2

    start = {"rows": np.zeros((2, 2)), "simplex": np.zeros(2), "free": 0.0}
    solution = solver(f, g, start, tol=1e-7)  # these units round the residual at about 2e-8
    assert solution.converged and solution.iterations < 200
    np.testing.assert_allclose(solution.x["rows"] - 1, [[2.4, 3.2], [0.3, 0.4]], atol=1e-2)
    np.testing.assert_allclose(solution.x["simplex"], [0.45, 0.55], atol=1e-2)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_derivatives_on_raw_columns_follow_the_active_set(mode, dtype):
    X, y = table("wine", "lasso")
    units = np.append(10 ** np.random.default_rng(0).uniform(-4, 4, 12), 1)
    A, weights = np.column_stack([X, np.ones(len(X))]) * units, np.append(units[:-1], 0)

    def solve(lam):
        f = functions.least_squares(A.astype(dtype), y.astype(dtype))
        x = fom.fista(f, lam * functions.l1(weights.astype(dtype)), np.zeros(13, dtype)).x
        return x, x

    slope, x = jax.jit(mode(solve, has_aux=True))(np.array(3, dtype))
    free, expected = x != 0, np.zeros(13)
    B = A[:, free] / units[free]
    expected[free] = -np.linalg.solve(B.T @ B, (np.sign(x) * (weights > 0))[free])
    spread = np.linalg.norm(A / units, axis=0)
    miss = np.linalg.norm((slope * units - expected) * spread) / np.linalg.norm(expected * spread)
    assert miss <= (1e-6 if dtype == "float64" else 5e-2)


def through_callback(function):
    return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_vjp
def squares(x):
    return jnp.sum(x**2)


squares.defvjp(lambda x: (squares(x), x), lambda x, c: (2 * c * x,))
WITHOUT_CURVATURE = {
    "callback": fom.Function(squares, grad=through_callback(lambda x: 2 * x)),
    "custom_vjp": lambda x: jnp.sqrt(1 + squares(x)),
    "flat at the start": lambda x: jnp.sum(jnp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5)),
    "concave at the start": lambda x: jnp.sum(jnp.log1p(x**2)),
}


@pytest.mark.parametrize("name", WITHOUT_CURVATURE)
def test_a_term_without_a_positive_second_derivative_still_solves(name):
    solution = fom.fista(WITHOUT_CURVATURE[name], sets.box(0.5, 9), np.array([3.0, 5.0]))
    assert solution.converged
    np.testing.assert_allclose(solution.x, 0.5)


@pytest.mark.parametrize("options", [{"step": 0.005}, {"step": fom.Backtracking(0.005)}])
def test_a_given_step_keeps_its_meaning(options):
    f = functions.squared_distance(1.0, np.array([1.0, 100.0]))
    solution = fom.prox_gradient(f, None, np.zeros(2), max_iter=1, tol=0, **options)
    np.testing.assert_allclose(solution.x, [0.005, 0.5])
