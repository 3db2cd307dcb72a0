"""Factorisations by both routes, against NumPy and finite differences."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import fomjax as fom
from fomjax import functions, sets
from fomjax._base import lapack

RANDOM = np.random.default_rng(0)
M = RANDOM.normal(size=(2, 3, 4, 4)) + 1j * RANDOM.normal(size=(2, 3, 4, 4))
P, B = M @ M.conj().mT + np.eye(4), M[..., 0]
L = np.linalg.cholesky(P)


@pytest.fixture(params=[True, False], ids=["in turn", "as a batch"])
def in_turn(request, monkeypatch):
    if request.param != lapack.MAY_DEADLOCK:
        monkeypatch.setattr(lapack, "MAY_DEADLOCK", request.param)
        request.addfinalizer(jax.clear_caches)
        jax.clear_caches()
    return request.param


def test_nested_batches_and_derivatives(in_turn):
    assert_allclose(jax.vmap(jax.vmap(lapack.cholesky))(P), L, atol=1e-12)
    solve = lambda L, b: lapack.solve_lower(L, b, transposed=True)
    table = np.linalg.solve(L[:, :1].mT, B[:1, :, :, None])[..., 0]
    by_rows = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(L[:, 0], B[0])
    by_columns = jax.vmap(jax.vmap(solve, (0, None)), (None, 0), 1)(L[:, 0], B[0])
    assert_allclose(by_rows, table, atol=1e-12)
    assert_allclose(by_columns, table, atol=1e-12)

    both = lambda M, b: solve(lapack.cholesky(M @ M.conj().T + jnp.eye(4)), b)
    check_grads(jax.jit(jax.vmap(both)), (M[0], B[0]), order=2)


def test_a_cpu_gets_no_batch_of_calls_where_that_may_deadlock(in_turn):
    def loss(P, A):
        terms = [functions.quadratic(P, A[0]), sets.affine_set(A, jnp.ones(2))]
        x = fom.minimize(terms, jnp.zeros(4), max_iter=20).x
        return jnp.sum(x**2) + fom.prox_nuclear(P, 1.0).sum() + functions.neg_log_det()(P)

    program = jax.jit(jax.vmap(jax.grad(loss, (0, 1)))).lower(P[0].real, M[0, :, :2].real)
    shapes = re.findall(r"custom_call @lapack.*: \(tensor<((?:\d+x)+)", program.as_text())
    assert len(shapes) > 5
    assert all(shape.count("x") == 2 for shape in shapes) == in_turn
