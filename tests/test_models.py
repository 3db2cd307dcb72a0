"""Flax and Equinox models as variables, and the leaves that are never optimised."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import fomjax as fom
from fomjax import functions, sets
from tests.solvers.models import ALL, lasso, planted, solve

L1, KEY = functions.l1(), jax.random.key(0)
KERNEL, BIAS = np.array([[3.0, -0.5], [0.25, -2.0]]), np.array([4.0, 0.5])
SHRUNK_KERNEL, SHRUNK_BIAS = [[2, 0], [0, -1]], [3, 0]


class FlaxLayer(nnx.Module):
    def __init__(self):
        self.kernel, self.bias = nnx.Param(jnp.array(KERNEL)), nnx.Param(jnp.array(BIAS))
        self.key, self.calls = nnx.Variable(KEY), nnx.Variable(jnp.array(7))

    def __call__(self, x):
        return x @ self.kernel + self.bias


@pytest.fixture(scope="module")
def network():
    """An activation, a float and a Boolean among the leaves."""
    mlp = eqx.nn.MLP(2, 2, 2, 0, key=KEY)
    mlp = eqx.tree_at(lambda m: (m.layers[0].weight, m.layers[0].bias), mlp, (KERNEL, BIAS))
    rest = eqx.nn.Lambda(jnp.negative), eqx.nn.Dropout(0.25, inference=True), eqx.nn.Identity()
    return eqx.nn.Sequential([mlp, *rest])


def floats(model):
    return jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))


def assert_same_but_for_floats(model, start):
    assert jax.tree.structure(model) == jax.tree.structure(start)
    for new, old in zip(jax.tree.leaves(model), jax.tree.leaves(start), strict=True):
        assert new is old or eqx.is_inexact_array(old)


def misfit(kernel, bias):
    return jnp.sum((kernel - KERNEL) ** 2) / 2 + jnp.sum((bias - BIAS) ** 2) / 2


def test_a_flax_state_is_solved_for():
    graph, state = nnx.split(FlaxLayer())

    def f(state):
        layer = nnx.merge(graph, state)
        bias = layer(jnp.zeros(2))
        return misfit(jax.vmap(layer)(jnp.eye(2)) - bias[None], bias) * layer.calls[...] / 7

    x = fom.fista(f, L1, state).x
    assert_same_but_for_floats(x, state)
    assert_allclose(x["kernel"][...], SHRUNK_KERNEL, atol=1e-7)
    assert_allclose(x["bias"][...], SHRUNK_BIAS, atol=1e-7)


def test_an_equinox_model_is_solved_for_with_a_pattern_of_its_own_type(network):
    def f(model):
        bias = -model(jnp.zeros(2))
        return misfit((-jax.vmap(model)(jnp.eye(2)) - bias[None]).T, bias)

    mark = lambda leaf: (L1 if leaf.ndim == 2 else None) if eqx.is_array(leaf) else leaf
    x = fom.fista(f, functions.separable(jax.tree.map(mark, network)), network).x
    assert_same_but_for_floats(x, network)
    assert_allclose(np.vstack(floats(x)), [*SHRUNK_KERNEL, BIAS], atol=1e-7)


def test_functions_take_whole_models(network):
    own = fom.Function(lambda m: m(jnp.zeros(2))[0], prox=lambda m, a: L1.prox(m, a))
    everywhere = functions.separable(jax.tree.map(lambda _: L1, network))
    for g in (L1, own, everywhere, functions.l1(jax.tree.map(lambda _: 1.0, network))):
        x = g.prox(network, 1.0)
        assert_same_but_for_floats(x, network)
        assert_array_equal(np.vstack(floats(x)), [*SHRUNK_KERNEL, SHRUNK_BIAS])
    assert (L1(network), own(network)) == (10.25, -4)
    assert jax.tree.structure(L1.grad(network)) == jax.tree.structure(
        eqx.filter(network, eqx.is_array)
    )
    for anchor in (network, eqx.filter(network, eqx.is_array)):
        assert functions.squared_distance(anchor)(x) == (3 + 1 / 4 + 1 / 16 + 1 / 4) / 2
    assert sets.from_projection(lambda m: m).contains(network)


def test_a_flax_variable_stands_for_its_array():
    variable, x = nnx.Param(jnp.array(KERNEL)), np.array([1.0, 2.0])
    f = functions.least_squares(variable, nnx.Param(BIAS))
    assert_allclose(f.grad(x), (KERNEL @ x - BIAS) @ KERNEL)
    slope = jax.grad(lambda A: fom.LinearMap(A)(x).sum())(variable)
    assert_allclose(slope[...], [x, x])
    assert functions.squared_distance({"w": variable})({"w": KERNEL}) == 0
    rows = functions.separable({"w": sets.affine_set(np.eye(2), 0)})
    assert type(jax.eval_shape(rows.project, {"w": variable})["w"]) is nnx.Param


def test_proximal_trains_both_kinds_of_model(network):
    transformation = fom.optax.proximal(L1, 1.0)
    layer = FlaxLayer()
    optimiser = nnx.Optimizer(layer, transformation, wrt=nnx.Param)
    optimiser.update(layer, jax.tree.map(jnp.zeros_like, nnx.state(layer, nnx.Param)))
    assert_array_equal(layer.kernel[...], SHRUNK_KERNEL)

    state = nnx.state(FlaxLayer(), nnx.Param)
    updates, _ = transformation.update(state, transformation.init(state), state)
    assert_array_equal(optax.apply_updates(state, updates)["bias"][...], [7, 0])

    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(network, eqx.is_array))
    for params in (network, eqx.filter(network, eqx.is_array)):
        updates, _ = transformation.update(zeros, transformation.init(zeros), params)
        x = eqx.apply_updates(network, updates)
        assert_same_but_for_floats(x, network)
        assert_array_equal(np.vstack(floats(x)), [*SHRUNK_KERNEL, SHRUNK_BIAS])


@pytest.mark.parametrize("name", [name for name in ALL if name != "prox_gradient"])  # as fista
def test_counters_keys_and_functions_stay_in_a_batch(name):
    target = lambda p: p["count"] + p["act"](jax.random.uniform(p["key"]))
    f = fom.Function(
        lambda p: (p["w"] - target(p)) ** 2 / 2,
        prox=lambda p, a: p | {"w": (p["w"] + a * target(p)) / (1 + a)},
    )

    def run(count, key):
        x0 = {"w": jnp.zeros(()), "count": count, "key": key, "act": jnp.exp, "none": []}
        x = solve(name, f, None, L1, x0, radius=20.0).x
        assert_same_but_for_floats(x, x0)
        return x["w"]

    counts, keys = jnp.arange(9), jax.random.split(KEY, 9)
    expected = counts + jnp.exp(jax.vmap(jax.random.uniform)(keys)) - 1
    assert_allclose(jax.jit(jax.vmap(run))(counts, keys), expected, atol=1e-4)


def test_one_of_many_keys_and_a_derivative():
    keys = jax.random.split(KEY, 9)
    f = lambda t: lambda x: (x - t * jax.random.uniform(keys[0])) ** 2
    slope = jax.jit(jax.grad(lambda t: fom.fista(f(t), None, 0.0).x))(1.0)
    assert_allclose(slope, jax.random.uniform(keys[0]), rtol=1e-7)


def test_a_map_sees_the_whole_point():
    x = {"w": jnp.array([1.0, 2.0]), "order": jnp.array([1, 0])}
    A = fom.LinearMap(lambda p: p["w"][p["order"]])
    slope = functions.least_squares(A, BIAS).grad(x)
    assert slope["order"] is None
    assert_allclose(slope["w"], [0.5, -2])


def test_a_batch_of_symbolic_size_is_exported():
    problem, (count,) = planted(), jax.export.symbolic_shape("count")
    path = jax.jit(jax.vmap(lambda lam: lasso("fista", problem.M, problem.b, lam).x))
    exported = jax.export.export(path)(jax.ShapeDtypeStruct((count,), float))
    assert_allclose(exported.call(np.full(3, problem.lam)), [problem.x] * 3, atol=1e-6)


@pytest.mark.parametrize("name", ALL)
def test_mistakes(name):
    with pytest.raises(TypeError, match=r"^x0\['n'\] is the int 7 .* 7.0 .* jnp.array\(7\)"):
        solve(name, L1, None, None, {"w": BIAS, "n": 7})
    with pytest.raises(TypeError, match=r"^x0\['w'\]\[1\] must be a number"):
        solve(name, L1, None, None, {"w": (BIAS, object())})
    ref = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match=r"uses a jax.Ref.* value = ref\[...\]"):
        solve(name, fom.Function(lambda x: x @ ref[...], prox=fom.prox_l1), None, None, BIAS)
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 2"), float)
    with pytest.raises(TypeError, match=r"symbolic shape .* export once for each size"):
        jax.eval_shape(lambda A: lasso(name, A, 0.0, 1.0), rows)
