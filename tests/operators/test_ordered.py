"""Total variation, `monotone` and `sorted_l1` on long signals, and on their worst inputs."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

import fomjax as fom
from fomjax import functions, sets
from fomjax._operators.ordered import isotonic, taut_string

TV, MONOTONE = functions.total_variation_1d(), sets.monotone()
N = 301  # beyond taut_string.SHORT, and no multiple of an unrolled trip
LAMBDAS = np.array([1e-9, 0.02, 0.5, 1.0, 30.0, 1e30])


def signals(n):
    rng, i = np.random.default_rng(0), np.arange(n)
    noise = rng.normal(size=n)
    slow_ramp = 4 * (i - 1) / max((n - 2) * (n - 3), 1)  # Condat's quadratic example, for λ = 1
    slow_ramp[0], slow_ramp[-1] = -2, slow_ramp[max(n - 2, 0)] + 2
    shapes = {
        "noise": noise,
        "steps": 30.0 * (5 * i // n % 2) + noise,
        "walk": np.cumsum(noise) / n**0.5,
        "integers": np.round(noise),
        "ramp": i / n,
        "falling": -((i / n) ** 2),
        "slow ramp": slow_ramp,
        "sawtooth": i % 7 / 7.0,
        "zigzag": (-1.0) ** i * (2 - i / n),
        "spike": 0.1 * (-1.0) ** i + 9 * (i == n - 3),
        "equal": np.full(n, 0.1),
    }
    return np.array([*shapes.values()])


def assert_optimal(x, lam, p, rounding=1e-11):
    """The dual point is within ±λ, ends at 0, and is at the right bound at every jump."""
    dual, jumps = np.cumsum(np.asarray(p) - x, dtype=np.longdouble), np.sign(np.diff(p))
    assert abs(dual[-1]) <= rounding
    assert np.all(abs(dual) <= lam + rounding)
    assert np.all(abs(dual[:-1] - lam * jumps)[jumps != 0] <= rounding)


@pytest.mark.parametrize("n", [1, 2, N])
def test_total_variation_is_optimal_for_every_row_and_step(n):
    x = signals(n)
    for lam, p in zip(LAMBDAS, jax.jit(jax.vmap(TV.prox, (None, 0)))(x, LAMBDAS), strict=True):
        for row, result in zip(x, p, strict=True):
            assert_optimal(row, lam, result)


def _lockstep_variation(x, lam):
    return taut_string._funnel(taut_string._Tube(x, jnp.zeros_like(lam), lam))


def _selects_in_loops(jaxpr, in_loop=False):
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if in_loop and name == "select_n":
            yield equation.outvars[0].aval.size
        for inner in core.jaxprs_in_params(equation.params):
            yield from _selects_in_loops(inner, in_loop or name == "while")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_accelerators_route_is_right_and_never_selects_whole_rows(dtype):
    x = signals(N).astype(dtype)
    both = jax.vmap(
        lambda x, lam: (_lockstep_variation(x, lam), isotonic._by_entries(x)), (0, None)
    )
    traced = jax.jit(both).trace(x, dtype(1))
    assert max(_selects_in_loops(traced.jaxpr.jaxpr)) == len(x)
    run, atol = traced.lower().compile(), 64 * np.finfo(dtype).eps
    for lam in LAMBDAS[:-1].astype(dtype):
        p, last = run(x, lam)
        for row, result in zip(x, p, strict=True):
            assert_optimal(row, lam, result, N * atol)
    for row, means in zip(x.astype(float), np.asarray(last), strict=True):
        fit = np.minimum.accumulate(means[::-1])[::-1]
        assert_allclose(fit, isotonic_regression(row).x, atol=atol)


@pytest.mark.parametrize("n", [1, 3, N])
def test_monotone_agrees_with_scipy_and_is_exactly_in_order(n):
    x, project = signals(n), jax.jit(functions.along(MONOTONE, 1).project)
    p = project(x)
    assert_allclose(p, [isotonic_regression(row).x for row in x], atol=1e-13)
    assert np.all(np.diff(p) >= 0)
    assert_array_equal(project(p), p)


def test_a_slow_descent_is_not_monotone():
    assert not MONOTONE.contains(np.linspace(2, 1, 10**5, dtype=np.float32))


def test_sorted_l1_is_certified_by_the_dual_ball():
    x, weights = signals(N), np.repeat([2.0, 0.5, 0.1, 0.0], [1, 50, 200, 50])
    p = np.asarray(jax.jit(jax.vmap(functions.sorted_l1(weights).prox, (0, None)))(x, 1.0))
    descending = lambda v: -np.sort(-abs(v))
    assert np.all(np.cumsum(descending(x - p) - weights, axis=1) <= 1e-11)
    assert_allclose(np.sum((x - p) * p, axis=1), descending(p) @ weights, atol=1e-10)


@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_a_million_points_keep_the_precision_of_float32(offset):
    """A quadratic method would not return from these."""
    for x in (signals(10**6)[[1, 4, 6, 9]] + offset).astype(np.float32):
        exact, ulp = x.astype(float), np.spacing(abs(x).max())
        expected = np.asarray(TV.prox(exact, 1.0))
        assert_optimal(exact, 1.0, expected, 1e-5)
        assert abs(TV.prox(x, 1.0) - expected).max() <= 2 * ulp
        assert abs(MONOTONE.project(-x) - isotonic_regression(-exact).x).max() <= 2 * ulp


def test_derivatives_over_a_long_segment_keep_the_precision_of_float32():
    x = np.linspace(1, 0, 10**6, dtype=np.float32)
    tangent = x + np.float32(100.1)

    @jax.jit
    def both_modes(x, v):
        return jax.jvp(MONOTONE.project, (x,), (v,))[1], *jax.vjp(MONOTONE.project, x)[1](v)

    assert_allclose(both_modes(x, tangent), tangent.mean(dtype=float), rtol=1e-5)


def test_derivatives_of_rows_agree_with_finite_differences():
    rng = np.random.default_rng(1)
    x, direction = signals(N)[:3], rng.normal(size=(3, N))
    path = jax.jit(lambda t: TV.prox(x + t * direction, 0.7 + t))
    slope = (path(1e-7) - path(-1e-7)) / 2e-7
    assert_allclose(jax.jit(jax.jacfwd(path))(0.0), slope, atol=1e-6)


def test_derivatives_at_ties_and_at_a_step_of_zero():
    x = np.array([1.0, 1.0, 3.0, 3.0, 3.0])
    in_x, in_step = jax.jit(jax.jacrev(TV.prox, (0, 1)))(x, 0.0)
    assert_array_equal(in_x, np.eye(5))
    assert_allclose(in_step, [1 / 2, 1 / 2, -1 / 3, -1 / 3, -1 / 3])
    # With equal weights it is the ℓ1 norm, whose prox is smooth at ties.
    assert_array_equal(jax.jit(jax.jacrev(functions.sorted_l1(0.1).prox))(x, 1.0), np.eye(5))


def test_a_second_derivative_passes_through_a_scan():
    def loss(lam):
        start = jnp.array([0.0, 1.0, 9.0])
        return jax.lax.scan(lambda x, _: (TV.prox(x, lam), None), start, length=2)[0][0] ** 2

    assert_allclose(jax.jit(jax.grad(jax.grad(loss)))(1.0), 2)  # of (1/2 + λ)²


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e308])
def test_a_row_that_cannot_be_summed_gives_nan_and_spares_the_others(bad):
    x = signals(N)
    x[0, 5:7] = bad
    p = jax.jit(jax.vmap(TV.prox, (None, 0)))(x, LAMBDAS)
    assert np.isnan(p[:, 0]).all() and np.isfinite(p[:, 1:]).all()


def test_rows_may_be_sharded_explicitly():
    x = np.array([[0.0, 4.0], [9.0, 1.0]])

    def run(x):
        p, pull = jax.vjp(lambda x: TV.prox(x, 1.0), x)
        return p, pull(x)[0]

    with jax.set_mesh(jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Explicit,))):
        results = jax.jit(run)(jax.device_put(x, jax.P("rows")))
    assert_array_equal(results, [[[1, 3], [8, 2]], x])


def test_each_leaf_of_a_pytree_is_a_signal():
    x = {"a": np.array([0.0, 4.0]), "b": np.array([[9.0, 1.0]])}
    p, value = jax.jit(lambda x: (TV.prox(x, 1.0), TV(x)))(x)
    assert (p["a"].tolist(), p["b"].tolist(), value) == ([1, 3], [[8, 2]], 12)


def test_fista_solves_and_differentiates_a_batch_of_fused_lassos():
    rng = np.random.default_rng(2)
    A = rng.normal(size=(30, 20))
    b = A @ np.repeat([1.0, -1.0], 10) + rng.normal(size=30)

    def size(lam):
        x = fom.fista(functions.least_squares(A, b), lam * TV, np.zeros(20), tol=1e-11).x
        return x @ x, x

    lams = np.array([1.0, 4.0, 20.0])
    slopes, answers = jax.jit(jax.vmap(jax.grad(size, has_aux=True)))(lams)
    u = cp.Variable(20)
    for lam, slope, x in zip(lams, slopes, answers, strict=True):
        objective = cp.sum_squares(A @ u - b) / 2 + lam * cp.norm1(cp.diff(u))
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        assert_allclose(x, u.value, atol=1e-6)
        # With the segments S and the jumps' signs fixed, the levels solve a linear system.
        signs = np.sign(np.diff(u.value)) * (abs(np.diff(u.value)) > 1e-5)
        S = np.eye(np.count_nonzero(signs) + 1)[np.cumsum(np.append(0, signs != 0))]
        change = np.linalg.solve(S.T @ A.T @ A @ S, S.T @ np.diff(np.pad(signs, 1)))
        assert_allclose(slope, 2 * u.value @ S @ change, rtol=1e-5)
