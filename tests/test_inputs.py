"""Data in the forms that people hold them give the answers of clean JAX arrays."""

import collections
import fractions

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import fomjax as fom
from fomjax import functions, sets
from tests.operators.table import each
from tests.solvers.models import ALL, assert_solved, lasso, planted, solve

pytestmark = [
    pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:numpy"),
    pytest.mark.filterwarnings("ignore:the matrix subclass"),
]

M = np.array([[1, 0, 1], [0, 1, 1], [0, 0, 0], [1, 1, 0]], float)
X, Y = np.array([0.3, -1.1, 2.0]), np.array([1.5, -0.25, 0.5, 3.0])
Pair = collections.namedtuple("Pair", "left right")


def mixed_frame(A):
    return pd.DataFrame(A).astype({0: bool, 1: "Int64", 2: np.float32})


def with_duplicates(A):
    rows, columns = np.tile(np.nonzero(A), 2)
    values = np.concatenate([3 * A[A != 0], -2 * A[A != 0]])
    return scipy.sparse.coo_array((values, (rows, columns)), A.shape)


DENSE = {
    "list": lambda A: A.astype(int).tolist(),
    "list of Booleans": lambda A: (A != 0).tolist(),
    "list of rows": list,
    "list of tuples": lambda A: [tuple(row) for row in A.tolist()],
    "fractions": lambda A: [[fractions.Fraction(v) for v in row] for row in A.tolist()],
    "matrix": np.asmatrix,
    "masked array": np.ma.array,
    "Fortran order": np.asfortranarray,
    "frame": pd.DataFrame,
    "mixed frame": mixed_frame,
    "nullable frame": lambda A: pd.DataFrame(A, dtype="Float64"),
    "Boolean frame": lambda A: pd.DataFrame(A != 0, dtype="boolean"),
    **{t: lambda A, t=t: A.astype(t) for t in ("bool", "uint8", "uint64", "int64", "float16")},
    **{t: lambda A, t=t: A.astype(t) for t in (">f8", "longdouble", "object")},
    **{f"JAX {t}": lambda A, t=t: jnp.array(A, t) for t in ("bool", "uint8", "bfloat16")},
}
SPARSE = {
    **{
        f"{layout}_{kind}": getattr(scipy.sparse, f"{layout}_{kind}")
        for layout in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
        for kind in ("array", "matrix")
    },
    "duplicates": with_duplicates,
    "sparse integers": lambda A: scipy.sparse.csr_array(A.astype(np.uint8)),
    "sparse Booleans": lambda A: scipy.sparse.csc_matrix(A != 0),
    "BCOO": sparse.BCOO.fromdense,
    "padded BCOO": lambda A: sparse.BCOO.fromdense(A.astype(int), nse=9),
    "batched BCOO": lambda A: sparse.BCOO.fromdense(A, n_batch=1),
    "BCOO of dense rows": lambda A: sparse.BCOO.fromdense(A, n_dense=1),
    "BCOO with duplicates": lambda A: sparse.BCOO.from_scipy_sparse(with_duplicates(A)),
    "BCSR": sparse.BCSR.fromdense,
    "padded BCSR": lambda A: sparse.BCSR.fromdense(A, nse=9),
    **{kind.__name__: kind.fromdense for kind in (sparse.COO, sparse.CSR, sparse.CSC)},
}


@pytest.mark.parametrize("form", [*DENSE, *SPARSE])
def test_every_form_of_a_matrix(form):
    A = (DENSE | SPARSE)[form](M)

    def products():
        linear, f = fom.LinearMap(A), functions.least_squares(A, Y)
        return linear(X), linear.adjoint(Y), f.grad(X), linear(X[:, None])

    expected = M @ X, Y @ M, (M @ X - Y) @ M, M @ X[:, None]
    # Evaluating the trace op by op reuses the compilations of the plain call.
    traced = jax.make_jaxpr(products)()
    for results in (products(), jax.core.eval_jaxpr(traced.jaxpr, traced.consts)):
        for result, wanted in zip(results, expected, strict=True):
            assert_allclose(result, wanted, atol=1e-14, strict=True)


@pytest.mark.usefixtures("whole_jaxprs")
@pytest.mark.parametrize("name", ALL)
def test_a_sparse_matrix_is_never_made_dense(name):
    n = 300_007
    forms = scipy.sparse.csr_array, sparse.BCOO.from_scipy_sparse, sparse.BCSR.from_scipy_sparse
    A = forms[ALL.index(name) % 3](scipy.sparse.eye_array(n, dtype=int))
    program = str(jax.make_jaxpr(lambda: lasso(name, A, np.ones(n, bool), 1, np.zeros(n, int)))())
    assert f"[{n}]" in program and f"{n},{n}" not in program


# One solver for each route that a matrix takes. The others share these routes.
@pytest.mark.parametrize("name", ["fista", "adlpmm", "prox_subgradient"])
def test_host_data_and_columns_are_solved(name):
    A, b, lam, x = planted()
    b, x0 = b[:, None], np.zeros((6, 1))
    for form in (jnp.array, np.asmatrix, pd.DataFrame, np.ndarray.tolist):
        assert_solved(name, lasso(name, form(A), form(b), lam, form(x0)), x[:, None])


