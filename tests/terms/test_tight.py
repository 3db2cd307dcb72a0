"""Compositions with a `LinearMap` that is tight."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import fomjax as fom
from fomjax import LinearMap, functions, sets
from tests.operators.table import OTHER, quick
from tests.terms.direct import Y, direct_prox

SQUARE = 2 * np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
WIDE, L1 = SQUARE[:3], functions.l1()
FORMS = {
    "dense": lambda A: (A,),
    "sparse": lambda A: (scipy.sparse.csr_array(A),),
    "callable": lambda A: (lambda x: A @ x,),
    "pair": lambda A: (lambda x: A @ x, lambda y: A.T @ y),
    "host": lambda A: (aslinearoperator(A),),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_tight_map_keeps_the_prox_and_a_false_promise_is_refused(form):
    prox = lambda A, c: quick(L1.compose(LinearMap(*FORMS[form](A), tight=c)).prox)(Y, 0.3)
    for A in (SQUARE, WIDE):
        expected = direct_prox(lambda x, A=A: cp.norm1(A @ x), Y, 0.3)[0]
        assert_allclose(prox(A, 4), expected, atol=1e-5)
    for A, c in [(SQUARE, 1), (WIDE, 4.001), (WIDE * [[1], [1], [1.001]], 4)]:
        with pytest.raises(ValueError, match="promises that AA"):
            prox(A, c)


def test_an_isometry_is_not_tight():
    with pytest.raises(ValueError, match="promises that AA"):
        fom.fista(None, L1.compose(LinearMap(lambda x: jnp.tile(x, 2), tight=2)), Y)


@pytest.mark.parametrize("form", ["dense", "callable"])
def test_traced_data_give_the_prox_and_its_derivative_or_nan(form):
    def total(s, c):
        return OTHER @ L1.compose(LinearMap(*FORMS[form](s * WIDE), tight=c * s**2)).prox(Y, 0.3)

    both = quick(jax.value_and_grad(total))
    value, slope = both(1.0, 4.0)
    assert_allclose(slope, (both(1 + 1e-7, 4.0)[0] - value) / 1e-7, atol=1e-5)
    assert np.isnan([both(1.0, 3.9), both(1.0, -4.0)]).all()


def test_the_fft():
    z = Y + 1j * OTHER
    spectrum = np.fft.fft(z)
    expected = np.fft.ifft(spectrum * np.maximum(1 - 5 * 0.7 / abs(spectrum), 0))
    assert_allclose(L1.compose(LinearMap(jnp.fft.fft, tight=5)).prox(z, 0.7), expected)
    with pytest.raises(ValueError, match="make x complex"):
        L1.compose(LinearMap(jnp.fft.fft, tight=5)).prox(Y, 1)
    with pytest.raises(ValueError, match="dot-product test"):
        L1.compose(LinearMap(jnp.fft.fft, jnp.fft.ifft, tight=1)).prox(z, 1)


@pytest.mark.parametrize("A", [SQUARE, WIDE], ids=["square", "wide"])
def test_a_composed_set_contains_its_projection(A):
    cone = sets.nonnegative().compose(LinearMap(A.astype(np.float32), tight=4))
    points = np.array([Y, 1e8 * Y, 1e-8 * Y, Y - 1e6 * A.sum(axis=0)], np.float32)
    oracles = lambda y: (cone.project(y), cone.contains(cone.project(y)), cone.contains(y))
    nearest, holds, held = quick(jax.vmap(oracles))(points)
    assert_allclose(nearest[0], direct_prox(lambda x: [A @ x >= 0], Y, 1)[0], atol=1e-5)
    assert holds.all() and not held.any()


def test_mistakes():
    with pytest.raises(ValueError, match="tight must be positive"):
        LinearMap(jnp.flip, tight=0)
    with pytest.raises(TypeError, match="tight must be the number c"):
        LinearMap(jnp.flip, tight=True)
    with pytest.raises(TypeError, match=r"no prox.*tight=c.*fom.minimize"):
        L1.compose(SQUARE).prox(Y, 1)
