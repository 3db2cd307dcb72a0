"""Layers under JAX's transformations. Each test is one compilation, so it checks several things."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from benchmarks import layers
from fomjax import Status
from fomjax.cvxpy._layer import _Model
from tests.cvxpy.models import given


def test_sharded_nested_batches_in_float32_have_a_status_for_each_instance():
    """The maximum is at x = max(c/(2w), 0) and y = x, unless x must be below 0 or w is 0."""
    x, y = cp.Variable(nonneg=True), cp.Variable()
    c, w, k = cp.Parameter(), cp.Parameter(nonneg=True), cp.Parameter()
    problem = cp.Problem(
        cp.Maximize(c * x - w * cp.square(x) + c + 3), [y == x, k * y <= k * 9 + c]
    )
    solve = fom.cvxpy.layer(problem, [c, w, k], [y])

    def with_slopes(c, w, k):
        outputs = lambda c: (lambda s: ((s.x[0], s.value), s.status))(solve(c, w, k))
        return jax.jvp(outputs, [c], [jnp.ones_like(c)], has_aux=True)

    cases = [[[2, 0.5, 1], [-1, 0.5, 1], [-1, 1, 0]], [[2, 0, 0], [2, -1, 1], [4, 1, 0]]]
    traced = jax.jit(fom.shard_vmap(jax.vmap(with_slopes))).trace(*np.float32(cases).T.mT)
    lowered = traced.lower()  # which, unlike the jaxpr, shows the loops
    assert "cpu_callback" not in lowered.as_text()
    (y, value), (dy, dvalue), status = lowered.compile()(*np.float32(cases).T.mT)

    ok, nan = Status.CONVERGED, np.nan
    assert status.tolist() == [
        [ok, ok, Status.INFEASIBLE],
        [Status.UNBOUNDED, Status.NON_FINITE, ok],
    ]
    assert y.dtype == value.dtype == dy.dtype == np.float32
    np.testing.assert_allclose(y, [[2, 0, nan], [nan, nan, 2]], atol=1e-4)
    np.testing.assert_allclose(value, [[7, 2, -np.inf], [np.inf, nan, 11]], atol=1e-4)
    np.testing.assert_allclose(dy, [[1, 0, nan], [nan, nan, 0.5]], atol=1e-3)
    np.testing.assert_allclose(dvalue, [[3, 1, nan], [nan, nan, 3]], atol=1e-3)


def test_second_derivatives_of_a_projection_on_a_ball():
    x, p = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.norm(x) <= 1])
    solve, point = fom.cvxpy.layer(problem, [p], [x], lanes=None), jnp.array([1.0, -2.0, 2.0])
    loss = lambda p: (lambda s: s.x[0][0] + s.value)(solve(p))
    exact = lambda p: p[0] / jnp.linalg.norm(p) + (jnp.linalg.norm(p) - 1) ** 2
    hessian = lambda f: jax.jit(jax.hessian(f))(point)
    np.testing.assert_allclose(hessian(loss), hessian(exact), atol=1e-6)


@pytest.mark.parametrize("kind", [layers.Quadratic, layers.SecondOrder])
def test_the_benchmarks_reference_is_a_finite_difference(kind):
    data, rng = kind.random(2, 8), np.random.default_rng(0)
    moves = [1e-6 * rng.normal(size=a.shape) for a in data.arrays]
    moved = lambda sign: [a + sign * d for a, d in zip(data.arrays, moves, strict=True)]
    loss = lambda sign: np.sum(kind(*moved(sign)).exact[-1] ** 2) / 2
    *gradients, x = data.exact
    assert sum(map(np.vdot, gradients, moves)) == pytest.approx((loss(1) - loss(-1)) / 2, rel=1e-5)
    assert data.accepts((gradients, x))
    assert not data.accepts((gradients, 1.001 * x))
    assert not data.accepts(([1.001 * g for g in gradients], x))


def test_the_program_does_not_grow_with_the_number_of_cones():
    def blocks(count):
        X, radii = cp.Variable((count, 4)), given(np.ones(count))
        cones = [cp.norm(X[k]) <= radii[k] for k in range(count)]
        cones += [cp.reshape(X[k], (2, 2), order="C") >> 0 for k in range(count)]
        model = _Model(cp.Problem(cp.Minimize(cp.sum(cp.exp(X))), cones), [radii], [X])
        return model.program.kinds, len(jax.tree.leaves(model))

    assert blocks(2) == blocks(20)
    assert blocks(2)[0] == ("soc", "psd", "exp")


def test_only_what_a_parameter_enters_is_batched_with_it():
    x, A, b = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [A @ x <= b])
    (rows,) = _Model(problem, [A, b], [x]).program.blocks
    data = lambda *values: (rows.A(values).matrix, rows.b(values))
    matrix, offsets = jax.vmap(data, (None, 0), (None, 0))(jnp.arange(6.0), jnp.eye(3))
    np.testing.assert_array_equal(matrix, -np.arange(6).reshape(3, 2))
    np.testing.assert_array_equal(offsets, np.eye(3))
