"""`fista` on sparse matrices of word counts, against SciPy and optimality conditions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from scipy.special import expit

import fomjax as fom
from fomjax import functions, sets
from fomjax._base.tree import Vector
from fomjax._components.hessian_diagonal import BySparseColumns
from fomjax._solvers.fista import build
from fomjax._solvers.fista.sparse_columns import Chunked, Entries
from fomjax._terms.linear import Sparse
from tests.engine.test_export import exported, float64_types
from tests.solvers.test_working_set import penalty, violation

ROWS, COLUMNS, DRAWS = 900, 1500, 48_000
ONES = np.ones(COLUMNS)
random, frequency = np.random.default_rng(0), 1 / (np.arange(COLUMNS) + 10)
words = random.choice(COLUMNS, DRAWS, p=frequency / frequency.sum())
A = scipy.sparse.csr_array(
    (np.ones(DRAWS), (random.integers(ROWS, size=DRAWS), words)), (ROWS, COLUMNS)
)
B = A[:, 3:600:20] @ random.normal(size=30) + 0.5 * random.normal(size=ROWS)
TOP, COO, DENSE = np.abs(B @ A).max(), BCOO.from_scipy_sparse(A), A.toarray()


def test_products_with_some_columns():
    coo, x, y = A.tocoo(), random.normal(size=COLUMNS), random.normal(size=ROWS)
    padding = [7.0, 7.0, 7.0], [ROWS, -1, 0], [0, 0, COLUMNS]
    arrays = (
        np.append(a, more) for a, more in zip((coo.data, coo.row, coo.col), padding, strict=True)
    )
    matrix = Chunked(Sparse(*map(jnp.asarray, arrays), A.shape))

    @jax.jit
    def products(matrix, wanted):
        part = matrix._replace(part=matrix.copy_columns(wanted, Entries.room_in(matrix)))
        return part._forward(x * wanted), part._adjoint(jnp.asarray(y), None), part.part.fit

    for step, fits in ((1, False), (3, True), (50, True)):
        wanted = np.arange(COLUMNS) % step == 0
        forward, adjoint, fit = products(matrix, wanted)
        assert fit == fits
        np.testing.assert_allclose(forward, A @ (x * wanted), atol=1e-12)
        np.testing.assert_allclose(adjoint, (y @ A) * wanted, atol=1e-12)


def squares(r):
    return jnp.sum(r**2) / 2


SPELLINGS = {  # each is ½‖Ax − b‖² + ridge·‖x‖²/2
    "SciPy": (functions.least_squares(A, B), 0),
    "scaled, with a ridge": (
        2 * functions.least_squares(COO, B, weights=0.5) + (lambda x: 3 * squares(x)),
        3,
    ),
    "BCOO": (lambda x: squares(COO @ x - B), 0),
    "BCOO twice": (lambda x: (COO @ x[::1] - B) @ (COO @ x[::1] - B) / 2, 0),
    "BCOO from the left": (lambda x: squares(x @ BCOO.from_scipy_sparse(A.T) - B), 0),
    "BCSR": (lambda x: squares(BCSR.from_scipy_sparse(A) @ x - B), 0),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_matrix_is_found_and_gives_the_diagonal(name):
    (f, ridge), x = SPELLINGS[name], np.cos(np.arange(COLUMNS))

    @jax.jit
    def oracles(x):
        method = build(f, None, x)
        smooth, route = method.f, method.preconditioner.hessian
        assert isinstance(route, BySparseColumns)
        point = smooth.at(x)
        return (
            smooth.value(point),
            smooth.gradient(point)[0].tree,
            route.diagonal(smooth, point).tree,
        )

    value, gradient, diagonal = oracles(Vector(x))
    assert value == pytest.approx(np.sum((A @ x - B) ** 2) / 2 + ridge * x @ x / 2)
    np.testing.assert_allclose(gradient, (A @ x - B) @ A + ridge * x, atol=1e-9)
    np.testing.assert_allclose(diagonal, (DENSE**2).sum(0) + ridge, rtol=0.07)


def test_explain_names_the_working_set():
    square, l1 = BCOO.from_scipy_sparse(A.T @ A), functions.l1()
    has_set = lambda *terms: "working set" in fom.explain(terms, ONES)
    assert has_set(functions.least_squares(A, B), l1)
    assert not has_set(functions.least_squares(A[:100], B[:100]), l1)
    assert not has_set(functions.least_squares(A, B), sets.simplex())
    assert not has_set(lambda x: squares(COO @ x - B) + squares(COO @ x[::-1]), l1)
    assert not has_set(lambda x: x @ (square @ x), l1)
    assert not has_set(lambda x: squares(COO @ jnp.tanh(x) - B), l1)


def problem(values=A.data, b=B, l1=TOP / 20, l2=0.0, lower=-np.inf, x0=0.0):
    return values, b, l1 * ONES, l2, lower * ONES, x0 * ONES


@jax.jit
def resume(values, b, l1, l2, lower, x0, state):
    f = functions.least_squares(BCOO((values, COO.indices), shape=A.shape), b)
    return fom.fista(f, penalty(l1, l2, lower), x0, state=state)


@functools.cache
def no_state():
    """One that is full of NaN stands for a cold start, and shares the compilation."""
    kinds = jax.eval_shape(resume, *problem(), None).state
    return jax.tree.map(
        lambda k: np.full(k.shape, np.nan if k.dtype.kind == "f" else 0, k.dtype), kinds
    )


def solve(*data):
    return resume(*data, no_state())


def assert_optimal(solution, values, b, l1, l2, lower, x0):
    M, x = scipy.sparse.csr_array((values, A.indices, A.indptr), A.shape), np.asarray(solution.x)
    assert solution.converged and np.all(x >= lower)
    assert violation(x, (M @ x - b) @ M + l2 * x, l1, lower) <= 1e-7 * np.linalg.norm(b @ M)
    value = np.sum((M @ x - b) ** 2) / 2 + l1 @ np.abs(x) + l2 * x @ x / 2
    assert solution.value == pytest.approx(value, rel=1e-10)


PROBLEMS = {
    "sparse": problem(),
    "zero": problem(l1=1.1 * TOP),
    "one column": problem(l1=0.99 * TOP),
    "most of the non-zeros": problem(l1=TOP / 3000),
    "no kinks": problem(l1=0.0, l2=10.0),
    "uneven weights, some 0": problem(l1=TOP / 50 * (np.arange(COLUMNS) % 100) ** 0.5),
    "non-negative": problem(l1=0.0, lower=0.0),
    "bounds that exclude 0": problem(lower=np.where(np.arange(COLUMNS) % 90, -np.inf, 0.2)),
    "dense start": problem(x0=random.normal(size=COLUMNS)),
    "signed": problem(random.normal(size=A.nnz)),
    "tiny": problem(A.data * 1e-8, B * 1e-8, TOP / 20 * 1e-16),
    "huge": problem(A.data * 1e8, B, TOP / 20 * 1e8),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_answer_is_optimal_in_every_entry(name):
    assert_optimal(solve(*PROBLEMS[name]), *PROBLEMS[name])


def test_the_mean_of_the_columns_does_not_slow_the_steps():
    """Their signs at random, the columns have no mean."""
    signs, l1 = random.choice([-1, 1], A.nnz), TOP / 100
    b = scipy.sparse.csr_array((A.data * signs, A.indices, A.indptr))[:, 3:600:20] @ np.ones(30)
    counts, signed = (
        solve(*problem(b=A[:, 3:600:20] @ np.ones(30), l1=l1)),
        solve(*problem(A.data * signs, b, l1)),
    )
    assert counts.converged and counts.iterations <= 1.5 * signed.iterations


def test_nan_in_a_column_that_is_left_out():
    spoilt = np.where(A.indices == A.indices.max(), np.nan, A.data)
    assert solve(*problem(spoilt)).status == fom.Status.NON_FINITE


def test_a_path_of_penalties():
    state = solve(*problem(l1=TOP / 2)).state
    for share in (5, 100, 10):
        solution = resume(*problem(l1=TOP / share), state)
        assert_optimal(solution, *problem(l1=TOP / share))
        state = solution.state


def test_a_batch_of_logistic_regressions_with_an_intercept_in_float32():
    y, lams = np.sign(B - 1).astype(np.float32), np.float32([1e4, 10, 2])
    start = {"w": np.zeros(COLUMNS, np.float32), "b": np.float32(0)}

    def fit(M, lam):
        loss = lambda p: jnp.sum(jax.nn.softplus(-y * (M @ p["w"] + p["b"])))
        terms = [loss, lam * functions.l1().compose(lambda p: p["w"])]
        assert "working set" in fom.explain(terms, start)
        return fom.minimize(terms, start, method="fista")

    found = jax.jit(jax.vmap(fit, (None, 0)))(COO.astype(np.float32), lams)
    assert found.converged.all() and found.x["w"].dtype == np.float32
    for lam, w, b in zip(lams, np.float64(found.x["w"]), np.float64(found.x["b"]), strict=True):
        r = -y * expit(-y * (A @ w + b))
        assert max(violation(w, r @ A, lam), abs(r.sum())) < 1e-4 * np.linalg.norm(y @ A)


def lasso(values, b, lam):
    f = functions.least_squares(BCOO((values, COO.indices), shape=A.shape), b)
    return fom.fista(f, lam * functions.l1(), jnp.zeros(COLUMNS, values.dtype)).x


def test_the_derivative_in_the_matrix_and_the_penalty():
    change, lam = random.normal(size=A.nnz), TOP / 20
    jvp = jax.jit(lambda v, lam: jax.jvp(lambda v, lam: lasso(v, B, lam), (v, lam), (change, 1.0)))
    x, slope = map(np.asarray, jvp(A.data, lam))
    used, E = x != 0, scipy.sparse.csr_array((change, A.indices, A.indptr), A.shape)
    moved = (A @ x - B) @ E + (E @ x) @ A + np.sign(x)
    expected = -np.linalg.solve(DENSE[:, used].T @ DENSE[:, used], moved[used])
    np.testing.assert_allclose(slope[used], expected, rtol=1e-5)
    assert used.any() and not slope[~used].any()


def test_only_a_cpu_gets_the_working_set():
    with jax.enable_x64(False):
        text = exported(lasso, *map(np.float32, (A.data, B, 1.0))).mlir_module()
    assert "popcnt" not in text and not float64_types(text)
