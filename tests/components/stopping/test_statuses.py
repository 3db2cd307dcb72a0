"""Small inputs on which a residual is small, or the iterates rest, far from the optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr, xlogy
from skimage.data import camera

import fomjax as fom
from fomjax import Status, functions, sets
from tests.solvers import models

each = lambda names: pytest.mark.parametrize("name", names)


def claims_good(solution):
    return np.isin(solution.status, [Status.CONVERGED, Status.STALLED])


@each(models.ALL)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_weak_penalty_is_not_overlooked(name, dtype):
    """The fit (0.4, 0.8) is exact, and a fifth above the optimum at (0, 1 − λ/4)."""
    M, b = np.array([[1, 2]], dtype), np.array([2], dtype)
    lams = np.geomspace(1e-1, 1e-9 if dtype == "float64" else 1e-6, 17).astype(dtype)

    def solve(lam):
        if name == "fdpg":  # which needs a strongly convex term
            g = functions.elastic_net(lam, 1e-6 * lam)
            return fom.fdpg(g, functions.squared_distance(b), M, np.zeros(2, dtype))
        return models.lasso(name, M, b, lam, max_iter=1000 if name == "nested_fista" else 10_000)

    solutions = jax.jit(jax.vmap(solve))(lams)
    x, lams = np.asarray(solutions.x, float), lams.astype(float)
    errors = ((x @ [1, 2] - 2) ** 2 / 2 + lams * np.abs(x).sum(1)) / (lams - lams**2 / 8) - 1
    assert np.all(errors[claims_good(solutions)] <= 1e-2)
    assert np.all(errors[solutions.converged] <= (1e-4 if dtype == "float64" else 1e-2))
    assert name not in ("fista", "adlpmm") or solutions.converged[:9].all()


def test_adapting_the_penalty_does_not_run_away():
    g, A = sets.box(-np.inf, np.array([0.0, 1.0])), np.array([[1, 1e4], [1, -1e4]])
    solution = fom.adlpmm(functions.quadratic(np.diag([0.0, 1.0]), [-1.0, 0.0]), g, A, np.zeros(2))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [0.5, -5e-5], rtol=1e-6)

    # A prox that hides its structure allows no scaling. The solve is then slow, but stays near.
    prox = lambda v, alpha: jnp.stack([v[0] + alpha, v[1] / (1 + alpha)])
    opaque = fom.Function(lambda x: x[1] ** 2 / 2 - x[0], prox=prox)
    solution = jax.jit(lambda: fom.adlpmm(opaque, g, A, np.zeros(2), history=True))()
    assert not claims_good(solution)
    assert np.abs(solution.history.value).max() < 1e4


def test_a_warning_says_how_near_a_good_answer_is():
    image = camera()[100:196:3, 200:296:3] / 255
    differences = lambda x: jnp.stack(
        [jnp.diff(x, axis=k, append=x.take(jnp.array([-1]), k)) for k in (0, 1)]
    )
    tv = 0.25 * functions.along(functions.euclidean_norm(), 0)
    with pytest.warns(fom.ConvergenceWarning, match=r"within about \de-0[6-9] of the optimum"):
        fom.fdpg(functions.squared_distance(image), tv, differences, np.zeros_like(image))


def test_no_warning_advises_a_looser_tolerance():
    with pytest.warns(fom.ConvergenceWarning, match="MAX_ITER") as caught:
        models.lasso("fista", *models.planted().data, max_iter=2)
    assert "loosen" not in str(caught[0].message).lower()
    assert "within about" not in str(caught[0].message)


@each(["prox_gradient", "fista"])
def test_a_poisson_likelihood_with_a_count_of_zero(name):
    y = np.array([0.0, 3, 8])
    f = lambda x: jnp.sum(x - xlogy(y, x))
    solution = getattr(fom, name)(f, sets.nonnegative(), np.ones(3))
    assert solution.converged
    np.testing.assert_allclose(solution.x, y, atol=1e-6)


ENTROPIES = {
    "xlogy": lambda x: xlogy(x, x),
    "entr": lambda x: -entr(x),
    "masked": lambda x: jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)), 0),
}


@each(ENTROPIES)
def test_an_entropy_whose_optimum_rounds_to_the_edge(name):
    c, weights = np.array([0.2, 1, 0.98]), np.array([0.02, 0.05, 0.2, 1])
    solve = lambda w: fom.fista(
        lambda x: w * ENTROPIES[name](x).sum() - c @ x, sets.simplex(), np.ones(3) / 3
    )
    solutions = jax.jit(jax.vmap(solve))(weights)
    expected = jax.nn.softmax(c[None] / weights[:, None])
    assert solutions.converged[np.array([0, 2, 3])].all()
    good = claims_good(solutions)
    np.testing.assert_allclose(solutions.x[good], expected[good], atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_huge_cost_that_forbids_a_route(dtype):
    def transport(M):
        costs = jnp.array([[7, M, 1, 2], [8, 9, 6, 8], [6, 9, 8, M], [M, 1, 8, 3]], dtype)
        marginals = lambda X: jnp.concatenate([X.sum(0), X.sum(1)])
        f, g = sets.nonnegative().tilt(costs), sets.point(np.full(8, 0.25, dtype))
        return fom.adlpmm(f, g, marginals, jnp.zeros((4, 4), dtype))

    solutions = jax.jit(jax.vmap(transport))(np.array([1e2, 1e6, 1e10, 1e20], dtype))
    assert solutions.converged[:3].all()
    good = claims_good(solutions)
    np.testing.assert_allclose(solutions.value[good], 3.75, rtol=1e-3)


@each(["adlpmm", "fdpg", "nested_fista"])
def test_constraints_whose_terms_all_vanish_at_the_solution(name):
    f, A = functions.squared_distance([-1.0, -2.0]), np.array([[1.0, 0.1], [0.2, 1.0]])
    terms = (functions.zero().tilt(1.0), models.as_vector(f)) if name == "nested_fista" else (f,)
    solution = getattr(fom, name)(*terms, sets.nonnegative(), A, np.zeros(2))
    models.assert_solved(name, solution, 0.0)
    assert solution.value == pytest.approx(2.5, rel=1e-6)
    dual = solution.dual[1] if name == "nested_fista" else solution.dual
    np.testing.assert_allclose(A.T @ dual, [-1.0, -2.0], rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_term_whose_own_minimiser_is_far_away_sets_no_scale(dtype):
    c, x0 = np.array([0.2, 1.0, 0.98], dtype), np.zeros(3, dtype)
    solution = fom.adlpmm((0.02 * functions.entropy()).tilt(-c), sets.simplex(), None, x0)
    assert solution.converged
    np.testing.assert_allclose(solution.x, [0, 0.731059, 0.268941], atol=1e-3)

    # Here neither domain is bounded. The solver may fail, but must then say so.
    f = lambda ridge: functions.squared_distance(x0, ridge).tilt(-c) + sets.nonnegative()
    solve = lambda ridge, b: fom.adlpmm(f(ridge), sets.box(-np.inf, b), np.ones((1, 3), dtype), x0)
    ridges = np.geomspace(1e-3, 1e-19, 9).astype(dtype)
    solutions = jax.jit(jax.vmap(solve, (0, None)))(ridges, np.ones(1, dtype))
    assert solutions.converged[0]
    assert np.all(np.abs(solutions.value[claims_good(solutions)] + 1) < 1e-2)
    assert np.all(solutions.x[claims_good(solutions)].sum(1) < 1.01)
