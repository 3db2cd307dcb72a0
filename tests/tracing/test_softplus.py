"""A logistic loss is found in a bare callable however it is written, and nothing else is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax._base.tree import Vector
from fomjax._oracles import smooth

random = np.random.default_rng(0)
A, X, Z = (jnp.array(random.normal(size=shape)) for shape in ((12, 3), 3, 3))
Y = jnp.array(random.choice([-1.0, 1.0], 12))
P = (1 + Y) / 2
softplus, log_sigmoid = jax.nn.softplus, jax.nn.log_sigmoid


@jax.custom_jvp
def logaddexp(a, b):
    return jnp.logaddexp(a, 2 * b)


logaddexp.defjvp(lambda ab, tangents: jax.jvp(logaddexp.fun, ab, tangents))
doubled_slope = jax.custom_jvp(lambda v: v)
doubled_slope.defjvp(lambda v, tangent: (v[0], 2 * tangent[0]))

FOUND = {
    "softplus": lambda x: jnp.sum(softplus(-Y * (A @ x))),
    "logaddexp": lambda x: jnp.mean(jnp.logaddexp(P, A @ x) - P * (A @ x)),
    "cross-entropy": lambda x: -P @ log_sigmoid(A @ x) - (1 - P) @ log_sigmoid(-A @ x),
    "log1p": lambda x: jnp.sum(jnp.log1p(jnp.exp(A[:, 1:] @ x[1:] + x[0]))) + x @ x,
    "log": lambda x: jnp.sum(jnp.log(1 + jnp.exp(A @ x))) + jnp.sum(x**2 + x * x),
}
OTHERS = {
    "nested": lambda x: jnp.sum(softplus(-softplus(A @ x))),
    "squared": lambda x: jnp.sum(softplus(A @ x) ** 2),
    "times x": lambda x: x[0] * jnp.sum(softplus(A @ x)),
    "two arguments": lambda x: jnp.sum(jnp.logaddexp(A @ x, x[0])),
    "not 1": lambda x: jnp.sum(jnp.log(2 + jnp.exp(A @ x))),
    "a namesake": lambda x: jnp.sum(logaddexp(0.0, A @ x)),
    "a custom rule": lambda x: jnp.sum(softplus(doubled_slope(A @ x))),
    "a stopped gradient": lambda x: jnp.sum(softplus(A @ x + jax.lax.stop_gradient(x[0]))),
}


def measure(f):
    """The term, and its value, gradient and curvature at X, beside those of f itself."""
    term = smooth.smooth_term(f, "f", Vector(X))

    @jax.jit
    def both_ways(x, z):
        y = term.at(Vector(x))
        gradient, known = term.gradient(y)
        secant = term.curvature(y, known, term.at(Vector(z))).secant
        expected = f(x), jax.grad(f)(x), (jax.grad(f)(z) - jax.grad(f)(x)) @ (z - x) / 2
        return jnp.hstack([term.value(y), gradient.tree, secant]), jnp.hstack(expected)

    return term, *both_ways(X, Z)


@pytest.mark.parametrize("name", FOUND)
def test_each_spelling_is_found(name):
    term, actual, expected = measure(FOUND[name])
    assert isinstance(term, smooth.Logistic)
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


@pytest.mark.parametrize("name", OTHERS)
def test_a_function_that_only_looks_alike_is_not(name):
    assert not isinstance(smooth.smooth_term(OTHERS[name], "f", Vector(X)), smooth.Logistic)


def test_a_concave_term_cannot_hide_a_rise():
    """The ramp is flat at both ends of this step, so its own secant is 0."""
    ramp = lambda x: softplus(x + 50) - softplus(x - 50)
    y, z = Vector(jnp.array(-100.0)), Vector(jnp.array(100.0))
    term = smooth.smooth_term(ramp, "f", y)
    start, end = term.at(y), term.at(z)
    assert 2 * term.curvature(start, term.gradient(start)[1], end).bregman >= ramp(z.tree) > 99


def test_the_gradient_moves_with_the_data_as_the_function_s_does():
    """Implicit derivatives rest on this. At 0, every margin is where softplus changes branch."""

    def loss(p, data):
        matrix, weights = data
        return weights @ softplus(-Y * (matrix @ p["w"] + p["b"])) + p["w"] @ p["w"]

    def of_term(p, data):
        term = smooth.smooth_term(lambda p: loss(p, data), "f", Vector(p))
        assert isinstance(term, smooth.Logistic)
        return term.gradient(term.at(Vector(p)))[0].tree

    at = {"w": 0 * X, "b": jnp.zeros(())}, (A, 1 + P)
    along = {"w": Z, "b": jnp.ones(())}, (A[::-1], A[:, 0])
    actual, expected = (
        np.hstack(jax.tree.leaves(jax.jit(lambda g=g: jax.jvp(g, at, along))()))
        for g in (of_term, jax.grad(loss))
    )
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


def test_a_loss_that_overflows_as_written_is_solved_from_a_far_start():
    written = lambda x: jnp.sum(jnp.log(1 + jnp.exp(-Y * (A @ x))))
    solution = fom.fista(written, None, 1e4 * X)
    assert solution.converged
    np.testing.assert_allclose(jax.grad(written)(solution.x), 0, atol=1e-5)
