"""Entries keep the values that they were built with, and checks allow for rounded data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import fomjax as fom
from fomjax import functions, sets
from fomjax._base.tree import Vector
from fomjax._oracles.linear import Linear
from fomjax._tracing.affine import is_affine
from fomjax._tracing.capture import Oracle, pack


def aligned(values, dtype=float):
    """An array whose memory JAX would share rather than copy."""
    values = np.asarray(values, dtype)
    memory = np.empty(values.nbytes + 64, np.uint8)
    array = memory[-memory.ctypes.data % 64 :][: values.nbytes].view(dtype).reshape(values.shape)
    array[...] = values
    return array


def through_single(array):
    return np.asarray(array, np.float32).astype(float)


def test_one_buffer_refilled_for_three_problems():
    buffer, terms = aligned(np.zeros(4)), []
    for value in (1, 2, 3):
        buffer[:] = value
        terms.append(functions.squared_distance(buffer))
    assert_allclose([fom.fista(f, None, np.zeros(4)).x[0] for f in terms], [1, 2, 3])


BUILDERS = {
    "l1": lambda v, A: functions.l1({"w": v}),
    "number": lambda v, A: v[:1].reshape(()) * functions.huber(v[:1].reshape(())),
    "shift and tilt": lambda v, A: functions.l1().shift(v).tilt(v),
    "least_squares": lambda v, A: functions.least_squares(A, v),
    "quadratic": lambda v, A: functions.quadratic(A, v),
    "norm2_linear": lambda v, A: functions.norm2_linear(A),
    "box": lambda v, A: sets.box(v, A),
    "section": lambda v, A: sets.halfspace_box(v, 1.0, upper=v),
    "pandas": lambda v, A: functions.least_squares(
        pd.DataFrame(A, copy=False), pd.Series(v, copy=False)
    ),
    "rows": lambda v, A: fom.LinearMap([v, v]),
    "partial": lambda v, A: fom.LinearMap(jax.tree_util.Partial(jnp.matmul, A)),
    "projection": lambda v, A: sets.from_projection(jax.tree_util.Partial(jnp.minimum, v)),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_an_entry_outlives_the_arrays_that_it_was_built_from(name):
    v, A = aligned([1, 2]), aligned([[2, 3], [3, 7]])
    expected = jax.tree.leaves(BUILDERS[name](v.copy(), A.copy()))
    entry = BUILDERS[name](v, A)
    v[:], A[:] = -5, -5
    for leaf, wanted in zip(jax.tree.leaves(entry), expected, strict=True):
        assert_array_equal(leaf, wanted)


def test_a_sparse_matrix_keeps_its_values_and_its_pattern():
    parts = aligned([2, 3]), aligned([0, 1], np.int32), aligned([1, 0], np.int32)
    matrix = scipy.sparse.coo_array((parts[0], parts[1:]), (2, 2))
    assert np.shares_memory(matrix.data, parts[0]) and np.shares_memory(matrix.col, parts[2])
    A = fom.LinearMap(matrix)
    for part in parts:
        part[:] = 0
    assert_array_equal(A([1.0, 10.0]), [20, 3])


def test_a_jax_array_is_not_copied_and_oracles_share_one_matrix():
    A = jnp.ones((3, 2))
    assert any(leaf is A for leaf in jax.tree.leaves(functions.least_squares(A, 0.0)))
    for matrix in (A, np.ones((3, 2))):
        assert len(pack(Linear(matrix, "A", Vector(jnp.zeros(2))))[1]) == 1


V = np.array([1, 1 / 3, 1 / 7])
ROUNDINGS = {
    "float32": through_single,
    "six digits": np.vectorize(lambda v: float(f"{v:g}")),
    "float16": lambda A: A.astype(np.float16),
}


def test_a_rounded_matrix_of_rank_one_on_the_simplex():
    A = through_single(np.outer(V, V))
    assert np.linalg.eigvalsh(A)[0] < -1e-10
    solution = fom.fista(functions.quadratic(A, 0), sets.simplex(), np.ones(3) / 3)
    assert_allclose(solution.x, [0, 0, 1], atol=1e-8)


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_singular_covariance_is_made_semidefinite(rounding):
    samples = np.random.default_rng(0).normal(size=(5, 40)) * np.geomspace(0.1, 10, 40)
    A = ROUNDINGS[rounding](np.cov(samples.T))
    values, vectors = np.linalg.eigh(A.astype(float))
    assert values[0] < -1e-9 * values[-1]
    slope = functions.quadratic(A, 0).grad(vectors[:, 0])
    assert np.abs(slope).max() < 0.01 * -values[0]


@pytest.mark.parametrize(
    ("A", "least"),
    [
        ([[1, 2], [2, 1]], "-1,"),
        ([[1, 1.001], [1.001, 1]], "-0.001,"),
        ([[1e8, 0], [0, -1]], "-1,"),
    ],
)
def test_an_indefinite_matrix_is_refused_with_its_least_eigenvalue(A, least):
    build = lambda: functions.quadratic(np.array(A, float), 0)
    for run in (build, jax.jit(build).trace):
        with pytest.raises(ValueError, match=f"^A must be .* least eigenvalue .* is {least}"):
            run()


def test_a_matrix_that_is_symmetric_but_for_float32():
    X = through_single([[2, 1], [1 + 2e-7, 2]])
    assert_allclose(fom.toolbox.proj_psd(X), X, atol=1e-6)


def test_an_adjoint_from_a_rounded_copy_of_the_matrix():
    A = np.random.default_rng(0).normal(size=(3, 3))
    pair = fom.LinearMap(lambda x: A @ x, lambda y: y @ through_single(A))
    assert_allclose(Linear(pair, "A", Vector(jnp.zeros(3))).adjoint(Vector(V)).tree, V @ A, 1e-6)


@pytest.mark.parametrize(
    ("dtype", "function", "affine"),
    [
        ("float32", lambda x: x.astype("bfloat16").astype("float32"), False),
        ("float64", lambda x: x.astype("float32").astype("float64"), False),
        ("complex128", lambda x: x.astype("complex64"), False),
        ("float32", lambda x: jnp.dot(np.eye(3, dtype="f"), x, precision="BF16_BF16_F32"), False),
        ("float32", lambda x: (V * x).astype("float32"), True),
        ("float64", lambda x: x * jnp.asarray(V).astype("bfloat16"), True),
        ("complex128", jnp.real, True),
    ],
)
def test_a_narrowing_cast_is_not_affine(dtype, function, affine):
    assert is_affine(Oracle(function, jnp.zeros(3, dtype)).program, slice(None)) == affine
