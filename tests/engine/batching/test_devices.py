"""Several CPU devices: a sharded batch, and one problem whose rows are sharded."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import fomjax as fom
from fomjax import functions
from fomjax._base import kernel
from tests.solvers import models

pytestmark = pytest.mark.skipif(jax.device_count() < 2, reason="needs two devices")
PROBLEMS = models.stacked([models.planted(seed) for seed in range(6)])
COLLECTIVES = re.compile(r" (all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\(")


@pytest.fixture(autouse=True)
def true_device_count(monkeypatch):
    monkeypatch.setattr(kernel, "device_count", jax.device_count)


def mesh_of(kind):
    return jax.make_mesh((2,), ("d",), (kind,), devices=jax.devices()[:2])


@pytest.mark.parametrize(
    ("name", "lanes"), [(name, "auto") for name in models.ALL] + [("fista", 2)]
)
def test_a_sharded_batch_needs_no_communication(name, lanes):
    def solve(b, lam):
        return models.solve(
            name, models.parabola(b), None, lam * functions.l1(), jnp.zeros(2), lanes=lanes
        )

    b, lam = np.random.default_rng(0).normal(size=(6, 2)) * 3, np.linspace(0.1, 2, 6)
    mapped = jax.shard_map(
        jax.vmap(solve), mesh=mesh_of(AxisType.Auto), in_specs=P("d"), out_specs=P("d")
    )
    compiled = jax.jit(mapped).lower(b, lam).compile()
    assert not COLLECTIVES.search(compiled.as_text())
    expected = np.sign(b) * np.maximum(np.abs(b) - lam[:, None], 0)
    models.assert_solved(name, compiled(b, lam), expected)


@pytest.mark.parametrize("diff", ["implicit", "unroll"])
def test_derivatives_with_sharded_and_replicated_data(diff):
    def solve(M, b, lam):
        f = lambda x: 0.5 * jnp.sum((M @ x - b) ** 2)
        return fom.fista(f, lam * functions.l1(), jnp.zeros(6), diff=diff, max_iter=200).x

    total = lambda lam: fom.shard_vmap(solve, (0, 0, None))(*PROBLEMS[:2], lam).sum()
    expected = sum(models.planted(seed).slope.sum() for seed in range(6))
    np.testing.assert_allclose(jax.grad(total)(0.7), expected, rtol=1e-5)


@pytest.mark.parametrize("size", [0, 1, 5])
def test_shard_vmap_takes_any_size(size):
    solve = lambda data, lam: models.lasso("fista", data["M"], data["b"], lam)
    data = {"M": PROBLEMS.M[:size], "b": PROBLEMS.b[:size].T}
    batch = fom.shard_vmap(solve, ({"M": 0, "b": 1}, None))(data, 0.7)
    assert batch.x.shape == (size, 6)
    models.assert_solved("fista", batch, PROBLEMS.x[:size])


@pytest.mark.parametrize("length", [3, 2000])
def test_shard_vmap_keeps_the_order_of_small_and_large_instances(length):
    rows = np.arange(5.0 * length).reshape(5, length)
    np.testing.assert_array_equal(fom.shard_vmap(jnp.negative)(rows), -rows)


def test_shard_vmap_names_a_mistake():
    with pytest.raises(ValueError, match=r"in_axes.*\(2,\), \(3,\)"):
        fom.shard_vmap(jnp.add)(np.ones(2), np.ones(3))
    with pytest.raises(ValueError, match="each of the 2 arguments"):
        fom.shard_vmap(jnp.add, (0,))(np.ones(2), np.ones(2))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("name", ["fista", "adlpmm"])
def test_rows_stay_sharded_through_a_solve_and_its_derivative(name, kind):
    problem, mesh = models.planted(shape=(46, 6)), mesh_of(kind)
    M, b = (jax.device_put(v, NamedSharding(mesh, P("d"))) for v in problem[:2])
    total = lambda lam, M, b: models.lasso(name, M, b, lam).x @ np.arange(6.0)
    with jax.set_mesh(mesh):
        compiled = jax.jit(jax.value_and_grad(total, (0, 1))).lower(0.7, M, b).compile()
        value, (slope, _) = compiled(0.7, M, b)
    assert "all-reduce" in compiled.as_text()
    assert not re.search(r"\[(46,6|6,46)\]", compiled.as_text())
    np.testing.assert_allclose(
        [value, slope], np.array([problem.x, problem.slope]) @ np.arange(6), rtol=1e-5
    )


def test_rows_that_are_sharded_late_or_in_a_plain_call():
    problem, rows = models.planted(shape=(46, 6)), NamedSharding(mesh_of(AxisType.Auto), P("d"))
    solve = lambda M, b: models.lasso("fista", M, b, problem.lam)
    models.assert_solved("fista", jax.jit(solve, in_shardings=rows)(*problem[:2]), problem.x)
    models.assert_solved("fista", solve(*jax.device_put(problem[:2], rows)), problem.x)


@pytest.mark.parametrize("solver", [fom.fdpg, fom.adlpmm])
def test_a_callable_map_of_an_explicitly_sharded_variable(solver):
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        b = jax.device_put(np.array([[0.0, 1, 5], [5, 1, 0]]), P("d"))
        solution = solver(functions.squared_distance(b), functions.l1(), jnp.diff, b)
    np.testing.assert_allclose(solution.x, [[1, 1, 4], [4, 1, 1]], atol=1e-6)


def test_a_product_that_says_how_its_result_is_sharded():
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        M, x0 = jax.device_put((np.diag([1.0, 2]), np.zeros(2)), (P(None, "d"), P("d")))
        f = lambda x: jnp.sum(jnp.cosh(jnp.dot(M, x, out_sharding=P()) - 1))
        np.testing.assert_allclose(fom.fista(f, None, x0).x, [1, 0.5], atol=1e-6)


def test_rows_under_shard_map_with_a_sum_in_the_oracle():
    problem = models.planted(shape=(46, 6))

    def solve(M, b):
        f = lambda x: jax.lax.psum(0.5 * jnp.sum((M @ x - b) ** 2), "d")
        return fom.fista(f, problem.lam * functions.l1(), jnp.zeros(6))

    mapped = jax.shard_map(solve, mesh=mesh_of(AxisType.Auto), in_specs=P("d"), out_specs=P())
    models.assert_solved("fista", jax.jit(mapped)(*problem[:2]), problem.x)
