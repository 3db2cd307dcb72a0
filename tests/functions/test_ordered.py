"""Total variation of images, and the errors of the ordered entries."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fomjax import functions, sets

X = np.array([1.0, 2.0, 3.0])


@pytest.mark.parametrize("axes", [(0, 1), (-1,), (2, 0, 1)])
@pytest.mark.parametrize("isotropic", [True, False])
def test_total_variation_splits_into_a_norm_and_a_bounded_map(axes, isotropic):
    x = np.random.default_rng(0).normal(size=(4, 5, 3))
    steps = np.array([np.diff(x, axis=a, append=np.take(x, [-1], a)) for a in axes])
    f = functions.total_variation(axes, isotropic)
    h, D = f._split()
    assert h._has("prox") and not f._has("prox")

    @jax.jit
    def run(x, y):
        return f(x), D(x), jax.jacfwd(D)(x), D.adjoint(y)

    y = np.random.default_rng(1).normal(size=steps.shape)
    value, image, matrix, back = run(x, y)
    assert_allclose(value, np.linalg.norm(steps, 2 if isotropic else 1, axis=0).sum())
    assert_allclose(image, steps)
    matrix = np.reshape(matrix, (y.size, x.size))
    assert_allclose(back.ravel(), y.ravel() @ matrix, atol=1e-14)
    assert 0.85 * D._norm <= np.linalg.norm(matrix, 2) <= D._norm


def test_total_variation_has_finite_derivatives_on_flat_regions():
    f, x = functions.total_variation(), np.float32([[0, 0, 1], [0, 0, 1]])
    slope, curvature = jax.jit(lambda x: (f.grad(x), jax.hessian(f)(x)))(x)
    assert_allclose(slope, [[0, -1, 1], [0, -1, 1]])
    assert np.isfinite(curvature).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: functions.sorted_l1(X), ValueError, "weights must not increase"),
        (lambda: functions.sorted_l1([2, 1])(X), ValueError, "weights has 2 entries but x has 3"),
        (lambda: functions.sorted_l1([1]).prox(X, 1), ValueError, "weights has 1 entries"),
        (lambda: functions.total_variation_1d()(1.0), ValueError, "x must have an axis"),
        (lambda: functions.total_variation()(X), ValueError, r"axes is \(0, 1\) but x has shape"),
        (lambda: functions.total_variation((0, -1))(X), ValueError, "distinct axes"),
        (lambda: functions.total_variation(0)({"a": X}), ValueError, "x must be one array"),
        (lambda: functions.total_variation(()), ValueError, "axes must name at least one"),
        (lambda: functions.total_variation(0.5), TypeError, "axes must be a Python int"),
        (lambda: functions.total_variation(0, "l1"), TypeError, "isotropic must be True or False"),
        (lambda: sets.monotone().project(X[:0]), ValueError, "at least one entry"),
    ],
)
def test_a_mistake_is_named(call, error, message):
    with pytest.raises(error, match=message):
        jax.make_jaxpr(call)()


def test_traced_weights_that_increase_give_nan():
    assert np.isnan(jax.jit(lambda w: functions.sorted_l1(w).prox(X, 1.0))(X)).all()
