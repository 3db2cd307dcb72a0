"""Known values of catalogue functions, their mistakes, and their gradients at kinks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

from fomjax import functions
from tests.operators.table import quick

RNG = np.random.default_rng(0)
A, X, B = RNG.normal(size=(4, 3)), RNG.normal(size=3), RNG.normal(size=4)
Y = np.array([1, -1, -1, 1])


def test_l1_with_weights_of_any_form():
    x = {"w": np.array([3.0, -1.0]), "bias": np.array(-2.0)}
    f = functions.l1({"w": [2, 0.5], "bias": 0})
    assert f(x) == 6.5
    jax.tree.map(assert_array_equal, f.prox(x, 1), {"w": np.array([1, -0.5]), "bias": -2})
    assert_array_equal(functions.l1([1, 2]).prox(np.full((2, 2), 3), 1), [[2, 1], [2, 1]])


def test_elastic_net():
    f = functions.elastic_net(2, 4)
    assert f([3, -1]) == 2 * 4 + 2 * 10
    assert_array_equal(f.grad([3, 0]), [14, 0])
    assert_allclose(f.prox([7, -0.5], 0.5), [2, 0])
    assert_allclose(f.grad_conj([14, 1.5]), [3, 0])
    assert_allclose(f.prox([3 + 4j], 0.5), [(2.4 + 3.2j) / 3])


def test_positive_part_and_zero():
    f = functions.positive_part()
    assert f([-1, 0, 2.5]) == 2.5
    assert_array_equal(f.prox([-1, 0.5, 3], 1), [-1, 0, 2])
    assert_array_equal(f.grad([-1, 0, 2]), [0, 0, 1])
    assert functions.zero()(X) == 0
    assert_array_equal(functions.zero().prox(X, 3), X)


def test_squared_distance():
    f = functions.squared_distance([1, 2j], weights=[2, 4])
    assert f([2, 0]) == 1 + 8
    assert_array_equal(f.grad([2, 0]), [2, -8j])
    assert_array_equal(f.grad_conj([2, -8j]), [2, 0])
    assert_allclose(f.prox([2, 0], 0.5), [1.5, 4j / 3])


def test_quadratic_uses_the_symmetric_part_of_its_matrix():
    S, skew = A.T @ A, np.triu(np.ones((3, 3))) - np.tril(np.ones((3, 3)))
    f = functions.quadratic(S + skew, B[:3])
    assert_allclose(f.grad(X), S @ X + B[:3])
    assert_allclose(f.grad_conj(X), np.linalg.solve(S, X - B[:3]))


@pytest.mark.parametrize(
    "form",
    [np.asarray, scipy.sparse.csr_matrix, sparse.BCSR.fromdense, lambda A: lambda x: A @ x],
)
def test_losses_over_any_linear_map(form):
    f, g = functions.least_squares(form(A), B), functions.logistic(form(A), Y)
    results = quick(lambda x: (f(x), f.grad(x), g(x), g.grad(x)))(X)
    residual, margin = A @ X - B, Y * (A @ X)
    expected = (
        residual @ residual / 2,
        A.T @ residual,
        np.logaddexp(0, -margin).sum(),
        -A.T @ (Y * scipy.special.expit(-margin)),
    )
    jax.tree.map(lambda u, v: assert_allclose(u, v, rtol=1e-13), results, expected)
    for loss in (f, g):
        outer, inner = loss._split()
        assert_allclose(outer(inner(X)), loss(X))


def test_logistic_is_smooth_at_zero_and_accurate_far_from_it():
    f = functions.logistic(None, 1)
    z = np.array([0.0, 40.0, -40.0, 1e4, -1e4])
    s, t = scipy.special.expit(z), scipy.special.expit(-z)
    expected = [np.logaddexp(0, -z), -t, s * t, s * t * (t - s)]
    for oracle, order in [(f, 0), (f.grad, 1)]:
        for derivative in expected[order:]:
            assert_allclose(quick(jax.vmap(oracle))(z), derivative, rtol=1e-13, atol=1e-16)
            oracle = jax.grad(oracle)
    assert_allclose(f(40.0), np.exp(-40), rtol=1e-14)


MISTAKES = [
    (lambda: functions.least_squares(A, B[:, None])(X), r"b has shape \(4, 1\) but Ax .* \(4,\)"),
    (lambda: functions.least_squares(A, B)(X[:, None]), r"b has shape \(4,\) but Ax .* \(4, 1\)"),
    (lambda: functions.least_squares(A, B).grad(np.ones((3, 4))), r"\(4,\) but Ax .* \(4, 4\)"),
    (lambda: functions.least_squares(A, X), r"b has shape \(3,\) but A has shape \(4, 3\)"),
    (lambda: functions.least_squares(A, B * np.nan), "b contains NaN"),
    (lambda: functions.least_squares(A * np.inf, B), "A contains NaN or infinity"),
    (lambda: functions.logistic(A, Y[:, None]).grad(X), r"y has shape \(4, 1\) but Ax .* \(4,\)"),
    (lambda: functions.logistic(A, Y > 0), r"-1 or \+1.*2 \* y - 1"),
    (lambda: functions.squared_distance(B[:, None])(B), r"\(4, 1\) but x has shape \(4,\)"),
    (lambda: functions.squared_distance(B, 0).grad_conj(B), "positive weights"),
    (lambda: functions.l1([1, np.inf]), "weights must be non-negative and finite"),
    (lambda: functions.l1({"a": 1})({"b": X}), "weights has shape"),
    (lambda: functions.elastic_net(1, -1), "l2 must be non-negative"),
    (lambda: functions.elastic_net(1, 0).grad_conj(X), "positive l2"),
]


@pytest.mark.parametrize(("call", "message"), MISTAKES)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        jax.make_jaxpr(call)()


def test_invalid_traced_parameters_give_nan():
    results = quick(
        lambda c: [
            functions.logistic(A, c * Y)(X),
            functions.l1(c).prox(X, 1),
            functions.elastic_net(1, c).prox(X, 1),
            functions.squared_distance(X, c).prox(X, 1),
        ]
    )(-2.0)
    assert all(np.isnan(result).all() for result in results)


ROTATION = np.linalg.qr(RNG.normal(size=(3, 3)))[0]
rotated = lambda *values: (ROTATION * np.array(values)) @ ROTATION.T
KINKS = [
    (functions.l1(), [0, 2], [0, 1]),
    (functions.l1(), [0, 2j], [0, 1j]),
    (functions.l1_squared(), [0, 2], [0, 4]),
    (functions.euclidean_norm(), [0, 0], [0, 0]),
    (functions.huber(0), [0, 0], [0, 0]),
    (functions.huber(2), [0, 0], [0, 0]),
    (functions.norm2_linear([[1, 0]]), [0, 2], [0, 0]),
    (functions.linf(), [0, 0], [0, 0]),
    (functions.linf(), [2, -2, 1], [0.5, -0.5, 0]),
    (functions.max(), [2, 2, 1], [0.5, 0.5, 0]),
    (functions.sum_k_largest(2), [3, 1, 1], [1, 0.5, 0.5]),
    (functions.sum_k_largest_abs(2), [-3, 0, 0], [-1, 0, 0]),
    (functions.nuclear(), rotated(2, 2, 0), rotated(1, 1, 0)),
    (functions.nuclear(), np.zeros((2, 3)), np.zeros((2, 3))),
    (functions.spectral(), rotated(2, 2, 1), rotated(0.5, 0.5, 0)),
    (functions.ky_fan(2), rotated(3, 0, 0), rotated(1, 0, 0)),
    (functions.max_eigenvalue(), rotated(2, 2, -1), rotated(0.5, 0.5, 0)),
    (functions.sum_k_largest_eigenvalues(2), rotated(3, 0, 0), rotated(1, 0.5, 0.5)),
    (functions.neg_log_det(), rotated(2, 2, 2), rotated(-0.5, -0.5, -0.5)),
]


@pytest.mark.parametrize(("f", "x", "subgradient"), KINKS, ids=[repr(k[0]) for k in KINKS])
def test_at_a_kink_the_gradient_is_the_least_subgradient_and_has_a_derivative(f, x, subgradient):
    x = np.array(x) * 1.0
    direction = np.arange(1, x.size + 1, dtype=x.dtype).reshape(x.shape)
    gradient, change = quick(lambda x: jax.jvp(f.grad, (x,), (direction,)))(x)
    assert_allclose(gradient, subgradient, atol=1e-14)
    assert jnp.abs(change).max() < 1e3
