"""Inputs as people hold them, and the errors for bad ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import fomjax as fom
from fomjax import functions, sets
from tests.operators.table import each, quick

INF, NAN = np.inf, np.nan
X, SQUARE = np.array([1.0, 2.0]), np.eye(2)

MISTAKES = [
    (lambda: fom.prox_l1(X, -1), "alpha must be non-negative.*got -1"),
    (lambda: fom.prox_l1(X, X), r"alpha must be a single number.*\(2,\)"),
    (lambda: fom.prox_huber(X, -1, 1), "mu must be non-negative"),
    (lambda: fom.proj_euclidean_ball(X, -1), "radius must be non-negative"),
    (lambda: fom.proj_euclidean_ball(X, center=[0, NAN]), "center contains NaN"),
    (lambda: fom.proj_simplex(X, -1), "radius must be non-negative"),
    (lambda: fom.proj_simplex(X, INF), "radius must be non-negative and finite"),
    (lambda: fom.proj_simplex(np.zeros(0)), "at least one entry"),
    (lambda: fom.proj_l1_ball(X, NAN), "radius must be non-negative"),
    (lambda: fom.proj_l1ball_box(X, [1, -1]), "weights must be non-negative"),
    (lambda: fom.proj_l1ball_box(X, upper=-1), "upper must be non-negative"),
    (lambda: fom.proj_product(X, 0), "radius.*must be positive"),
    (lambda: fom.proj_nuclear_ball(SQUARE, -1), "radius must be non-negative"),
    (lambda: fom.proj_spectahedron(SQUARE, -1), "radius must be non-negative"),
    (lambda: fom.proj_box(X, 1, 0), "bounds are crossed.*got 1 and 0"),
    (lambda: fom.proj_box(X, INF, INF), "bounds are crossed"),
    (lambda: sets.box({"a": X, "b": 3.0}, 2.5), "bounds are crossed"),
    (
        lambda: sets.box(np.zeros(2), np.ones(3)),
        r"lower has shape \(2,\) but upper has shape \(3,\)",
    ),
    (
        lambda: fom.proj_box(X, np.zeros((2, 1)), 1),
        r"lower has shape \(2, 1\) but x has shape \(2,\)",
    ),
    (lambda: fom.proj_spectral_box_sym(SQUARE, 1, 0), "bounds are crossed"),
    (lambda: fom.proj_hyperplane_box(X, [1, 1], -1, 0, INF), "set is empty"),
    (lambda: sets.hyperplane_box([1, 0], 3, 0, [1, INF]), "set is empty: b is 3.*from 0 to 1"),
    (lambda: sets.halfspace_box([1, -1], -2, 0, 1), "set is empty"),
    (lambda: sets.simplex(upper=0.4).project(X), "set is empty: radius is 1"),
    (lambda: sets.simplex(lower=0.6, equality=False).project(X), "set is empty"),
    (lambda: sets.spectahedron(upper=0.4).project(SQUARE), "set is empty"),
    (lambda: fom.proj_spectahedron_box(SQUARE, 1, 0.6), "set is empty"),
    (lambda: sets.halfspace([0, 0], -1), "half-space is empty"),
    (lambda: sets.two_halfspaces(X, -1, -3 * X, -1), "set is empty"),
    (lambda: sets.two_halfspaces(X, 1, 0 * X, 1), "must not be zero"),
    (lambda: fom.proj_halfspace(X, X[:, None], 1), r"a has shape \(2, 1\) but x has shape \(2,\)"),
    (lambda: fom.proj_hyperplane_box(SQUARE, X, 1), r"a has shape \(2,\) but x has shape \(2, 2\)"),
    (lambda: fom.prox_sum_k_largest(X, 3, 1), "k must be at most the number of entries, 2"),
    (lambda: fom.prox_sum_k_largest_abs(X, 0, 1), "k must be a whole number, at least 1"),
    (lambda: functions.ky_fan(1.5), "k must be a whole number"),
    (lambda: fom.prox_ky_fan(np.ones((5, 2)), 3, 1), "number of singular values, 2"),
    (lambda: fom.prox_sum_k_largest_eigenvalues(SQUARE, 3, 1), "number of eigenvalues, 2"),
    (lambda: fom.proj_psd(np.ones((2, 3))), r"X must be a square matrix.*\(2, 3\)"),
    (lambda: fom.prox_nuclear(X, 1), r"X must be a 2-D matrix.*\(2,\)"),
    (lambda: fom.proj_lorentz(SQUARE), "x must be a vector"),
    (lambda: functions.quadratic(np.ones((2, 3)), 0), "A must be a square matrix"),
    (lambda: functions.quadratic(np.diag([1, -1]), 0), "positive semidefinite"),
    (lambda: functions.quadratic(np.diag([1, 0]), 0).grad_conj(X), "positive definite"),
    (lambda: functions.quadratic(SQUARE, X[:, None])(X), r"b has shape \(2, 1\) but x has shape"),
    (lambda: sets.affine_set([[1, 2], [2, 4]], X), "full row rank"),
    (lambda: sets.affine_set([[1, 2], [0, 0]], X), "full row rank"),
    (lambda: sets.affine_set([[1, INF]], [1]), "A contains NaN or infinity"),
    (lambda: sets.affine_set([[1, 2]], X), r"b has shape \(2,\) but A has shape \(1, 2\)"),
    (
        lambda: fom.proj_affine_set(X, [[1, 2]], [[1]]),
        r"b has shape \(1, 1\) but Ax has shape \(1,\)",
    ),
    (lambda: functions.norm2_linear(np.ones((3, 2))), "full row rank"),
    (lambda: fom.prox_norm2_linear(np.ones(3), SQUARE, 1), r"\(2, 2\) but x has shape \(3,\)"),
]


@pytest.mark.parametrize(("call", "message"), MISTAKES)
def test_a_concrete_mistake_raises_outside_and_inside_jit(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    with pytest.raises(ValueError, match=message):
        jax.make_jaxpr(call)()


def test_equality_must_be_a_flag():
    with pytest.raises(TypeError, match="equality must be True or False, got 'ineq'"):
        fom.proj_simplex(X, 1, "ineq")


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_every_form_of_a_matrix_gives_the_same_answer():
    A, x = np.array([[1, 0, 2], [0, 3, 1]]), np.array([1, 2, 3])
    expected = x - np.linalg.pinv(A) @ (A @ x - [1, 0])
    dense = [A.tolist(), A, np.matrix(A), pd.DataFrame(A), jnp.asarray(A)]
    for form in [*dense, scipy.sparse.csc_array(A), sparse.BCOO.fromdense(A)]:
        p = fom.proj_affine_set(pd.Series(x), form, np.array([True, False]))
        assert_allclose(p, expected, atol=1e-14)
    assert_allclose(fom.proj_affine_set(x[:, None], A, [[1], [0]]), expected[:, None], atol=1e-14)


def test_integers_and_python_numbers_do_not_widen_float32():
    x = np.array([1, 2], np.float32)
    results = lambda x: [
        fom.proj_box(x, [0, 0], 1.5),
        fom.proj_hyperplane_box(x, [1, 2], 1, 0),
        fom.proj_halfspace(x, x, 1),
        fom.proj_two_halfspaces(x, x, 1, -x, 1.0),
        fom.proj_affine_set(x, x[None], 1),
        fom.prox_quadratic(x, jnp.outer(x, x), 0, 1),
        fom.prox_norm2_linear(x, x[None], 1),
        fom.proj_product(x, 3),
        fom.prox_ky_fan(x[None], 1, 1),
        fom.prox_l1(x.astype(np.float16), 1),
    ]
    assert {r.dtype.name for r in jax.eval_shape(results, x)} == {"float32"}


@each(lambda row: row.kind == "starred")
def test_a_pytree_is_one_long_vector(row):
    split = lambda v: {"a": v[0], "b": (v[1:].reshape(2, 2),)} if np.ndim(v) else v
    x, values = row.generic(8)[-2], row.values()
    parts = {name: split(v) for name, v in values.items()}

    def both(x):
        f, g = row.entry(values), row.entry(parts)
        p = row.apply(split(x), parts, 0.9)
        return (split(q := row.prox(f, x, 0.9)), f(q), f(x)), (p, g(p), g(split(x)))

    jax.tree.map(lambda u, v: assert_allclose(u, v, atol=1e-14), *quick(both)(x))


@each(lambda row: row.takes_complex is False)
def test_an_operator_that_needs_an_order_refuses_complex_input(row):
    x = row.generic(1)[0] + 1j
    if row.has_prox:
        with pytest.raises(TypeError, match="must be real"):
            row.apply(x, row.values(), 0.9)
    with pytest.raises(TypeError, match="must be real"):
        row.entry(row.values())(x)


@each(lambda row: row.takes_complex)
def test_complex_input_follows_from_real_input_by_a_change_of_phases(row):
    """A diagonal unitary T carries each real problem to a complex one, and its solution too."""
    rng, x, values = row.rng(), row.generic(8)[-2], row.values()
    if row.kind == "starred":
        x[1] = 0
    t = np.exp(1j * rng.normal(size=len(x)))
    right = t.conj() if row.kind == "symmetric" else np.exp(1j * rng.normal(size=x.shape[-1]))
    T = np.outer(t, right) if x.ndim == 2 else t
    turned = dict(values)
    if "A" in values:
        turned["A"] = values["A"] * t.conj()[None, :]
    if row.operator == "prox_quadratic":
        turned["A"] = t[:, None] * turned["A"]
    for name in ("center", "b"):
        if np.shape(values.get(name)) == x.shape:
            turned[name] = T * values[name]
    E = rng.normal(size=x.shape) + 1j * rng.normal(size=x.shape)

    @quick
    def run(z):
        f = row.entry(turned)
        return *jax.jvp(lambda z: row.prox(f, z, 0.9), (z,), (E,)), f(row.prox(f, z, 0.9))

    f = row.entry(values)
    expected, value = quick(lambda x: (p := row.apply(x, values, 0.9), f(p)))(x)
    p, change, complex_value = run(T * x)
    assert_allclose(p, T * expected, atol=1e-13)
    assert_allclose(complex_value, value, atol=1e-13)
    assert_allclose(change, (run(T * x + 1e-6 * E)[0] - run(T * x - 1e-6 * E)[0]) / 2e-6, atol=1e-7)
