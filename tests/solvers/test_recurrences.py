"""The manual's options give the published recurrences. The other solvers' files hold their own."""

import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions, sets

GENERATOR = np.random.default_rng(3)
A, b = GENERATOR.normal(size=(6, 4)), GENERATOR.normal(size=6)
RECORDED = {"tol": 0, "history": True}


def shrink(v, level):
    return np.sign(v) * np.maximum(np.abs(v) - level, 0)


def test_adlpmm_with_a_fixed_rho_and_an_estimated_norm():
    terms, rho = (0.3 * functions.l1(), functions.l1().shift(b), A), 0.7
    solution = fom.adlpmm(*terms, np.zeros(4), rho=rho, restart=False, max_iter=40, **RECORDED)
    L = 1 / (rho * solution.history.step[0])
    assert 1 <= L / np.linalg.norm(A, 2) ** 2 <= 1.06**2

    x, z, y, values = np.zeros(4), np.zeros(6), np.zeros(6), []
    for _ in range(40):
        x = shrink(x - A.T @ (A @ x - z + y / rho) / L, 0.3 / (rho * L))
        z = b + shrink(A @ x + y / rho - b, 1 / rho)
        y = y + rho * (A @ x - z)
        values.append(0.3 * np.abs(x).sum() + np.abs(A @ x - b).sum())
    np.testing.assert_allclose(solution.history.value, values, rtol=1e-12)
    np.testing.assert_allclose(solution.dual, y, atol=1e-12)


def test_nested_fista_without_restarts():
    """The larger of two parabolas, whose subproblem has its one dual weight in closed form."""
    curvatures = np.array([[1.0, 0.1, 0.02], [0.3, 0.2, 0.05]])
    centres, M = np.array([[1.0, -2.0, 3.0], [-1.0, 1.0, 5.0]]), 1.5
    f = lambda x: (curvatures * (x[None] - centres) ** 2).sum(1) / 2

    x = y = np.full(3, 9.0)
    t, values, passed = 1.0, [], 0
    for _ in range(40):
        (first, second), (p, q) = f(y), curvatures * (y - centres)
        weight = np.clip((M * (first - second) - (p - q) @ q) / ((p - q) @ (p - q)), 0, 1)
        z, old = y - (weight * p + (1 - weight) * q) / M, x
        x = z if f(z).max() <= f(old).max() else old
        next_t = (1 + np.sqrt(1 + 4 * t * t)) / 2
        y, t = x + t / next_t * (z - x) + (t - 1) / next_t * (x - old), next_t
        values.append(f(x).max())
        passed += x is old
    assert passed > 0

    options = {"step": 1 / M, "restart": False, "inner_tol": 1e-12, "inner_max_iter": 500}
    solution = fom.nested_fista(
        functions.max(), f, None, None, np.full(3, 9.0), max_iter=40, **options, **RECORDED
    )
    np.testing.assert_allclose(solution.history.value, values, rtol=1e-9)
    np.testing.assert_allclose(solution.x, x, atol=1e-8)


@pytest.mark.parametrize("domain", ["simplex", "ball"])
def test_comd_without_acceleration(domain):
    x, values, steps_on_the_constraint = np.full(4, 0.25), [], 0
    for k in range(1, 31):
        is_feasible = x[0] >= 0.2
        d = A.T @ np.sign(A @ x - b) if is_feasible else -np.eye(4)[0]
        if domain == "simplex":
            x = x * np.exp(-np.sqrt(np.log(4) / k) * d / np.abs(d).max())
            x /= x.sum()
        else:
            x = x - np.sqrt(2 / k) * d / np.linalg.norm(d)
            x /= max(np.linalg.norm(x), 1)
        values.append(np.abs(A @ x - b).sum())
        steps_on_the_constraint += not is_feasible
    assert 0 < steps_on_the_constraint < 30

    solution = fom.comd(
        lambda x: jnp.sum(jnp.abs(A @ x - b)),
        sets.simplex() if domain == "simplex" else sets.euclidean_ball(),
        np.full(4, 0.25),
        constraints=lambda x: 0.2 - x[0],
        accelerate=False,
        max_iter=30,
        **RECORDED,
    )
    np.testing.assert_allclose(solution.history.value, values, rtol=1e-10)
