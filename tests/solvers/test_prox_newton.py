"""The proximal Newton route of `minimize`, against optimality conditions in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.special import expit
from sklearn import datasets

import fomjax as fom
from fomjax import functions, sets
from fomjax._base.tree import Vector
from fomjax._model import routes
from fomjax._solvers.prox_gradient import Penalty
from fomjax._solvers.prox_newton import subproblem
from fomjax._solvers.prox_newton.derivatives import prox_oracle
from tests.engine.test_export import assert_fit_for_accelerators, exported, float64_types

CANCER, LABELS = (array[::3] for array in datasets.load_breast_cancer(return_X_y=True))
CANCER, Y = CANCER[:, :12], 2.0 * LABELS - 1
ROWS, N = CANCER.shape
ZERO = {"w": np.zeros(N), "b": np.zeros(())}
FEW = 60
"""Steps. `fista` takes thousands on these data."""


def weights(p):
    return p["w"]


def violations(x, gradient, l1, lower=-np.inf, upper=np.inf):
    """The entries of the shortest subgradient."""
    x = np.asarray(x, float)
    low = np.where(x == lower, -np.inf, gradient + np.where(x > 0, l1, -l1))
    high = np.where(x == upper, np.inf, gradient + np.where(x < 0, -l1, l1))
    return np.abs(np.clip(0, low, high))


def test_the_subproblem_is_solved_exactly():
    rng, count, n = np.random.default_rng(0), 200, 10
    rows = rng.normal(size=(count, 14, n)) + 5 * rng.normal(size=(count, 14, 1))
    rows[::2, 6:] = 0  # singular
    rows[::5, :, 0] = rows[::5, :, 1]  # ties
    H, r = rows.mT @ rows, (rng.normal(size=(count, 1, 14)) @ rows)[:, 0]
    l1, l2 = (rng.choice([0, 0.01, 1.0], (count, n)) for _ in range(2))
    l2 *= l1 != 0.01  # which would hide so faint a kink
    lower, upper = rng.choice([-np.inf, -0.3, 0], (count, n)), rng.choice([0.2, np.inf], (count, n))
    x = np.clip(rng.normal(size=(count, n)) * (rng.random((count, n)) < 0.5), lower, upper)

    def solve(H, r, x, l1, l2, lower, upper):
        g = Penalty(functions.elastic_net(l1, l2) + sets.box(lower, upper), "g", Vector(x))
        return subproblem.solve(H, jnp.full(n, 1e-6), r, x, prox_oracle(g, Vector(x)))

    u = np.asarray(jax.jit(jax.vmap(solve))(H, r, x, l1, l2, lower, upper))
    gradient = r + (H @ (u - x)[..., None])[..., 0] + 1e-6 * (u - x) + l2 * u
    assert np.all((lower <= u) & (u <= upper))
    assert violations(u, gradient, l1, lower, upper).max() < 1e-5


LOSSES = {  # the value in JAX, and the slope in NumPy
    "logistic": (lambda z, y: jax.nn.softplus(-y * z), lambda z, y: -y * expit(-y * z)),
    "poisson": (lambda z, y: jnp.exp(z) - y * z, lambda z, y: np.exp(z) - y),
    "huber": (lambda z, y: functions.huber_loss(1.0)(z - y), lambda z, y: np.clip(z - y, -1, 1)),
    "squares": (lambda z, y: (z - y) ** 2 / 2, lambda z, y: z - y),
}
PENALTIES = {
    "l1": (1.0, 0.0, -np.inf, np.inf),
    "elastic net": (0.1, 1.0, -np.inf, np.inf),
    "signs": (0.0, 0.0, 0.0, np.inf),
    "l1 in a box": (0.1, 0.0, -0.1, 0.2),
}
TWINS = np.column_stack([CANCER[:, :5], CANCER[:, :5], np.ones(ROWS), np.zeros(ROWS)])


def model(kind, X, y, l1, l2, lower, upper):
    """One bare callable for all the losses, so that they share a compilation."""
    totals = [lambda z, value=value: jnp.sum(value(z, y)) for value, _ in LOSSES.values()]
    loss = lambda p: jax.lax.switch(kind, totals, X @ p["w"] + p["b"])
    return [loss, (functions.elastic_net(l1, l2) + sets.box(lower, upper)).compose(weights)]


@jax.jit
def fit(*data, state=None):
    return fom.minimize(model(*data), ZERO, max_iter=2000, history=True, state=state)


def data(loss, X=CANCER, penalty="l1"):
    rng, signal = np.random.default_rng(0), (CANCER[:, 0] - 14) / 4
    y = {"logistic": Y, "poisson": 1.0 * rng.poisson(np.exp(4 + signal))}.get(loss)
    y = 150 + 50 * signal + 20 * rng.standard_t(2, ROWS) if y is None else y
    return list(LOSSES).index(loss), X, y, *PENALTIES[penalty]


def assert_optimal(p, kind, X, y, l1, l2=0.0, lower=-np.inf, upper=np.inf, share=1e-7):
    w, b = np.asarray(p["w"], float), float(p["b"])
    slope = list(LOSSES.values())[kind][1]
    r, size = slope(X @ w + b, y), np.abs(slope(0 * y, y))
    assert np.all((lower <= w) & (w <= upper)) and abs(r.sum()) <= share * size.sum()
    assert np.all(violations(w, r @ X + l2 * w, l1, lower, upper) <= share * size @ np.abs(X))


@pytest.mark.parametrize("X", [CANCER, TWINS], ids=["raw", "singular"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber", "squares"])
def test_a_regression_takes_few_steps(loss, X):
    for penalty in PENALTIES:
        solution = fit(*data(loss, X, penalty))
        steps = int(solution.iterations)
        assert solution.converged and steps <= (2 * FEW if loss == "huber" else FEW)
        assert_optimal(solution.x, *data(loss, X, penalty))
        values = np.asarray(solution.history.value)
        assert values[steps - 1] == pytest.approx(solution.value) and np.isnan(values[steps:]).all()


def test_nan_in_the_data_gives_a_status():
    assert (
        fit(*data("logistic", np.where(CANCER > 2000, np.nan, CANCER))).status
        == fom.Status.NON_FINITE
    )


def test_a_loss_that_is_not_convex_gets_the_answer_of_fista():
    """Cauchy's loss has many local minima."""
    X, y = (CANCER - CANCER.mean(0))[:, :4], data("huber")[2] - 150
    terms = [lambda x: jnp.sum(jnp.log1p((X @ x - y) ** 2)), functions.l1()]
    solution, plain = fom.minimize(terms, np.zeros(4)), fom.fista(*terms, np.zeros(4))
    assert solution.converged and solution.iterations > plain.iterations  # it began again
    np.testing.assert_allclose(solution.x, plain.x, atol=1e-4)


