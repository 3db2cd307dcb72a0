"""Every operator and its derivatives on accelerators and under `shard_map`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from tests.operators.table import each, quick


def with_derivatives(row):
    """The prox, its value and the derivatives of both, in reverse, in every input."""

    def loss(x, values, alpha):
        f = row.entry(values)
        p = row.prox(f, x, alpha)
        return jnp.sum(p * p) + f(p)

    return jax.value_and_grad(loss, (0, 1, 2))


@each()
def test_lowers_for_cuda_and_tpu_in_float32(row):
    arguments = jax.tree.map(np.float32, (row.generic(1)[0], row.values(), 0.9))
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(with_derivatives(row)), platforms=["cuda", "tpu"])
        text = exported(*arguments).mlir_module()
    assert "f64" not in text and "callback" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST" in product for product in products)
    assert products or not (row.is_spectral or "A" in row.parameters)


def sharded(row, x_is_split):
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    split, shared = PartitionSpec("batch"), PartitionSpec()
    axes = (0, None, None) if x_is_split else (None, 0, 0)
    loss = lambda *arguments: with_derivatives(row)(*arguments)
    # The derivative in a shared input is summed over devices, so only the others can be compared.
    keep = lambda result: (result[0], [g for g, a in zip(result[1], axes, strict=True) if a == 0])
    batched = jax.vmap(lambda *arguments: keep(loss(*arguments)), axes)
    specs = tuple(split if axis == 0 else shared for axis in axes)
    arguments = [
        v if axis is None else jax.tree.map(lambda leaf: np.array([leaf, leaf], float), v)
        for v, axis in zip((row.generic(8)[-2], row.values(), 0.9), axes, strict=True)
    ]
    return batched, jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=split), arguments


@each()
@pytest.mark.parametrize("x_is_split", [True, False])
def test_passes_the_checks_of_shard_map(row, x_is_split):
    _, run, arguments = sharded(row, x_is_split)
    assert jax.eval_shape(run, *arguments)[0].shape == (2,)


@each(lambda row: row.operator in ("prox_norm2_linear", "proj_hyperplane_box", "prox_nuclear"))
def test_sharding_leaves_results_unchanged(row):
    plain, run, arguments = sharded(row, x_is_split=False)
    results = quick(plain)(*arguments), quick(run)(*arguments)
    jax.tree.map(lambda u, v: np.testing.assert_allclose(u, v, atol=1e-13), *results)
