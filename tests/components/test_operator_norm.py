"""The norm estimate is a bound, and a close one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fomjax._base.tree import Vector
from fomjax._components.operator_norm import estimate_norm
from fomjax._oracles.linear import Linear


def estimate(A, like):
    A = Linear(A, "A", Vector(like))
    return estimate_norm(A.forward, A.adjoint, Vector(like))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_matrices_of_every_rank_and_scale(dtype):
    random = np.random.default_rng(0)
    draw = lambda *shape: (
        random.normal(size=shape) + (dtype != np.float32) * 1j * random.random(shape)
    )
    matrices = [s * draw(30, r) @ draw(r, 20) for r in (1, 2, 20, 200) for s in (1e-20, 1, 1e20)]
    matrices = np.array([*matrices, np.eye(30, 20), np.zeros((30, 20))])
    matrices = matrices.real if dtype == np.float32 else matrices
    found = jax.jit(jax.vmap(lambda A: estimate(A, jnp.zeros(20, dtype))))(matrices.astype(dtype))
    ratios = found[:-1] / np.linalg.norm(matrices[:-1], 2, axis=(1, 2))
    assert np.all((ratios >= 1) & (ratios <= 1.06)) and 0 < found[-1] < 1e-9


@pytest.mark.parametrize(
    ("A", "norm"),
    [
        (jnp.diff, 2.0),
        (lambda x: x[::2] + x[1::2], 2**0.5),
        (lambda x: x.at[12_345].multiply(1.1), 1.1),
    ],
    ids=["differences", "sums", "one entry that stands out"],
)
def test_structured_maps(A, norm):
    assert norm <= jax.jit(lambda x: estimate(A, x))(jnp.zeros(50_000)) <= 1.06 * norm
