"""Small inputs with known answers, each of which has broken a library of this kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fomjax as fom
from fomjax import functions, sets
from fomjax._base import lapack
from tests.operators.table import quick

INF = np.inf
single = lambda *values: np.array(values, np.float32)

VALUES = [
    ("proj_simplex", (single(3e8, 1e8, -2e8),), [1, 0, 0]),
    ("proj_simplex", (single(5e8, 5e8),), [0.5, 0.5]),
    ("proj_simplex", (single(-INF, 0.2, 0.4),), single(0, 0.4, 0.6)),
    ("proj_simplex", ([1.2, 0.9, -3],), [0.65, 0.35, 0]),
    ("proj_simplex", ([-1, 1.5], 1, False), [0, 1]),
    ("proj_simplex", (1e8 + np.array([0.125, 0.25, 0.75]),), [1 / 12, 5 / 24, 17 / 24]),
    ("proj_simplex", ([3e-11, 1e-11, -2e-11], 1e-11), [1e-11, 0, 0]),
    ("proj_simplex", ([3.0, 1.0, 2.0], 0), [0, 0, 0]),
    ("proj_l1_ball", ([2, -2, 0.5], 1), [0.5, -0.5, 0]),
    ("proj_l1_ball", ([2, -2, 0.5], 0), [0, 0, 0]),
    ("proj_l1_ball", ([2, -2, 0.5], INF), [2, -2, 0.5]),
    ("proj_euclidean_ball", ([0.0, 0.0], 0), [0, 0]),
    ("proj_euclidean_ball", ([3.0, 4.0], INF), [3, 4]),
    ("proj_l1ball_box", ([3, 2], 1, 2), [1.5, 0.5]),
    ("proj_l1ball_box", ([3, 2], [1, 0], 0, 1.5), [0, 1.5]),
    ("proj_spectral_ball", ([[3.0, 4.0]], 0), [[0, 0]]),
    ("proj_nuclear_ball", ([[3.0, 4.0]], 0), [[0, 0]]),
    ("proj_spectral_ball", ([[3.0, 4.0]],), [[0.6, 0.8]]),
    ("proj_spectral_ball", ([[3.0], [4.0]],), [[0.6], [0.8]]),
    ("prox_ky_fan", ([[3.0, 4.0]], 1, 2.5), [[1.5, 2]]),
    ("prox_ky_fan", ([[3.0], [4.0]], 1, 2.5), [[1.5], [2]]),
    ("prox_l1", ([3, -1], 0.5), [2.5, -0.5]),
    ("proj_lorentz", ([3, 4, 4.5],), [2.85, 3.8, 4.75]),
    ("proj_lorentz", ([1, 1, 1.5],), [1, 1, 1.5]),
    ("proj_lorentz", ([0.0, 0.0, 0.0],), [0, 0, 0]),
    ("proj_lorentz", ([[3], [4], [4.5]],), [[2.85], [3.8], [4.75]]),
    ("proj_product", ([-2.0, -2.0], 1), [1, 1]),
    ("proj_product", ([[2.0, 2.0], [2.0, 2.0]], 10), [[2, 2], [2, 2]]),
    ("prox_l1_squared", ([3e-6, 1e-6], 1), [1e-6, 0]),
    ("prox_l1_squared", ([3.0, 1.0], 1e20), [1.5e-20, 0]),
    ("prox_euclidean_norm", ([0.0, 0.0], 0), [0, 0]),
    ("prox_euclidean_norm", (single(3e30, 4e30), 2.5e30), single(1.5e30, 2e30)),
    ("prox_euclidean_norm", (single(3e-30, 4e-30), 2.5e-30), single(1.5e-30, 2e-30)),
    ("prox_huber", ([6.0, 8.0], 0, 5), [3, 4]),
    ("proj_two_halfspaces", ([1.0, 1.0], [1e-3, 0], 0, [0, 1e-3], 0), [0, 0]),
    ("proj_two_halfspaces", ([5.0, 1.0], [1.0, 0], 2, [-3.0, 0], 3), [2, 1]),
    ("proj_two_halfspaces", ([-5.0, 1.0], [1.0, 0], 2, [-3.0, 0], 3), [-1, 1]),
    ("proj_two_halfspaces", ([5.0, 1.0], [1.0, 0], 2, [3.0, 0], 3), [1, 1]),
    ("proj_halfspace", ([1.0, 1.0], [1e-11, 0], 0), [0, 1]),
    ("proj_halfspace", ([1.0, 1.0], [0.0, 0.0], 0), [1, 1]),
    ("proj_affine_set", ([0.0, 0, 5], [[1e-20, 0, 0], [0, 1e20, 0]], [1e-20, 2e20]), [1, 2, 5]),
    ("proj_psd", ([[1e12, 1e-3], [-1e-3, 1e12]],), [[1e12, 0], [0, 1e12]]),
    ("prox_quadratic", ([1.0], [[0.0]], [0.0], 1e10), [1]),
    ("prox_neg_sum_log", (-1e9, 1), 1e-9),
    ("prox_neg_sum_log", ([-1.0, 0.0, 2.0], 0), [0, 0, 2]),
    ("prox_neg_log_det", ([[-1e9]], 1), [[1e-9]]),
    # Size one, for each operator that has not met it above.
    ("prox_euclidean_norm", ([-3.0], 1), [-2]),
    ("prox_linf", ([-3.0], 1), [-2]),
    ("prox_max", ([-3.0], 1), [-4]),
    ("prox_huber", ([-3.0], 1, 1), [-2]),
    ("prox_sum_k_largest", ([-3.0], 1, 1), [-4]),
    ("prox_sum_k_largest_abs", ([-3.0], 1, 1), [-2]),
    ("prox_norm2_linear", ([-3.0], [[2.0]], 1), [-1]),
    ("prox_l1_squared", ([-3.0], 1), [-1]),
    ("prox_max_eigenvalue", ([[-3.0]], 1), [[-4]]),
    ("prox_sum_k_largest_eigenvalues", ([[-3.0]], 1, 1), [[-4]]),
    ("prox_spectral", ([[-3.0]], 1), [[-2]]),
    ("prox_nuclear", ([[-3.0]], 1), [[-2]]),
    ("proj_euclidean_ball", (-3.0,), -1),
    ("proj_box", (-3.0, -1, INF), -1),
    ("proj_affine_set", ([-3.0], [[2.0]], [1.0]), [0.5]),
    ("proj_halfspace", ([-3.0], [-2.0], 1), [-0.5]),
    ("proj_two_halfspaces", ([-3.0], [-2.0], 1, [1.0], 4), [-0.5]),
    ("proj_lorentz", ([-3.0],), [0]),
    ("proj_hyperplane_box", ([-3.0], [2.0], 1), [0.5]),
    ("proj_halfspace_box", ([-3.0], [2.0], 1, -1), [-1]),
    ("proj_simplex", (-3.0,), 1),
    ("proj_product", ([-3.0], 2), [2]),
    ("proj_l1_ball", ([-3.0],), [-1]),
    ("proj_l1ball_box", ([-3.0], 2), [-0.5]),
    ("proj_psd", ([[-3.0]],), [[0]]),
    ("proj_spectral_box_sym", ([[-3.0]], -INF, -4), [[-4]]),
    ("proj_spectahedron", ([[-3.0]],), [[1]]),
    ("proj_spectahedron", ([[-3.0]], 1, False), [[0]]),
    ("proj_spectahedron_box", ([[-3.0]], -2, -INF), [[-2]]),
]


@pytest.mark.parametrize(("name", "arguments", "expected"), VALUES, ids=[v[0] for v in VALUES])
def test_value(name, arguments, expected):
    result = quick(lambda: getattr(fom, name)(*arguments))()
    assert result.shape == np.shape(expected)
    assert_allclose(result, expected, rtol=8 * np.finfo(result.dtype).eps)


def test_product_meets_its_optimality_condition():
    for x, bound in [([-2.0, -3.0], 1.0), ([[2.0, 2.0], [0.1, 0.1]], 0.1)]:
        p = np.asarray(fom.proj_product(x, bound))
        multipliers = p * (p - x)
        assert np.all(p > 0) and np.all(multipliers > 0)
        assert_allclose(p.prod(), bound, rtol=1e-14)
        assert_allclose(multipliers, multipliers.mean(), rtol=1e-12)


def test_norm2_linear_of_small_data():
    p = fom.prox_norm2_linear([3e-6, 4e-6], np.diag([1.0, 2.0]), 1e-6)
    assert_allclose(p, [2.513e-6, 2.253e-6], rtol=3e-4)


I2, I3, O2, O3 = np.eye(2), np.eye(3), np.zeros((2, 2)), np.zeros((3, 3))
JACOBIANS = [
    # A region that is mapped to one point has derivative exactly zero.
    (lambda x: fom.prox_euclidean_norm(x, 0.5), [0, 0, 0], O3),
    (lambda x: fom.prox_linf(x, 1.0), [0.3, 0, -0.2], O3),
    (lambda x: fom.prox_sum_k_largest_abs(x, 2, 1.0), [0.3, 0, -0.2], O3),
    (lambda x: fom.prox_norm2_linear(x, [[1.0, 2.0], [0.5, 3.0]], 9.0), [0.3, 0.1], O2),
    (lambda x: fom.prox_norm2_linear(x, I2, 1.0), [0, 0], O2),
    (
        lambda x: fom.prox_nuclear(x.reshape(2, 2), 1.0).ravel(),
        [0.3, 0.1, 0, 0.2],
        np.zeros((4, 4)),
    ),
    (lambda x: fom.proj_euclidean_ball(x, 0.0), [0, 0], O2),
    (lambda x: fom.proj_l1_ball(x, 0.0), [0, 0], O2),
    (lambda x: fom.proj_box(x, 1.0, 1.0), [1, 2], O2),
    (lambda x: fom.proj_simplex(x), [3.3, 0.1, 0.1], O3),
    (lambda x: sets.simplex(0.2, upper=0.1).project(x), [5.3, 5.3, 0], O3),
    (lambda x: fom.proj_lorentz(x), [0, 0, -1], O3),
    (lambda x: fom.proj_two_halfspaces(x, [1.0, 0.3], 0.1, [0.2, 1.0], 0.1), [5, 5], O2),
    (lambda x: fom.proj_affine_set(x, [[1.0, 2.0], [0.5, 3.0]], [1.0, 1.0]), [5, 5], O2),
    # At a kink the derivative is that of the piece on which the result moves most freely.
    (lambda x: fom.proj_euclidean_ball(x, 2.0), [0, 0, 0], I3),
    (lambda x: fom.proj_euclidean_ball(x, 5.0), [3, 4], I2),
    (lambda x: fom.proj_box(x, 0.0, 1.0), [0, 1], I2),
    (lambda x: fom.proj_l1_ball(x), [0, 1], I2),
    (lambda x: fom.proj_simplex(x), [0, 1], I2 - 0.5),
    (lambda x: fom.proj_lorentz(x), [0, 0, 0], I3),
    (lambda x: fom.prox_l1(x, 1.0), [1, -1], I2),
    (lambda x: fom.prox_max(x, 1.0), [1, 0], I2),
    (lambda x: fom.prox_linf(x, 1.0), [1, 0], I2),
    (lambda x: fom.prox_sum_k_largest(x, 2, 0.1), [5.3, 5.3, 0], I3),
    (lambda x: fom.prox_sum_k_largest_abs(x, 2, 0.1), [5.3, -5.3, 0], I3),
    (lambda x: fom.prox_l1(x, 0.0), [0, 0], I2),
    (lambda x: fom.prox_euclidean_norm(x, 0.0), [0, 0], I2),
    (lambda x: fom.prox_huber(x, 0.0, 0.0), [0, 0], I2),
    (lambda x: fom.prox_max(x, 0.0), [0, 0], I2),
    (lambda x: fom.prox_linf(x, 0.0), [0, 0], I2),
    (lambda x: fom.prox_l1_squared(x, 0.0), [0, 1], I2),
    (lambda x: fom.prox_norm2_linear(x, I2, 0.0), [0, 0], I2),
    (lambda x: fom.prox_nuclear(x.reshape(1, 2), 0.0).ravel(), [0, 0], I2),
]


@pytest.mark.parametrize(("operator", "x", "expected"), JACOBIANS)
def test_jacobian(operator, x, expected):
    assert_allclose(quick(jax.jacrev(operator))(np.array(x, float)), expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("f", "subgradient"),
    [
        (functions.max(), [1, 0, 0]),
        (functions.linf(), [0, -1, 0]),
        (functions.sum_k_largest(2), [1, 0, 1]),
        (functions.l1_squared(), [16, -16, 16]),
        (functions.euclidean_norm(), np.array([3, -4, 1]) / 26**0.5),
        (functions.norm2_linear([[0.0, 2.0, 0.0]]), [0, -2, 0]),
    ],
    ids=repr,
)
def test_at_alpha_zero_the_prox_leaves_along_minus_the_gradient(f, subgradient):
    slope = quick(jax.jacrev(lambda alpha: f.prox([3.0, -4.0, 1.0], alpha)))(0.0)
    assert_allclose(-slope, subgradient, atol=1e-14)


def test_row_wise_norm_with_a_zero_row():
    prox = lambda X: functions.along(functions.euclidean_norm(), 1).prox(X, 5.0)
    X = jnp.array([[6.0, 8.0], [0.0, 0.0]])
    assert_allclose(jax.jit(prox)(X), [[3, 4], [0, 0]])
    assert_allclose(quick(jax.grad(lambda X: prox(X).sum()))(X), [[0.92, 1.06], [0, 0]])


def test_psd_derivative_at_a_repeated_eigenvalue():
    E = np.ones((3, 3))
    change = quick(lambda X: jax.jvp(fom.proj_psd, (X,), (E,))[1])(np.diag([2.0, 2.0, -1.0]))
    assert_allclose(change, [[1, 1, 2 / 3], [1, 1, 2 / 3], [2 / 3, 2 / 3, 0]], atol=1e-15)


def test_nuclear_derivative_at_repeated_singular_values():
    change = quick(lambda E: jax.jvp(lambda X: fom.prox_nuclear(X, 1.0), (3 * I2,), (E,))[1])
    symmetric, skew = np.array([[1.0, 2.0], [2.0, -3.0]]), np.array([[0.0, 1.0], [-1.0, 0.0]])
    assert_allclose(change(symmetric), symmetric, atol=1e-15)
    assert_allclose(change(skew), 2 / 3 * skew, atol=1e-15)


def test_nuclear_derivative_at_rank_one_matches_finite_differences():
    X, E = np.outer([1.0, 2, 3, 4], [1.0, -1, 2, 0]), np.random.default_rng(0).normal(size=(4, 4))
    run = quick(lambda X: jax.jvp(lambda X: fom.prox_nuclear(X, 1.0), (X,), (E,)))
    assert_allclose(run(X)[1], (run(X + 1e-6 * E)[0] - run(X - 1e-6 * E)[0]) / 2e-6, atol=1e-8)


def test_lapack_never_sees_an_infinite_entry(monkeypatch):
    seen, svd = [], jnp.linalg.svd
    monkeypatch.setattr(lapack, "MAY_DEADLOCK", False)  # that route traces the call
    monkeypatch.setattr(jnp.linalg, "svd", lambda X, **kw: (seen.append(X), svd(X, **kw))[1])
    with jax.disable_jit():
        assert np.isnan(fom.prox_nuclear([[INF, 1.0], [2.0, 3.0]], 1.0)).all()
    assert len(seen) == 1 and np.isfinite(seen[0]).all()


def test_tied_outputs_are_exactly_equal():
    assert_array_equal(np.diff(fom.prox_max([0.1, 0.7, 1e3], 2e3)), 0)
