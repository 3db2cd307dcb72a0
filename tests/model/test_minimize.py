"""What `minimize` returns for each term, by every route and under every transformation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import fomjax as fom
from fomjax import Status, functions, sets

RNG = np.random.default_rng(0)
A, B, ZERO = RNG.normal(size=(8, 4)), RNG.normal(size=8), np.zeros(4)
TARGET, L1 = np.array([3.0, 0.2, -2.0, 1.2]), functions.l1()
NEAR = functions.squared_distance(TARGET)


def close(found, expected, tol=1e-6):
    np.testing.assert_allclose(found, expected, atol=tol)


def test_a_lasso_is_the_program_of_fista_until_it_is_handed_on():
    def lowered(solve):
        x = lambda A, b, c: solve(functions.least_squares(A, b), c * L1).x
        return jax.jit(x).lower(A, B, 1.0).as_text()

    direct = lowered(lambda f, g: fom.fista(f, g, ZERO, max_iter=8_000))
    assert lowered(lambda f, g: fom.minimize(f + g, ZERO, max_iter=8_000)) == direct


def test_plain_calls_reuse_their_compilations_and_resume(compilations):
    def solve(weight, **options):
        fit = lambda x: jnp.sum((A @ x - weight * B) ** 2) / 2
        return fom.minimize([fit, weight * L1.compose(lambda x: x[1:])], ZERO, **options)

    first = solve(1.0)
    compilations.clear()
    second = solve(2.0)
    assert not compilations
    slope = (A @ second.x - 2 * B) @ A
    close(second.dual[1], -slope[1:])
    assert abs(slope[0]) < 1e-6 and (second.x == 0).any()
    assert solve(1.0, state=first.state).iterations <= 2 < first.iterations


def soft(v, by):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - by, 0)


@pytest.mark.parametrize("method", ["auto", "ssnal", "adlpmm"])
def test_terms_merged_into_one_prox_have_their_own_duals_and_derivatives(method):
    def found(p):
        terms = [functions.squared_distance(p[0] * TARGET), sets.box(-1, p[2]), p[1] * L1]
        solution = fom.minimize(terms, ZERO, method=method)
        return jnp.stack([*solution.dual[1:], *solution.split[1:]])

    def expected(p):
        shrunk = soft(p[0] * TARGET, p[1])
        x = jnp.clip(shrunk, -1, p[2])
        return jnp.stack([shrunk - x, p[0] * TARGET - shrunk, x, x])

    p, direction = jnp.array([1.0, 0.5, 2.0]), jnp.array([1.0, 0.3, -0.7])
    both = lambda f: jax.jit(lambda p: jax.jvp(f, (p,), (direction,)))(p)
    close(both(found), both(expected))


def test_a_bound_that_holds_x_off_a_kink_takes_its_share():
    solution = fom.minimize([2 * L1, sets.box([1, -1], [2, 1])], np.zeros(2))
    close(solution.dual, [[2, 0], [-2, 0]])


@pytest.mark.parametrize("other", [functions.euclidean_norm(), functions.total_variation_1d()])
def test_the_shares_of_a_sum_are_subgradients(other):
    solution = fom.minimize([NEAR, 0.5 * L1, 0.4 * other], ZERO)
    close(sum(solution.dual[1:]), TARGET - solution.x)
    for term, y in zip((0.5 * L1, 0.4 * other), solution.dual[1:], strict=True):
        close(term.prox(solution.x + y, 1.0), solution.x)


@pytest.mark.parametrize("method", ["fdpg", "sfista", "adlpmm", "ssnal", "nested_fista"])
def test_every_method_with_a_map_gives_the_same_answer(method):
    joins = 2 * L1.compose(lambda x: x[:1] - x[1:2] - 1)
    solution = fom.minimize([NEAR, joins, 0.1 * L1, jnp.sum], ZERO, method=method)
    close(solution.x, [1.0, 0.0, -2.9, 0.1], 1e-5)
    assert solution.split[1] == 0 and solution.dual[0] is solution.dual[3] is None
    close(solution.dual[1], 0.9, 1e-4)


@pytest.mark.parametrize("method", ["prox_subgradient", "comd"])
def test_a_subgradient_method_has_no_multipliers(method):
    terms = [L1.shift([2.0, 0.0]), functions.linf().compose([[1, 3]]), sets.simplex()]
    solution = fom.minimize(terms, np.full(2, 0.5), method=method, max_iter=500)
    close(solution.x, [1, 0], 1e-2)
    assert np.isnan(solution.dual[2]).all()


def test_a_tight_map_has_exact_zeros_in_its_split():
    Q = 2 * np.linalg.qr(A[:4])[0]
    solution = fom.minimize([NEAR, 0.75 * L1.compose(fom.LinearMap(Q, tight=4))], ZERO)
    z = soft(Q @ TARGET, 3.0)
    assert 0 < np.count_nonzero(z) < 4
    np.testing.assert_array_equal(solution.split[1] == 0, z == 0)
    close(solution.dual[1], (Q @ TARGET - z) / 4)


def capped(target, cap, **options):
    """The nearest point with x ≥ 0 and Σx + 0.1 ≤ cap, and a penalty that is constant there."""
    budget = sets.box(-np.inf, cap).compose(lambda x: x.sum() + 0.1)
    terms = [functions.squared_distance(target), budget, 0.25 * (L1 + functions.linf() * 0)]
    return fom.minimize([*terms, sets.nonnegative()], jnp.zeros_like(target), **options)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_over_two_devices_with_an_infeasible_instance(dtype):
    caps = np.array([2.3, -1, 1.3, 9], dtype)
    found = jax.jit(fom.shard_vmap(lambda cap: capped(jnp.asarray(TARGET, dtype), cap)))(caps)
    assert found.status.tolist() == [0, Status.INFEASIBLE, 0, 0]
    good, tol = np.array([0, 2, 3]), 1e-6 if dtype is np.float64 else 1e-3
    close(found.x[good], [[2, 0, 0, 0.2], [1.2, 0, 0, 0], [2.75, 0, 0, 0.95]], tol)
    close(found.dual[1][good], [0.75, 1.55, 0], tol)
    np.testing.assert_array_equal(found.split[1][::2], caps[::2])
    assert len(found.dual[2]) == 2 and found.x.dtype == found.value.dtype == dtype


def test_reverse_derivatives_of_every_field():
    def fields(cap):
        found = capped(TARGET, cap)
        return jnp.array([found.x[0], found.value, found.dual[1], found.split[1], found.dual[3][2]])

    slopes = jax.jit(jax.vmap(jax.jacrev(fields)))(jnp.array([2.3, -1.0]))
    close(slopes[0], [0.5, -0.75, -0.5, 1, 0.5])
    assert np.isnan(slopes[1]).all()


def test_no_derivative_at_all_with_diff_none():
    dual = lambda b: fom.minimize([functions.squared_distance(b), L1], ZERO, diff="none").dual[1]
    assert not jax.grad(lambda b: dual(b).sum())(TARGET).any()


def test_the_value_is_the_objective_at_x_even_when_unfinished():
    terms = [NEAR, L1.compose(A), sets.point(5.0).compose(jnp.sum)]
    with pytest.warns(fom.ConvergenceWarning, match=r"^minimize \(by adlpmm\).*ssnal"):
        found = fom.minimize(terms, ZERO, method="adlpmm", max_iter=3)
    assert found.infeasibility > 0.01
    assert found.value == pytest.approx(float(NEAR(found.x)) + np.abs(A @ found.x).sum())


def test_a_set_that_is_not_convex_on_a_part():
    solution = fom.minimize([NEAR, sets.sparse(1).compose(lambda x: x[1:])], ZERO)
    close(solution.x, [3, 0, -2, 0])


@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_a_model_as_the_start(library):
    if library == "equinox":
        start = eqx.nn.MLP(4, "scalar", 1, 0, key=jax.random.key(0))
        weights, predict = lambda m: m.layers[0].weight, lambda m: jax.vmap(m)(A)
    else:
        graph, start = nnx.split(nnx.Linear(4, 1, param_dtype=float, rngs=nnx.Rngs(0)))
        weights, predict = lambda s: s["kernel"], lambda s: nnx.merge(graph, s)(A)[:, 0]
    fit = functions.huber_loss(100.0).compose(lambda m: predict(m) - B)
    found = fom.minimize([fit, L1.compose(weights)], start)
    assert jax.tree.structure(found.x) == jax.tree.structure(start)
    w, residual = weights(found.x)[...].ravel(), predict(found.x) - B
    close(residual.sum(), 0)
    close(soft(w - residual @ A, 1.0), w)
    close(found.dual[1].ravel(), -residual @ A)
    assert (w == 0).any()


@pytest.mark.parametrize("loss", [functions.softplus(), functions.softplus() + NEAR.shift(1.0)])
def test_a_named_solver_takes_an_affine_callable_in_compose(loss):
    solution = fom.fista(loss.compose(lambda x: A[:4] @ x - B[:4]), sets.box(-1, 1), ZERO)
    slope = loss.grad(A[:4] @ solution.x - B[:4]) @ A[:4]
    close(jnp.clip(solution.x - slope, -1, 1), solution.x)