def logistic(lam, X=CANCER, y=Y, **options):
    loss = functions.logistic(None, y).compose(lambda p: X @ p["w"] + p["b"])
    start = jax.tree.map(lambda leaf: leaf.astype(X.dtype), ZERO)
    terms = [loss, lam * functions.l1().compose(weights)]
    return fom.minimize(terms, start, **{"max_iter": 200, **options})


def test_a_warm_started_path_in_float32():
    lams, arrays = np.float32([30, 3, 0.3, 30]), (np.float32(CANCER), np.float32(Y))

    def step(state, lam):
        solution = logistic(lam, *arrays, state=state)
        return solution.state, (solution.x, solution.converged)

    kinds = jax.eval_shape(lambda: logistic(lams[0], *arrays, method="fista").state)
    broken = jax.tree.map(
        lambda k: np.full(k.shape, np.nan if k.dtype.kind == "f" else 0, k.dtype), kinds
    )
    path, converged = jax.jit(lambda state: jax.lax.scan(step, state, lams)[1])(broken)
    assert converged.all() and path["w"].dtype == np.float32
    for lam, w, b in zip(lams, path["w"], path["b"], strict=True):
        assert_optimal({"w": w, "b": b}, 0, CANCER, Y, lam, share=1e-4)


def test_the_slopes_of_a_path_over_two_devices():
    lams, B = np.array([10.0, 1.0, 0.3]), np.column_stack([np.ones(ROWS), CANCER])
    flat = lambda lam: jnp.hstack(jax.tree.leaves(logistic(lam).x))
    path, slopes = jax.jit(fom.shard_vmap(lambda lam: jax.jvp(flat, (lam,), (1 + 0 * lam,))))(lams)
    for lam, x, slope in zip(lams, np.asarray(path), np.asarray(slopes), strict=True):
        assert_optimal({"b": x[0], "w": x[1:]}, 0, CANCER, Y, lam)
        used, p = x != 0, expit(B @ x)
        signs = np.sign(x) * (np.arange(N + 1) > 0)
        expected = -np.linalg.solve((B[:, used].T * p * (1 - p)) @ B[:, used], signs[used])
        np.testing.assert_allclose(slope[used], expected, rtol=1e-5)
        assert not slope[~used].any()


