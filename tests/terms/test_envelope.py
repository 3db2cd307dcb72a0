"""`f.smooth(mu)` and `functions.distance`."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fomjax import functions, sets
from tests.operators.table import OTHER, WEIGHTS, quick
from tests.terms.direct import Y, direct_prox, minimum

CASES = {
    "l1": (2 * functions.l1().shift(OTHER), lambda u: (2 * cp.norm1(u - OTHER), [])),
    "variation": (functions.total_variation_1d(), lambda u: (cp.tv(u), [])),
    "simplex": (sets.simplex(), lambda u: (0, [u >= 0, cp.sum(u) == 1])),
    "sum": (functions.l1() + sets.box(0, 1), lambda u: (cp.norm1(u), [u >= 0, u <= 1])),
}


@pytest.mark.parametrize("name", CASES)
def test_an_envelope_against_its_definition(name):
    f, model = CASES[name]

    def oracles(mu):
        smooth = f.smooth(mu)
        slope_in_mu = jax.grad(lambda mu: f.smooth(mu)(Y))(mu)
        return smooth(Y), smooth.grad(Y), jax.grad(smooth)(Y), slope_in_mu, smooth.prox(Y, 0.7)

    value, gradient, derived, slope_in_mu, p = quick(oracles)(0.4)
    nearest, least = direct_prox(model, Y, 0.4)
    slope = (Y - nearest) / 0.4
    assert_allclose([value, slope_in_mu], [least + 0.2 * slope @ slope, -slope @ slope / 2], 1e-4)
    assert_allclose([gradient, derived], [slope, slope], atol=1e-4)

    x, u = cp.Variable(5), cp.Variable(5)
    minimum(model(u)[0] + cp.sum_squares(u - x) / 0.8 + cp.sum_squares(x - Y) / 1.4, model(u)[1])
    assert_allclose(p, x.value, atol=5e-5)
    assert f.smooth(1)._has("smooth") and not f.smooth(1)._has("set")


def test_a_small_mu_keeps_the_gradient_in_float32():
    y = Y.astype(np.float32)
    assert_array_equal(functions.l1().smooth(1e-8).grad(y), np.sign(y))
    near = (
        (2 * functions.l1().shift(1e3 * y))
        .smooth(1e-5)
        .grad(1e3 * y + np.float32([0, 0, 0, 1, -1]))
    )
    assert_allclose(near, [0, 0, 0, 2, -2])
    assert_allclose(functions.euclidean_norm().smooth(1e-8).grad(y), y / np.linalg.norm(y), 1e-6)


def test_distance_against_its_definition():
    f = functions.distance(sets.box(0, WEIGHTS))
    way = Y - np.clip(Y, 0, WEIGHTS)
    oracles = quick(lambda y, alpha: (f(y), f.grad(y), f.prox(y, alpha)))
    for alpha in (0.0, 0.7, 9.0):
        x, u = cp.Variable(5), cp.Variable(5)
        minimum(alpha * cp.norm2(x - u) + cp.sum_squares(x - Y) / 2, [u >= 0, u <= WEIGHTS])
        value, gradient, p = oracles(Y, alpha)
        assert_allclose([value, *gradient], [np.linalg.norm(way), *way / np.linalg.norm(way)])
        assert_allclose(p, x.value, atol=5e-5)
    assert oracles(p, 0.0)[0] == 0


def test_inside_the_set_a_distance_is_flat_despite_rounding():
    f, X = functions.distance(sets.psd()), np.outer(Y, Y) + np.diag(WEIGHTS)
    gradient, slope = quick(lambda X: (f.grad(X), jax.grad(lambda t: f.prox(X, t).sum())(1.0)))(X)
    assert not gradient.any() and slope == 0


def test_mistakes():
    for mu in (0, -1, np.inf):
        with pytest.raises(ValueError, match="mu must be positive"):
            functions.l1().smooth(mu)
    oracles = lambda f: (f(Y), f.grad(Y), f.prox(Y, 1))
    for f in (functions.l1(), sets.nonnegative()):
        results = quick(lambda mu, f=f: oracles(f.smooth(mu)))(-1.0)
        assert all(np.isnan(result).all() for result in results)
    with pytest.raises(TypeError, match="to smooth has no prox"):
        functions.l1().compose(np.eye(2)).smooth(1)
    with pytest.raises(TypeError, match="a_set must be a set"):
        functions.distance(functions.l1())
    with pytest.raises(TypeError, match="a_set is the constructor"):
        functions.distance(sets.simplex)
