"""An oracle gives the same results from padded matrices, in whatever way it uses them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions
from fomjax._engine.cpu.padding import with_padded_matrices
from fomjax._tracing.capture import Oracle

random = np.random.default_rng(0)
A, X = random.normal(size=(35, 35)), random.normal(size=35)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("use", "is_padded"),
    [
        (lambda M, x: M @ x, True),
        (lambda M, x: x @ M, True),
        (lambda M, x: M.T @ (M @ x), True),
        (lambda M, x: jnp.einsum("j,ij->i", x, M), True),
        (lambda M, x: M @ x + M.sum(1), False),
        (lambda M, x: M @ (x[:, None] * x[None, :]), False),
        (lambda M, x: M @ (1j * x), False),
        (lambda M, x: M, False),
    ],
)
def test_every_use_of_a_matrix(use, is_padded, dtype):
    M, x = jnp.asarray(A, dtype), jnp.asarray(X, dtype)
    oracle = with_padded_matrices(Oracle(lambda x: use(M, x), x))
    assert (M.shape not in map(np.shape, jax.tree.leaves(oracle))) == is_padded
    np.testing.assert_allclose(oracle(x), use(A, X), atol=1e3 * np.finfo(dtype).eps)


def test_a_batch_of_ragged_least_squares():
    stack = random.normal(size=(3, 90, 35))
    solve = lambda M: fom.fista(functions.least_squares(M, M @ X), None, np.zeros(35)).x
    np.testing.assert_allclose(jax.vmap(solve)(stack), np.tile(X, (3, 1)), atol=1e-6)
