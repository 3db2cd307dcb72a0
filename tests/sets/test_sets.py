"""What sets add to functions: projection and membership."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fomjax import sets
from tests.operators.table import quick

SETS = {
    "box": sets.box(0.1, 0.7),
    "nonnegative": sets.nonnegative(),
    "point": sets.point(0.1),
    "ball": sets.euclidean_ball(0.01, center=1234.5),
    "capped simplex": sets.simplex(lower=0.1, upper=0.4),
    "tilted simplex": 3 * sets.simplex().tilt(2.0),
}


@pytest.mark.parametrize("name", SETS)
def test_a_shifted_set_holds_its_projection_in_float32(name):
    rng = np.random.default_rng(0)
    x, b = (rng.normal(size=(2, 1000, 4)) * 10 ** rng.uniform(-8, 8, (2, 1000, 1))).astype("f4")

    def values(x, b):
        plain, moved = SETS[name], SETS[name].shift(b).shift(1.0)
        return plain(plain.prox(x, 1.0)), moved(moved.prox(x, 1.0)), moved(b - 1e3 - abs(b) / 100)

    plain, moved, outside = quick(jax.vmap(values))(x, b)
    assert moved.dtype == np.float32
    assert np.isfinite(plain).all() and np.isfinite(moved).all() and np.isinf(outside).all()


def test_scaling_and_shifting_keep_a_set():
    for c in (0, 2.5):
        moved = (c * sets.box(0, 1)).shift([1, 2]) / 2
        assert_array_equal(moved.project([5, 0]), [2, 2])
        assert moved.contains([2, 2]) and not moved.contains([0, 0])
        assert moved([0, 0]) == np.inf


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_membership_has_no_absolute_tolerance(scale):
    simplex, x = sets.simplex(scale), scale * np.array([1 + 1e-7, -1e-7])
    assert not simplex.contains(x) and not simplex.contains(x, tol=1e-8)
    assert simplex.contains(x, tol=1e-6)
    assert not sets.halfspace([1, 0], scale).contains(x)
    assert not sets.euclidean_ball(scale).contains(x)
    assert not sets.psd().contains(np.diag(x))


def test_nan_and_asymmetric_matrices_are_outside():
    assert not sets.box(-np.inf, np.inf).contains([np.nan])
    assert not sets.euclidean_ball().contains([np.inf], tol=1)
    assert not sets.euclidean_ball().contains([np.inf])
    assert not sets.halfspace([1, 1], 0).contains([np.inf, 0])
    assert not sets.halfspace_box([1, 1], 0).contains([np.inf, 0])
    assert not sets.psd().contains([[1, 0.1], [0, 1]])


def test_the_value_of_a_set_has_derivative_zero():
    value = lambda x, r, c: (c * sets.euclidean_ball(r).shift(r))(x)
    gradient = quick(jax.grad(value, (0, 1, 2)))
    for x in ([1.0, 2.0], [5.0, 5.0]):
        assert not np.hstack(gradient(np.array(x), 1.0, 2.0)).any()
    assert_array_equal(sets.simplex().grad([0.5, 0.5]), [0, 0])


def test_simplices_with_bounds():
    assert_allclose(sets.simplex(0, lower=-1).project([5, 0, 1]), [2, -1, -1])
    assert_allclose(sets.simplex(2, equality=False, upper=[1, 0.5]).project([5, 5]), [1, 0.5])
    X = sets.spectahedron(2, upper=1).project(np.diag([5.0, 0.0, -1.0]))
    assert_allclose(X, np.diag([1, 1, 0]), atol=1e-15)


def test_from_projection():
    capture = lambda c: sets.from_projection(lambda x: jnp.minimum(x, c)).project([1, 5])
    assert_array_equal(jax.jacobian(capture)(2.0), [0, 1])
    with pytest.raises(ValueError, match=r"project returned shape \(\) for x of shape \(2,\)"):
        sets.from_projection(jnp.sum).project([1, 2])
    with pytest.raises(TypeError, match="project must be callable"):
        sets.from_projection(3)


def test_mixed_precisions_are_judged_by_the_coarser():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(2, 4)).astype(np.float32), 5 * rng.normal(size=(50, 4))
    holds = lambda s, x: s.contains(s.project(x))
    mixed = lambda x: (x[:2], x[2:].astype(np.float32))
    check = lambda x: [
        holds(sets.affine_set(A, 1), x),
        holds(sets.two_halfspaces(A[0], 1, A[1], 1), x),
        holds(sets.simplex(), mixed(x)),
        holds(sets.euclidean_ball(), mixed(x)),
    ]
    assert np.all(quick(jax.vmap(check))(x))
