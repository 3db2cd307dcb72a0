"""The route of `minimize` for small quadratic programs."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import Status, functions, sets
from fomjax._solvers.active_set import STEPS
from tests.solvers import programs
from tests.stress import verdicts
from tests.stress.families import family

RNG = np.random.default_rng(0)
X, Y, C = RNG.normal(size=(9, 6)), 3 * RNG.normal(size=9), RNG.normal(size=(4, 6))


def solve(P, q, A, lo, hi, bound, **options):
    terms = [functions.quadratic(P, q), sets.box(-bound, bound), sets.box(lo, hi).compose(A)]
    return fom.minimize(terms, jnp.zeros_like(q), **options)


def alone(*data, **options):
    """With no steps left for `ssnal`, which is then not compiled."""
    return solve(*data, max_iter=STEPS, **options)


@jax.jit
@jax.vmap
def linear_programs(M, b, c):
    terms = [sets.nonnegative().tilt(c), sets.box(-jnp.inf, b).compose(M)]
    return fom.minimize(terms, jnp.zeros_like(c), max_iter=STEPS)


def check(found, data, optima, promise):
    """What `CONVERGED` promises, and the exact bounds, for the instances that claim it."""
    for k in np.flatnonzero(found.converged):
        P, q, A, lo, hi, bound = (np.float64(part[k]) for part in data)
        x, z, y = (np.float64(v[k]) for v in (found.x, found.split[2], found.dual[2]))
        assert x @ P @ x / 2 + q @ x == pytest.approx(optima[k], promise, abs=0)
        assert found.value[k] == pytest.approx(optima[k], promise, abs=0)
        terms = np.abs(A) @ np.abs(x) + np.abs(z)
        assert np.all(np.abs(A @ x - z) <= promise * np.maximum(terms, 1e-3 * terms.mean()))
        assert np.all(np.abs(x) <= bound) and np.all((lo <= z) & (z <= hi))
        terms = np.abs(P) @ np.abs(x) + np.abs(q) + np.abs(y) @ np.abs(A)
        is_pressed = np.abs(P @ x + q + y @ A) > promise * terms
        np.testing.assert_array_equal(
            x[is_pressed], -(np.sign(P @ x + q + y @ A) * bound)[is_pressed]
        )
        is_active = np.abs(y) * np.abs(A @ x) > promise * abs(optima[k])
        np.testing.assert_array_equal(z[is_active], np.where(y > 0, hi, lo)[is_active])


@pytest.mark.parametrize(("dtype", "promise"), [("float64", 1e-6), ("float32", 1e-3)])
def test_programs_of_every_kind(dtype, promise):
    kinds, data, optima = programs.batch(programs.KINDS, 4)
    data = [part.astype(dtype) for part in data]
    found = jax.device_get(jax.jit(jax.vmap(alone))(*data))
    assert found.x.dtype == dtype and found.converged[kinds == "at zero"].sum() >= 3
    assert found.converged[np.isin(kinds, programs.SOLVABLE)].all()
    assert not found.converged[np.isnan(optima)].any()
    assert np.median(found.iterations[found.converged]) <= 4
    if dtype == "float64":
        assert found.iterations[kinds == "infeasible"].max() <= 5
    check(found, data, optima, promise)


@pytest.mark.parametrize("kind", ["planted", "huge costs"])
def test_linear_programs_in_float32_with_costs_of_any_size(kind):
    instances = [
        family(kind, "inequalities", "nonnegative", "minimize")("float32", seed)
        for seed in range(64)
    ]
    found = jax.device_get(
        linear_programs(*(np.array([getattr(p, name) for p in instances]) for name in "Mbc"))
    )
    assert found.converged.sum() > 24
    for k in np.flatnonzero(found.converged):
        assert (
            verdicts.error("inequalities", "nonnegative", instances[k], found.x[k], "float32")
            <= 1e-2
        )


def test_what_it_cannot_solve_is_handed_on():
    kinds, data, optima = programs.batch(("plain", "flat", "infeasible", "unbounded"), 2)
    data[0][1] -= 0.2 * np.eye(programs.N)  # not convex
    found = jax.device_get(jax.jit(fom.shard_vmap(solve))(*data))
    ends = [
        Status.CONVERGED,
        Status.NON_FINITE,
        0,
        0,
        *[Status.INFEASIBLE] * 2,
        *[Status.UNBOUNDED] * 2,
    ]
    assert found.status.tolist() == ends and found.iterations[0] == 2
    check(found, data, optima, 1e-4)
    for k in np.flatnonzero(kinds == "infeasible"):
        _, _, A, lo, hi, bound = (part[k] for part in data)
        y = found.dual[2][k]
        assert -np.abs(y @ A) @ bound > y[y != 0] @ np.where(y > 0, hi, lo)[y != 0]


def test_every_polyhedral_term_over_a_pytree():
    a, held = RNG.normal(size=(2, 6)), np.full(6, 0.15)
    at = lambda key: lambda p: p[key]
    terms = lambda scale: [
        lambda p: jnp.sum((X @ p["w"] + p["b"] - scale * Y) ** 2) + jnp.sum((p["T"] - C.T) ** 2),
        sets.simplex(upper=0.4).tilt(C[0]).compose(at("w")),
        (3 * functions.l1()).shift(held).compose(at("w")),
        functions.along(sets.simplex(0.5, equality=False), 1).compose(at("T")),
        sets.affine_set(a, [0.1, 0.2]).compose(lambda p: p["T"][:, 0] + p["w"]),
        sets.two_halfspaces(a[0], 0.1, a[1], 0.0).compose(lambda p: p["T"][:, 1] - 0.1),
        sets.halfspace(np.ones(6), 0.3).compose(lambda p: p["T"][:, 2]),
        sets.nonnegative().tilt(0.7).compose(lambda p: p["b"] - 2 * p["w"][0]),
        functions.hinge().compose(lambda p: C @ p["w"] + p["b"]),
        functions.pinball(0.3).compose(lambda p: X @ p["T"][:, 3] - 0.1),
    ]
    start = {"w": jnp.zeros(6), "b": jnp.zeros(()), "T": jnp.zeros((6, 4))}
    assert fom.explain(terms(1.0), start).startswith("Method: active_set, because")
    found = fom.minimize(terms(1.0), start, history=True)

    w, b, T = cp.Variable(6), cp.Variable(), cp.Variable((6, 4), nonneg=True)
    misfit = X @ T[:, 3] - 0.1
    cost = cp.sum_squares(X @ w + b - Y) + cp.sum_squares(T - C.T) + 3 * cp.norm1(w - held)
    cost += cp.sum(cp.pos(1 - C @ w - b)) + cp.sum(cp.maximum(0.3 * misfit, -0.7 * misfit))
    cost += 0.7 * (b - 2 * w[0]) + C[0] @ w
    constraints = [cp.sum(w) == 1, w >= 0, w <= 0.4, cp.sum(T, 1) <= 0.5, b >= 2 * w[0]]
    constraints += [a @ (T[:, 0] + w) == [0.1, 0.2], a @ (T[:, 1] - 0.1) <= [0.1, 0]]
    constraints += [cp.sum(T[:, 2]) <= 0.3]
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    assert found.converged and found.iterations == 2
    np.testing.assert_allclose([found.value, found.history.value[1]], optimum, 1e-7)
    np.testing.assert_allclose(found.x["T"], T.value, atol=1e-5)
    np.testing.assert_allclose(found.x["w"], w.value, atol=1e-5)
    np.testing.assert_array_equal(found.x["T"] == 0, T.value < 1e-6)
    np.testing.assert_array_equal(found.split[2] == held, np.abs(w.value - held) < 1e-6)
    np.testing.assert_allclose(found.dual[6], constraints[-1].dual_value, atol=1e-5)


def test_resuming_from_any_state():
    _, data, optima = programs.batch(("plain", "singular", "infeasible", "unbounded"), 1)
    run = jax.jit(lambda state, *data: alone(*data, state=state))
    instances = list(zip(*data, strict=True))
    shapes = jax.eval_shape(alone, *instances[0]).state
    broken = jax.tree.map(lambda v: np.full(v.shape, np.nan).astype(v.dtype), shapes)
    states = [run(broken, *instance).state for instance in instances]
    for k in (0, 1):
        for number, state in enumerate([*states, broken]):
            found = run(state, *instances[k])
            assert found.converged and found.iterations <= (1 if number == k else 3)
            assert found.value == pytest.approx(optima[k], 1e-6)


def rollout(dynamics):
    def advance(state, force):
        return dynamics(C[:, :4] @ state + force), jnp.sum(state**2)

    return lambda forces: jnp.sum(jax.lax.scan(advance, jnp.asarray(Y[:4]), forces)[1])


FIT, LIMITS = functions.least_squares(X, Y), sets.box(-1, 1).compose(C)


@pytest.mark.parametrize(
    ("terms", "size", "is_taken"),
    [
        ([FIT, LIMITS], 6, True),
        ([FIT.tilt(C[0]), sets.nonnegative()], 6, True),
        ([lambda x: x @ X.T @ X @ x, sets.simplex()], 6, False),
        ([rollout(lambda state: state), LIMITS], 6, True),
        ([rollout(jnp.tanh), LIMITS], 6, False),
        ([rollout(lambda state: state * state[0]), LIMITS], 6, False),
        ([lambda x: C[0] @ x, LIMITS, sets.nonnegative()], 6, True),
        ([functions.l1(), sets.point(1.0).compose(C)], 6, True),
        ([functions.squared_distance(C[0]), sets.simplex()], 6, False),
        ([FIT, functions.l1()], 6, False),
        ([FIT, LIMITS, sets.euclidean_ball()], 6, False),
        ([lambda x: jnp.sum(x**4), LIMITS], 6, False),
        ([lambda x: jnp.sum(jnp.maximum(x, 0) ** 2), LIMITS], 6, False),
        ([lambda x: x @ x, sets.point(1.0).compose(jnp.sum)], 1_000, False),
        ([FIT, sets.box(-1, 1).compose(np.ones((1_000, 6)))], 6, False),
    ],
)
def test_the_models_that_take_the_route(terms, size, is_taken):
    assert fom.explain(terms, jnp.zeros(size)).startswith("Method: active_set") == is_taken


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_shared_matrices_are_factored_once(platform):
    def control(X, C, start):
        cost = lambda u: jnp.sum((X @ u + start) ** 2)
        limits = sets.box(-1, 1).compose(lambda u: C @ u + start[:4])
        return fom.minimize([cost, limits], jnp.zeros(6), max_iter=STEPS).x

    traced = jax.jit(jax.vmap(control, (None, None, 0))).trace(X, C, np.ones((37, 9)))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    factored = re.findall(r"(?:potrf|cholesky).*?tensor<([\dx]+)xf64>", text)
    assert factored == ["6x6"]


def test_a_traced_quadratic_is_checked_without_eigenvalues():
    P = X.T @ X
    least, vectors = np.linalg.eigh(P)
    outer = np.outer(vectors[:, 0], vectors[:, 0])
    matrices = np.stack([P - (least[0] + by) * outer for by in (-1.0, 0.0, 1e-8, 1e-3)])
    slope = jax.jit(jax.vmap(lambda P: functions.quadratic(P, 0.0).grad(vectors[:, 0])))
    np.testing.assert_allclose(slope(matrices) @ vectors[:, 0], [1, 0, 0, np.nan], atol=1e-12)
    lines = slope.lower(matrices).compile().as_text().splitlines()
    depth = lambda call: min(line.count("while/body") for line in lines if f"{call}_ffi" in line)
    assert depth("syevd") > depth("potrf")  # only within the loop of `lazy_cond`