@pytest.mark.parametrize("name", ALL)
def test_every_solver_takes_pytrees_and_half_precision(name):
    x0 = {"a": Pair(0, np.zeros(2, np.float16)), "b": (jnp.zeros((2, 2), jnp.bfloat16), True)}
    center = jax.tree.map(lambda leaf: np.ones(np.shape(leaf), np.float16), x0)
    g = functions.l1({"a": Pair(1, [2, 0]), "b": 0.5})
    x = jax.eval_shape(lambda: solve(name, functions.squared_distance(center), None, g, x0)).x
    assert jax.tree.map(jnp.shape, x) == jax.tree.map(np.shape, x0)
    assert {leaf.dtype for leaf in jax.tree.leaves(x)} == {np.dtype(np.float32)}


def test_a_pytree_of_odd_leaves_is_solved():
    center = {"a": Pair(3, pd.Series([4, 1], dtype="UInt8")), "b": (np.array([True, False]),)}
    weights = {"a": Pair(1, [2, 0]), "b": 0.25}
    x0 = {"a": Pair(0, np.zeros(2, np.float16)), "b": (jnp.zeros(2, jnp.bfloat16),)}
    x = fom.fista(functions.squared_distance(center), functions.l1(weights), x0).x
    assert type(x["a"]) is Pair
    assert_allclose(np.hstack(jax.tree.leaves(x)), [2, 2, 1, 0.75, 0], atol=1e-5)


def test_unsigned_and_boolean_data_do_not_wrap():
    b, labels = np.array([200, 3], np.uint8), np.array([1, -1], np.int8)
    assert_allclose(functions.squared_distance(b)(np.array([0, 5], np.uint8)), 20_002)
    assert_allclose(functions.l1().shift(b).prox([True, False], 1), [2, 1])
    assert_allclose(functions.l1().tilt(b).grad(np.array([True, True])), [201, 4])
    assert_allclose(functions.logistic(np.eye(2, dtype=bool), labels).grad([0, 0]), [-0.5, 0.5])
    assert_allclose(sets.box(np.array([False, True]), b).project([-1, 9]), [0, 3])


def test_python_numbers_are_starts():
    for x0 in (0, 0.0, False, np.int8(0), fractions.Fraction(0)):
        x = jax.eval_shape(lambda x0=x0: fom.prox_gradient(jnp.square, None, x0)).x
        assert (x.shape, x.dtype) == ((), np.float64)


def test_an_objective_of_columns_may_be_one_by_one():
    c = X[:, None]
    f = fom.Function(lambda x: 0.5 * x.T @ x - c.T @ x)
    assert_allclose((2 * f + functions.zero()).grad(0 * c), -2 * c, strict=True)
    solution = fom.fista(f, None, np.zeros((3, 1)))
    assert_allclose(solution.x, c, atol=1e-7)
    assert_allclose(solution.value, -X @ X / 2, strict=True)


def test_a_prox_may_return_a_numpy_constant():
    g = fom.Function(lambda x: 0, prox=lambda x, alpha: np.array([1, 2]))
    assert_allclose(fom.prox_gradient(jnp.sum, g, [0, 0]).x, [1.0, 2.0], strict=True)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize(
    ("data", "start"), [("float32", "float32"), ("float64", "float32"), ("complex128", "float64")]
)
def test_a_linear_callable_is_accepted_in_any_precision(data, start, scale):
    A = (scale * planted().M).astype(data)
    linear = fom.LinearMap(lambda x: A @ x, lambda y: A.conj().T @ y)
    f = functions.least_squares(linear, np.ones(12, data))
    run = lambda: fom.prox_subgradient(f, None, np.zeros(6, start))
    assert jax.eval_shape(run).x.dtype == np.finfo(data).dtype


@each(
    lambda row: (
        row.shape == (5,) and row.parameters and row.has_prox and "groups" not in row.options
    )
)
def test_catalogue_entries_take_columns_of_any_form(row):
    def results(form):
        x = form(row.generic(3)[-1])
        forms = {1: form, 2: pd.DataFrame, 0: np.asarray}
        f = row.entry({name: forms[np.ndim(v)](v) for name, v in row.values().items()})
        return jax.eval_shape(lambda: (f.prox(x, 1), f(x))), jax.tree.leaves(f)

    _, flat = results(pd.Series)
    (prox, value), columns = results(lambda v: np.asmatrix(v).T)
    assert (prox.shape, value.shape) == ((5, 1), ())
    for p, q in zip(flat, columns, strict=True):
        assert_allclose(np.ravel(p), np.ravel(q), atol=1e-14)


def test_a_tolerance_beyond_float32_explains_float64():
    A, b, lam, _ = planted()
    with jax.enable_x64(False):
        for tol in (1e-12, 1e-60):
            with pytest.warns(fom.ConvergenceWarning, match="jax_enable_x64"):
                lasso("fista", A, b, lam, np.zeros(6), tol=tol)
