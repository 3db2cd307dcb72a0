"""The linear solve against NumPy, on either side of the size at which it stops forming matrices."""

import jax
import numpy as np
import pytest

from fomjax._engine import capture, linear_solve

SIZE = 40


def systems():
    generator = np.random.default_rng(0)
    G, b = generator.normal(size=(SIZE, SIZE)), generator.normal(size=SIZE)
    Q = np.linalg.qr(G)[0]
    singular = Q * np.where(np.arange(SIZE) < 25, np.linspace(1, 3, SIZE), 0) @ Q.T
    return {
        "dominant": (np.eye(SIZE) + G / 20, b),
        "tiny right side": (np.eye(SIZE) + G / 20, 1e-200 * b),
        "zero right side": (G, 0 * b),
        "indefinite": (G, b),
        "skew": (G - G.T, b),
        "badly scaled": (np.diag(np.geomspace(1, 1e-5, SIZE)), b),
        "singular": (singular, singular @ b),
        "inconsistent": (singular, b),
        "zero": (0 * G, b),
        "not finite": (G * np.nan, b),
    }


@pytest.mark.parametrize("dense_limit", [SIZE, 0])
def test_least_squares_of_least_norm(dense_limit, monkeypatch):
    monkeypatch.setattr(linear_solve, "DENSE_LIMIT", dense_limit)
    capture.compiled.cache_clear()
    names, pairs = zip(*systems().items(), strict=True)
    solve = jax.jit(jax.vmap(lambda M, b: linear_solve.solve(lambda v: M @ v, b)))
    answers = solve(*map(np.array, zip(*pairs, strict=True)))
    for name, (M, b), answer in zip(names, pairs, answers, strict=True):
        if name == "not finite":
            assert np.isnan(answer).all()
            continue
        expected = np.linalg.lstsq(M, b, rcond=1e-12)[0]
        np.testing.assert_allclose(answer, expected, atol=1e-7 * abs(expected).max(), err_msg=name)


def test_a_system_that_defeats_both_methods_gives_nan(monkeypatch):
    monkeypatch.setattr(linear_solve, "MAX_STEPS", 30)
    shift = lambda v: jax.numpy.roll(v, 1) - 0.999 * v
    assert np.isnan(linear_solve.solve(shift, np.eye(600)[0])).all()


def test_maps_that_are_only_real_linear_in_both_modes():
    solve = lambda b: linear_solve.solve(lambda z: {"z": 3 * z["z"] + z["z"].conj()}, {"z": b})["z"]
    np.testing.assert_allclose(solve(np.array(4 + 4j)), 1 + 2j)
    np.testing.assert_allclose(jax.grad(lambda t: solve(t * 1j).imag)(1.0), 0.5)
