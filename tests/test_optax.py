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


def test_mistakes():
    with pytest.raises(TypeError, match="g has no prox"):
        fom.optax.proximal(jnp.sum, 0.1)
    with pytest.raises(ValueError, match="learning_rate"):
        fom.optax.proximal(functions.l1(), -0.1)
    optimiser = fom.optax.proximal(functions.l1(), 0.1)
    with pytest.raises(ValueError, match="needs params"):
        optimiser.update(1.0, optimiser.init(1.0))