def test_what_is_unfinished_is_handed_on(monkeypatch):
    monkeypatch.setattr(routes, "NEWTON", routes.NEWTON._replace(steps=2))
    solution = fom.minimize([functions.least_squares(CANCER, Y), sets.nonnegative()], np.ones(N))
    assert solution.converged and np.array_equal(solution.state.x.tree, solution.x)
    np.testing.assert_allclose(solution.x, nnls(CANCER, Y)[0], atol=1e-5)


def test_a_large_batch_with_one_hessian_takes_the_steps_of_fista():
    X, targets = CANCER[:, :3], Y + np.linspace(0, 1, 128)[:, None]
    terms = lambda y: [functions.least_squares(X, y), sets.nonnegative()]
    solve = jax.vmap(lambda y: fom.minimize(terms(y), np.zeros(3), max_iter=100).x)
    has_pivots = lambda batch: "argmax" in jax.jit(solve).lower(batch).as_text()
    assert has_pivots(targets[:20]) and not has_pivots(targets)


def test_it_lowers_for_accelerators():
    path = jax.vmap(lambda lam, X, y: logistic(lam, X, y).x, (0, None, None))
    with jax.enable_x64(False):
        text = exported(path, *map(np.float32, ([1, 2], CANCER, Y))).mlir_module()
    assert_fit_for_accelerators(text)
    assert not float64_types(text)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sum(jnp.cosh(CANCER @ x))


reverse_only.defvjp(
    lambda x: (reverse_only(x), x),
    lambda x, bar: (bar * jax.pure_callback(lambda x: np.sinh(CANCER @ x) @ CANCER, x, x),),
)
L1, LOGISTIC = functions.l1(), functions.logistic(CANCER, Y)
SQUARES, SOME = functions.least_squares(CANCER, Y), functions.l1().compose(lambda x: x[1:])
MODELS = {
    "logistic": ([LOGISTIC, L1], True),
    "no penalty": ([LOGISTIC], True),
    "a free entry": ([LOGISTIC, SOME, sets.nonnegative()], True),
    "huber": ([functions.huber_loss(1.0).shift(Y).compose(CANCER), L1], True),
    "elastic net": ([SQUARES, functions.elastic_net(1.0, 1.0)], True),
    "bounded elastic net": ([SQUARES, functions.elastic_net(1.0, 1.0), sets.box(-1, 1)], True),
    "non-negative least squares": ([SQUARES, sets.nonnegative()], True),
    "lasso": ([SQUARES, L1], False),
    "lasso with a free entry": ([lambda x: jnp.sum((CANCER @ x - Y) ** 2), 2 * SOME], False),
    "a prox that mixes entries": ([LOGISTIC, functions.euclidean_norm()], False),
    "a curved prox": ([LOGISTIC, functions.entropy()], False),
    "a penalty that is not convex": ([LOGISTIC, functions.l0()], False),
    "a diagonal Hessian": ([functions.softplus(), L1], False),
    "a supplied gradient": ([fom.Function(LOGISTIC, grad=LOGISTIC.grad), L1], False),
    "no second derivative": ([reverse_only, L1], False),
    "a Hessian too large to form": (
        [lambda x: jnp.sum(jnp.cosh(jnp.outer(x, jnp.ones(10**5)))), L1],
        False,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_which_models_take_the_route(name):
    terms, is_newton = MODELS[name]
    method = "prox_newton" if is_newton else "fista"
    assert fom.explain(terms, np.ones(N)).startswith(f"Method: {method}, because")


def test_many_variables_go_to_fista():
    terms = [functions.logistic(np.ones((2, 129)), [1, -1]), L1]
    assert fom.explain(terms, np.zeros(129)).startswith("Method: fista")
