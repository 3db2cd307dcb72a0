"""The banded solve against NumPy, and trend filters that need it against their formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from jax.tree_util import Partial

from benchmarks.derivative_cost import SECOND, Denoising
from fomjax._base.tree import Vector
from fomjax._engine.autodiff import banded

SIZE = banded.SHORTEST


def solve(matrix, b, wanted):
    pair, flat = lambda v: Vector((v[:SIZE], v[SIZE:])), lambda u: jnp.concatenate(u.tree)
    u, found = banded.solve(Partial(lambda A, u: pair(A @ flat(u)), matrix), pair(b), wanted)
    return flat(u), found


@pytest.mark.parametrize("sharded", [False, True])
def test_it_solves_regular_band_matrices_and_declines_the_rest(sharded):
    random, D = np.random.default_rng(0), np.diff(np.eye(SIZE), 3, axis=0)
    saddle = lambda H, D: np.block([[H, D.T], [-D, np.zeros((len(D), len(D)))]])
    knots = np.diag(np.r_[np.zeros(SIZE), np.arange(len(D)) % 40 == 0])
    regular = saddle(np.eye(SIZE), D) + knots
    matrices = {
        "third differences": regular,
        "zero pivots": saddle(np.diag(np.arange(SIZE) % 2.0), D) + knots,
        "unsymmetric": regular * random.uniform(0.5, 2, regular.shape),
        "unwanted": regular,
        "circular": regular + np.eye(len(regular), k=SIZE - 1),
        "singular": saddle(np.eye(SIZE), D[np.arange(len(D)) // 2 * 2]),
    }
    stack, wanted = np.stack([*matrices.values()]), np.array([k != "unwanted" for k in matrices])
    b, batched = random.normal(size=stack.shape[:2]), jax.vmap(solve)
    if sharded:
        mesh = jax.sharding.Mesh(jax.devices()[:1], ("batch",))
        split = PartitionSpec("batch")
        batched = jax.shard_map(batched, mesh=mesh, in_specs=split, out_specs=split)
    answers, found = jax.jit(batched)(stack, b, wanted)
    assert found.tolist() == [True] * 3 + [False] * 3
    for matrix, rhs, answer in zip(stack[:3], b, answers, strict=False):
        expected = np.linalg.solve(matrix, rhs)
        assert np.linalg.norm(answer - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["fdpg", "adlpmm", "sfista"])
def test_a_loss_of_a_trend_filter_that_the_solver_cannot_finish(name):
    t, lams = np.linspace(0, 1, 2000), np.array([0.1, 3.0, 30.0, 300.0])
    clean = 4 * np.abs(t - 0.5)
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=t.size)
    at = lambda lam: Denoising(lam, noisy, clean, SECOND)

    gradient = jax.grad(lambda lam: at(lam).loss(name, lam), has_aux=True)
    slopes, (iterations, duals) = jax.device_get(jax.jit(jax.vmap(gradient))(lams))
    assert iterations[-1] == 10_000
    # The reference takes the dual as a guess at the knots, and checks that they are optimal.
    expected = [at(lam).slope(dual) for lam, dual in zip(lams, duals, strict=True)]
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)
