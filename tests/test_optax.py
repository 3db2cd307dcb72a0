import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fomjax as fom
from fomjax import functions, sets
from tests.solvers import models


def train(optimiser, loss, params, steps):
    def step(carry, _):
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimiser.init(params)), length=steps)[0][0]


@pytest.mark.parametrize("rate", [0.02, optax.linear_schedule(0.03, 0.01, 500)])
def test_after_sgd_it_minimises_the_sum(rate):
    M, b, lam, expected = models.planted()
    optimiser = optax.chain(optax.sgd(rate), fom.optax.proximal(lam * functions.l1(), rate))
    x = train(optimiser, functions.least_squares(M, b), jnp.zeros(6), 2000)
    np.testing.assert_allclose(x, expected, atol=1e-8)
    np.testing.assert_array_equal(x == 0, expected == 0)


def test_after_adam_sets_hold_and_float32_stays():
    g = functions.separable({"w": sets.simplex(), "bias": None})
    optimiser = optax.chain(optax.adam(0.05), fom.optax.proximal(g, np.float64(0.05)))
    loss = lambda p: jnp.sum((p["w"] - jnp.array([3.0, -1.0], "f")) ** 2) + (p["bias"] - 2) ** 2
    params = train(optimiser, loss, {"w": jnp.zeros(2, "f"), "bias": jnp.float32(0)}, 400)
    assert params["w"].dtype == np.float32
    np.testing.assert_allclose([*params["w"], params["bias"]], [1, 0, 2], atol=1e-4)


def stepped(g, params, updates, rate=1.0):
    optimiser = fom.optax.proximal(g, rate)

    @jax.jit
    def step(params, updates):
        updates, _ = optimiser.update(updates, optimiser.init(params), params)
        return optax.apply_updates(params, updates)

    return jax.device_get(step(params, updates))


def test_a_schedule_that_rounding_takes_below_zero():
    schedule = lambda count: optax.linear_schedule(0.1, 0, 10)(count) - 1.5e-9
    rates = np.maximum([schedule(count) for count in range(12)], 0)
    injected = optax.inject_hyperparams(fom.optax.proximal, static_args="g")
    for proximal in (fom.optax.proximal, injected):
        optimiser = optax.chain(optax.sgd(schedule), proximal(functions.l1(), schedule))
        x = train(optimiser, jnp.sum, jnp.array([5.0], "f"), 12)
        np.testing.assert_allclose(x, 5 - 2 * rates.sum(), rtol=1e-6)
    assert np.isnan(stepped(functions.l1(), 1.0, 0.0, lambda count: count - 0.01))


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_parameters_land_inside_a_box(dtype):
    generator = np.random.default_rng(0)
    draw = lambda: generator.normal(size=2000) * 10.0 ** generator.integers(-8, 3, 2000)
    lower, params, updates = draw(), draw().astype(dtype), draw().astype(dtype)
    lower[:2], params[:2], updates[:2] = 1e-8, (1, 0.5), -2
    moved = (params + updates).astype(float)
    # Wide enough to hold some sum of a parameter and an update.
    rounding = lambda end: 4 * float(jnp.finfo(dtype).eps) * (abs(end) + abs(params.astype(float)))
    upper = lower + rounding(lower) + np.abs(draw())
    x = stepped(sets.box(lower, upper), params, updates).astype(float)
    assert np.all((lower <= x) & (x <= upper))
    assert np.all(np.abs(x - np.clip(moved, lower, upper)) <= rounding(x))


def test_other_domains_hold_too():
    params, updates = np.float32([0.5, 0.25, 0.25]), np.float32([9, -0.125, -9])
    assert np.all(stepped(sets.simplex(lower=1e-9), params, updates) >= 1e-9)
    assert np.all(stepped(functions.neg_sum_log(), params, updates, 1e-9) > 0)
    shrink = fom.Function(jnp.sum, prox=lambda x, alpha: jnp.maximum(x - alpha, 1e-9))
    assert np.all(stepped(shrink, params, updates) >= np.float32(1e-9))


def test_a_step_has_the_derivative_of_the_prox():
    optimiser = fom.optax.proximal(sets.box(0, 1), 1.0)
    step = lambda u: optimiser.update(u, optimiser.init(u), jnp.full(2, 0.5))[0].sum()
    np.testing.assert_array_equal(jax.jit(jax.grad(step))(jnp.array([0.25, 3.0])), [1, 0])


@pytest.mark.parametrize(
    "g", [sets.point(1.0), functions.separable({"w": sets.simplex(), "b": sets.simplex()})]
)
def test_masks_and_unused_groups(g):
    params, proximal = {"w": jnp.array([3.0]), "b": jnp.array([5.0])}, fom.optax.proximal(g, 1.0)
    groups = {"used": optax.identity(), "unused": proximal}
    for optimiser, expected in [
        (optax.masked(proximal, {"w": False, "b": False}), [5, 3]),
        (optax.masked(proximal, {"w": True, "b": False}), [5, 1]),
        (optax.multi_transform(groups, {"w": "used", "b": "used"}), [5, 3]),
    ]:
        result = train(optimiser, lambda p: 0.0, params, 1)
        np.testing.assert_array_equal(np.hstack(jax.tree.leaves(result)), expected)


def test_empty_leaves_lists_of_numbers_and_counters():
    params = {"w": [3.0, -0.5], "none": [], "empty": np.zeros(0), "count": np.int32(7)}
    result = stepped(functions.l1(), params, jax.tree.map(np.zeros_like, params) | {"count": -1.0})
    assert jax.tree.structure(result) == jax.tree.structure(params)
    assert (result["w"], result["count"]) == ([2, 0], 7)
    assert stepped(sets.simplex(), [], []) == []


def test_mistakes():
    with pytest.raises(TypeError, match="g has no prox"):
        fom.optax.proximal(jnp.sum, 0.1)
    with pytest.raises(ValueError, match="learning_rate"):
        fom.optax.proximal(functions.l1(), -0.1)
    optimiser = fom.optax.proximal(functions.l1(), 0.1)
    with pytest.raises(ValueError, match="needs params"):
        optimiser.update(1.0, optimiser.init(1.0))
