"""`Function` and its calculus."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fomjax as fom
from fomjax import functions, sets

X = np.array([3.0, -1.0])
SQUARE = fom.Function(
    lambda x: jnp.sum(x**2), prox=lambda x, alpha: x / (1 + 2 * alpha), grad_conj=lambda y: y / 2
)


def test_a_supplied_gradient_is_used_and_a_missing_one_is_derived():
    assert_array_equal(SQUARE.grad(X), 2 * X)
    assert_array_equal(fom.Function(jnp.sum, grad=lambda x: 7 * x).grad(X), 7 * X)
    assert_array_equal(fom.Function(lambda x: 0).grad(X), [0, 0])
    assert_array_equal(fom.Function(jnp.cumsum).grad(X), [[1, 0], [1, 1]])
    assert fom.Function(lambda z: jnp.abs(z) ** 2).grad(3 + 4j) == pytest.approx(6 + 8j)


@pytest.mark.parametrize("c", [3, 3.0, np.float64(3), np.array(3), jnp.array(3.0)])
def test_scaling(c):
    for f in (c * SQUARE, SQUARE * c, SQUARE / (1 / c)):
        assert_allclose([f(X), *f.grad(X)], [30, *6 * X], rtol=1e-7)
        assert_allclose([f.prox(X, 0.5), f.grad_conj(X)], [X / 4, X / 6], rtol=1e-7)


def test_shift_and_tilt():
    b, c = np.array([1.0, 2.0]), np.array([4.0, -6.0])
    f = SQUARE.shift(b).tilt(c)
    assert f(X) == np.sum((X - b) ** 2) + c @ X
    assert_array_equal(f.grad(X), 2 * (X - b) + c)
    assert_allclose(f.grad_conj(2 * (X - b) + c), X)
    p = f.prox(X, 0.3)
    assert_allclose(X - p, 0.3 * (2 * (p - b) + c))


def test_a_single_number_shifts_and_tilts_every_entry():
    f = functions.l1().shift(1).tilt(2)
    assert f({"a": X, "b": 5}) == (2 + 2 + 4) + 2 * 7
    assert_array_equal(f.grad(X), [3, 1])


def test_sums_and_compositions_have_a_gradient_and_no_prox():
    A = np.array([[1.0, 2.0], [0.0, 1.0], [3.0, 1.0]])
    composed, added = SQUARE.compose(A), sum([SQUARE, functions.l1(), jnp.sum])
    assert composed(X) == np.sum((A @ X) ** 2) and added(X) == 10 + 4 + 2
    assert_array_equal(composed.grad(X), 2 * A.T @ A @ X)
    assert_array_equal(added.grad(X), 2 * X + np.sign(X) + 1)
    outer, inner = (2 * composed)._split()
    assert outer(inner(X)) == 2 * composed(X)
    for f in (composed, added):
        with pytest.raises(TypeError, match="has no prox"):
            f.prox(X, 1)


def test_a_function_is_a_pytree_of_its_parameters():
    f = 2.0 * functions.l1(np.array([1.0, 3.0])).shift(1.0)
    assert jax.jit(lambda f: f(X))(f) == 2 * (2 + 6)
    batch = jax.vmap(lambda c: c * functions.huber(c))(jnp.array([1.0, 10.0]))
    assert_allclose(jax.vmap(lambda f: f([3, 4]))(batch), [4.5, 12.5])


def test_a_negative_factor_raises_or_gives_nan():
    with pytest.raises(ValueError, match=r"c in c \* f must be non-negative.*got -1"):
        -1 * SQUARE
    with pytest.raises(ValueError, match="divisor of a function must be positive"):
        SQUARE / 0
    for f in (SQUARE, sets.nonnegative(), functions.zero()):
        assert np.isnan(jax.jit(lambda c, f=f: (c * f).prox(X, 1))(-1.0)).all()
        assert np.isnan(jax.jit(f.prox)(X, -1.0)).all()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (functions.l1, r"call it, as l1\(\.\.\.\)"),
        (fom.proj_simplex, r"use sets.simplex\(\.\.\.\)"),
        (fom.prox_l1, r"use functions.l1\(\.\.\.\)"),
        ("l1", "must be a Function, a callable or None, got str"),
    ],
)
def test_what_is_not_a_function_is_named(other, message):
    with pytest.raises(TypeError, match=message):
        SQUARE + other
