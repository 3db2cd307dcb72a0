"""The linear solve against NumPy, on either side of the size at which it stops forming matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fomjax._base.tree import Vector
from fomjax._engine.autodiff import least_squares, linear_solve
from fomjax._engine.autodiff.fixed_point import Jacobian
from fomjax._engine.autodiff.tolerances import Budget
from fomjax._tracing import capture

SIZE, PRIMAL = 40, 24
ACCURACY = {"float64": 1e-3, "float32": 5e-2}


def systems():
    """J, K and b of (I − J + JK)u = b, where the first `PRIMAL` unknowns are x."""
    generator = np.random.default_rng(0)
    G, b = generator.normal(size=(SIZE, SIZE)), generator.normal(size=SIZE)
    Q, eye = np.linalg.qr(G)[0], np.eye(SIZE)
    P = np.linalg.qr(G[:PRIMAL, :PRIMAL])[0]

    def with_spectrum(values):
        K = eye.copy()
        K[:PRIMAL, :PRIMAL] = P * values @ P.T
        return K

    B = np.diff(np.eye(PRIMAL), 2, axis=0)[: SIZE - PRIMAL] / 4
    saddle = lambda B: np.block([[np.eye(PRIMAL), B.T], [-B, np.zeros((len(B), len(B)))]])
    proxes = np.diag(generator.choice([0, 0.3, 1, 1, 1], SIZE))
    singular = with_spectrum(np.where(np.arange(PRIMAL) < 15, np.linspace(1, 3, PRIMAL), 0))
    return {
        "saddle point": (proxes, saddle(B), b),
        "repeated constraints": (
            eye,
            saddle(B[np.arange(len(B)) // 2]),
            b * (np.arange(SIZE) < PRIMAL),
        ),
        "tiny right side": (proxes, saddle(B), 1e-30 * b),
        "zero right side": (eye, G, 0 * b),
        "indefinite": (eye, with_spectrum(np.linspace(-1, 1, PRIMAL)), b),
        "unsymmetric gradient": (eye, eye + G / 20, b),
        "unsymmetric prox": (Q / 2, saddle(B), b),
        "singular": (eye, singular, singular @ b),
        "inconsistent": (eye, singular, b),
        "not finite": (eye, G * np.nan, b),
        **{f"1e{k}": (eye, with_spectrum(np.logspace(0, -k, PRIMAL)), b) for k in range(2, 20, 2)},
    }


def both_modes(J, K, b):
    pair, flat = lambda v: Vector((v[:PRIMAL], v[PRIMAL:])), lambda u: jnp.concatenate(u.tree)
    M = Jacobian(lambda u: pair(J @ flat(u)), lambda u: pair(K @ flat(u)))
    solve = lambda b: flat(linear_solve.solve(M, pair(b), Budget.default(b)))
    return solve(b), jax.linear_transpose(solve, b)(b)[0]


@pytest.mark.parametrize(
    ("dtype", "dense_limit"), [("float64", SIZE), ("float32", 0), ("float64", 0), ("float32", SIZE)]
)
def test_right_or_nan(dtype, dense_limit, monkeypatch):
    monkeypatch.setattr(least_squares, "DENSE_LIMIT", dense_limit)
    capture.compiled.cache_clear()
    names, data = zip(*systems().items(), strict=True)
    Js, Ks, bs = (np.array(field, dtype) for field in zip(*data, strict=True))
    answers = jax.jit(jax.vmap(both_modes))(Js, Ks, bs)
    capture.compiled.cache_clear()

    for name, J, K, b, *pair in zip(names, Js, Ks, bs.astype(float), *answers, strict=True):
        M = np.eye(SIZE) - J + J.astype(float) @ K
        decades = int(name[2:]) if name.startswith("1e") else 0
        for transposed, answer in enumerate(pair):
            projects = transposed and dtype == "float64"
            if name == "not finite" or (name == "inconsistent" and not projects):
                assert np.isnan(answer).all(), name
            elif decades > (10 if dtype == "float64" else 4) and np.isnan(answer).all():
                continue
            else:
                rcond = 0 if decades else 100 * np.finfo(dtype).eps
                expected = np.linalg.pinv(M.T if transposed else M, rcond) @ b
                error = np.linalg.norm(answer - expected)
                assert error <= ACCURACY[dtype] * np.linalg.norm(expected), (name, transposed)


def test_maps_that_are_only_real_linear_in_both_modes():
    matvec = lambda z: {"z": 3 * z["z"] + z["z"].conj()}
    solve = lambda b: linear_solve.solve_symmetric(matvec, {"z": b})["z"]
    np.testing.assert_allclose(solve(np.array(4 + 4j)), 1 + 2j)
    np.testing.assert_allclose(jax.grad(lambda t: solve(t * 1j).imag)(1.0), 0.5)


@pytest.mark.parametrize("dtype", ACCURACY)
def test_a_batch_that_shares_a_tall_matrix_forms_its_hessian(dtype):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(rows, 10)))[0] for rows in (70, 10))
    rhs = random.normal(size=(16, 10)).astype(dtype)

    def solve(A, b):
        return linear_solve.solve_symmetric(lambda x: (A @ x) @ A, b)

    batched = jax.jit(jax.vmap(solve, (None, 0))).lower(np.zeros((70, 10), dtype), rhs).compile()
    assert "[10,10]" in batched.as_text()
    for decades in range(10):
        A = (left * np.logspace(0, -decades, 10) @ right).astype(dtype)
        inverse, answers = np.linalg.pinv(A.astype(float), 0), np.asarray(batched(A, rhs))
        expected = rhs @ inverse @ inverse.T
        errors = np.linalg.norm(answers - expected, axis=1) / np.linalg.norm(expected, axis=1)
        may_fail = decades > (5 if dtype == "float64" else 2)
        assert np.all((errors <= ACCURACY[dtype]) | (may_fail & np.isnan(errors))), decades
