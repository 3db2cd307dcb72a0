"""A matrix is found in a bare callable only if the function depends on x through it alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fomjax._base.tree import Vector
from fomjax._oracles import smooth

random = np.random.default_rng(0)
A, C, X = (jnp.array(random.normal(size=shape)) for shape in ((4, 4), (4, 4), 4))
loss = lambda z: jnp.sum(jnp.cosh(z / 2))

CASES = {
    "h(Ax)": (lambda x: 3 * loss(A @ x - 1), True),
    "Ax twice": (lambda x: loss(A @ x) * loss(-(A @ x)), None),
    "A again inside h": (lambda x: loss(A @ jnp.tanh(A @ x)), True),
    "x by itself too": (lambda x: loss(A @ x) + x @ x, False),
    "two matrices": (lambda x: loss(A @ x) + loss(C @ x), False),
    "x first transformed": (lambda x: loss(A @ (2 * x)), False),
    "xA": (lambda x: loss(x @ A), False),
    "a matrix made from x": (lambda x: loss(jnp.outer(x, x) @ x), False),
}


@pytest.mark.parametrize("name", CASES)
def test_the_value_and_gradient_are_the_function_s(name):
    f, is_found = CASES[name]
    term = smooth.smooth_term(f, "f", Vector(X))
    assert is_found in (None, isinstance(term, smooth.Composite))
    point = term.at(Vector(X))
    np.testing.assert_allclose(term.value(point), f(X), rtol=1e-12)
    np.testing.assert_allclose(term.gradient(point)[0].tree, jax.grad(f)(X), rtol=1e-12)
