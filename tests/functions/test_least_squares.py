"""Weights for the samples, and the prox of least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import datasets

import fomjax as fom
from fomjax import functions
from fomjax._operators import ridge
from tests.operators.table import quick

RNG = np.random.default_rng(0)
A, X, B = RNG.normal(size=(4, 3)), RNG.normal(size=(3, 4)), RNG.normal(size=(4, 4))
W, LABELS = np.array([2.0, 0.0, 1.0, 3.0]), np.sign(B)


def by_normal_equations(x, A, b, weights, alpha):
    weighted = alpha * A.conj().T * weights[None, :]
    return jnp.linalg.solve(jnp.eye(len(x)) + weighted @ A, x + weighted @ b)


def by_stacking(x, A, b, alpha):
    """In float64, without squaring the condition number."""
    stacked = np.vstack([alpha**0.5 * A.astype(float), np.eye(len(x))])
    return np.linalg.lstsq(stacked, np.append(alpha**0.5 * b.astype(float), x))[0]


def prox(x, A, b, weights, alpha):
    return functions.least_squares(A, b, weights=weights).prox(x, alpha)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, lambda A: lambda x: A @ x])
def test_weights_belong_to_the_rows_even_of_a_square_image(form):
    f = functions.least_squares(form(A), B, weights=W)
    g = functions.logistic(form(A), LABELS, weights=W)
    residual, margin, w = A @ X - B, LABELS * (A @ X), W[:, None]
    expected = (
        np.sum(w * residual**2) / 2,
        A.T @ (w * residual),
        np.sum(w * np.logaddexp(0, -margin)),
        -A.T @ (w * LABELS * expit(-margin)),
    )
    results = quick(lambda x: (f(x), f.grad(x), g(x), g.grad(x)))(X)
    jax.tree.map(lambda u, v: assert_allclose(u, v, rtol=1e-13), results, expected)


def test_weights_for_the_parts_of_an_image():
    f = functions.least_squares(None, {"a": B, "b": 1.0}, weights={"a": W, "b": 2.0})
    assert_allclose(f({"a": 0 * B, "b": np.zeros(2)}), np.sum(W @ B**2) / 2 + 2)


def test_a_whole_weight_repeats_a_sample_in_a_solve():
    rows = np.repeat(np.arange(4), W.astype(int))
    solve = lambda f: fom.fista(f, 0.3 * functions.l1(), np.zeros(3), tol=1e-10).x
    found = solve(functions.logistic(A, LABELS[:, 0], weights=W))
    slope = -A[rows].T @ (LABELS[rows, 0] * expit(-LABELS[rows, 0] * (A[rows] @ found)))
    assert np.any(found)
    assert_allclose(
        found, np.sign(found - slope) * np.maximum(abs(found - slope) - 0.3, 0), atol=1e-8
    )


@pytest.mark.parametrize("b", [B + 1j * B.T, 2.0], ids=["complex", "number"])
@pytest.mark.parametrize(
    "weights", [W, W[:, None], np.abs(B) * (B > -1)], ids=["row", "4x1", "entry"]
)
def test_the_prox_of_a_matrix_of_columns(b, weights):
    M = A + 1j * A[::-1] if np.iscomplexobj(b) else A
    each_b, each_w = np.broadcast_to(b, (4, 4)), np.broadcast_to(weights.reshape(4, -1), (4, 4))
    expected = quick(jax.vmap(by_normal_equations, (1, None, 1, 1, None), 1))(
        X, M, each_b, each_w, 0.7
    )
    assert_allclose(quick(prox)(X, M, b, weights, 0.7), expected, atol=1e-13)


@pytest.mark.parametrize("shape", [(4, 3), (3, 4)])
def test_derivatives_at_repeated_and_zero_singular_values_and_zero_weights(shape):
    (m, n), rng = shape, np.random.default_rng(1)
    U, V = (np.linalg.qr(rng.normal(size=(size, 3)))[0] for size in shape)
    spectra = [[2.0, 2.0, 2.0], [2.0, 2.0, 0.0], [0.0, 0.0, 0.0], [3.0, 2.0, 1.0], [3.0, 2.0, 1.0]]
    matrices = np.array([U @ np.diag(values) @ V.T for values in spectra])
    weights, steps = np.array([np.ones(m)] * 3 + [W[:m]] * 2), np.array([0.7, 1.0, 3.0, 3.0, 0.0])
    start = (rng.normal(size=n), matrices, rng.normal(size=m), weights, steps)
    moves = [rng.normal(size=size) for size in (n, shape, m, m, ())]

    def derivatives(operator):
        def at(*point):
            loss = lambda *point: jnp.sum(jnp.sin(operator(*point)))
            return jax.jvp(jax.grad(loss, range(5)), point, tuple(moves))

        return quick(jax.vmap(at, (None, 0, None, 0, 0)))(*start)

    close = lambda u, v: assert_allclose(u, v, atol=1e-10)
    jax.tree.map(close, derivatives(prox), derivatives(by_normal_equations))


def test_the_derivative_in_the_point_alone_can_be_transposed():
    """The implicit derivative of a solve does this."""
    x, f = jnp.asarray(X[:, 0]), functions.least_squares(A, B[0])
    pull = lambda v: jax.linear_transpose(jax.linearize(lambda x: f.prox(x, 0.7), x)[1], x)(v)[0]
    assert_allclose(quick(pull)(x), np.linalg.solve(np.eye(3) + 0.7 * A.T @ A, x))


@pytest.mark.parametrize("rows", [80, 27])
def test_raw_data_in_float32_at_any_step(rows):
    """The columns of the breast-cancer data range from 1e-3 to 1e3."""
    M, b = (v[:rows].astype(np.float32) for v in datasets.load_breast_cancer(return_X_y=True))
    x, f = np.linspace(-1, 1, 30, dtype=np.float32), functions.least_squares(M, b)
    for alpha in (1e-8, 1e-3, 1.0, 1e8):
        found, expected = f.prox(x, alpha), by_stacking(x, M, b, alpha)
        assert found.dtype == np.float32
        assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_a_long_step_leaves_the_null_space_alone():
    M, x = np.c_[A, A[:, 0]], np.array([1.0, 0.0, 0.0, -1.0])
    assert_allclose(functions.least_squares(M, B[0]).prox(x, 1e20) @ x, 2, atol=1e-12)


def test_the_matrix_is_factored_once_and_only_for_the_prox(monkeypatch):
    calls, factor = [], ridge.factor
    monkeypatch.setattr(ridge, "factor", lambda *data: calls.append(data) or factor(*data))
    solve = lambda f: fom.fista(f, functions.l1(), np.zeros(3)).x
    f = functions.least_squares(A, B[0])
    structure = jax.tree.structure(f)
    jax.eval_shape(lambda A: (solve(f), solve(functions.least_squares(A, B[0]))), A)
    assert not calls
    program = jax.make_jaxpr((2 * f).prox)(X[:, 0], 1.0)
    f.prox(X[:, 0], 3.0)
    assert len(calls) == 1 and "svd" not in str(program)
    assert jax.tree.structure(f) == structure
    doubled = jax.tree.map(lambda leaf: 2 * leaf, f)  # A, b and the weights
    assert_allclose(doubled.prox(X[:, 0], 1.0), by_stacking(X[:, 0], A, B[0], 8.0))


MISTAKES = [
    (lambda: functions.least_squares(A, B, weights=W[:3]), "weights needs one row for each row"),
    (lambda: functions.logistic(A, LABELS, weights=W[:3]), "weights needs one row for each row"),
    (lambda: functions.logistic(A, LABELS, weights=-W), "weights must be non-negative"),
    (
        lambda: functions.logistic(A, LABELS[0], weights=B**2)(X[:, 0]),
        r"weights .* \(4, 4\) but Ax",
    ),
    (lambda: functions.least_squares(A, B[0], weights=B**2).prox(X[:, 0], 1), "weights has shape"),
    (lambda: functions.least_squares(A, B[0]).prox(X, 1), r"b has shape \(4,\) but Ax"),
    (lambda: functions.least_squares(A, B).prox(B, 1), r"x has shape \(4, 4\)"),
]


@pytest.mark.parametrize(("call", "message"), MISTAKES)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(call)


def test_a_sparse_matrix_gives_no_prox():
    with pytest.raises(TypeError, match="no prox"):
        functions.least_squares(scipy.sparse.csr_matrix(A), B).prox(X, 1.0)
