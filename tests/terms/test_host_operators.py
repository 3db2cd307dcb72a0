"""Linear maps that run outside JAX: pairs of callbacks, and SciPy's and PyLops's operators."""

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import fomjax as fom
from fomjax import functions, sets
from tests.solvers.models import ALL, IMPLICIT, assert_solved, lasso, planted

M, B, X = np.array([[1, 0.5], [0, 1], [1, 1]]), np.array([1.0, 2.0, 3.0]), np.array([0.3, -2.0])
SLOPE = np.array([4, 2, 5]) / 9  # the column sums of M's pseudo-inverse


def callbacks(M):
    """The two products, as callbacks that JAX can neither batch nor differentiate."""
    shaped = lambda length, like: jax.ShapeDtypeStruct((length,), like.dtype)
    return (
        lambda x: jax.pure_callback(np.matmul, shaped(M.shape[0], x), M, x),
        lambda y: jax.pure_callback(np.matmul, shaped(M.shape[1], y), y, M),
    )


FORMS = {
    "callbacks": lambda M: fom.LinearMap(*callbacks(M)),
    "SciPy": lambda M: LinearOperator(M.shape, lambda x: M @ x, lambda y: M.conj().T @ y),
    "PyLops": lambda M: pylops.MatrixMult(M, dtype=M.dtype),
}


def fitted_sum(A, b):
    return fom.fista(functions.least_squares(A, b), None, jnp.zeros(2)).x.sum()


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_a_solve_through_callbacks_has_derivatives_in_float32(mode):
    with jax.enable_x64(False):
        slope = jax.jit(mode(lambda b: fitted_sum(FORMS["callbacks"](M), b)))(B)
    assert_allclose(slope, SLOPE, rtol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_every_transformation_of_a_product(form):
    A = fom.LinearMap(FORMS[form](M))
    half_square = lambda x: jnp.sum(A(x) ** 2) / 2

    @jax.jit
    def results(x, y):
        stack = jnp.stack([x, 2 * x], 1)
        mapped = jax.vmap(A, 1, 1)(stack)
        return jax.hessian(half_square)(x), jax.jacrev(A.adjoint)(y), mapped

    for result, wanted in zip(results(X, B), (M.T @ M, M.T, np.outer(M @ X, [1, 2])), strict=True):
        assert_allclose(result, wanted, atol=1e-14)


# fista is tested above, and prox_gradient meets a map in the same way.
@pytest.mark.parametrize("name", [name for name in ALL if name not in ("fista", "prox_gradient")])
def test_the_other_solvers_solve_and_differentiate(name):
    problem, form = planted(), list(FORMS)[ALL.index(name) % 3]
    A = FORMS[form](problem.M)

    def run(lam):
        solution = lasso(name, A, problem.b, lam, jnp.zeros(6))
        return solution.x, solution

    mode = jax.jacfwd if form == "SciPy" else jax.jacrev
    batched = jax.vmap(mode(run, has_aux=True) if name in IMPLICIT else run)
    slopes, solutions = jax.jit(batched)(jnp.full(2, problem.lam))
    assert_solved(name, solutions, problem.x)
    if name in IMPLICIT:
        assert_allclose(slopes, [problem.slope] * 2, atol=1e-5)


def test_second_and_sharded_derivatives():
    A = FORMS["callbacks"](jnp.asarray(M))
    curvature = jax.jit(jax.hessian(lambda b: fitted_sum(A, b) ** 2 / 2))(B)
    assert_allclose(curvature, np.outer(SLOPE, SLOPE), atol=1e-7)
    sharded = fom.shard_vmap(jax.grad(lambda b: fitted_sum(aslinearoperator(M), b)))
    assert_allclose(sharded(np.outer([1, 2, 3], B)), [SLOPE] * 3, atol=1e-7)


def test_data_inside_the_map_may_be_batched_and_data_around_it_differentiated():
    images = jax.vmap(lambda M, x: FORMS["callbacks"](M)(x))(np.stack([M, 2 * M]), np.stack([X, X]))
    assert_allclose(images, [M @ X, 2 * M @ X])
    forward, adjoint = callbacks(M)
    scaled = lambda w: fom.LinearMap(lambda x: w * forward(x), lambda y: adjoint(w * y))
    assert_allclose(jax.jacrev(lambda w: scaled(w)(w * X))(3.0), 6 * M @ X)
    with pytest.raises(TypeError, match="no derivative in data that enter its callbacks"):
        jax.jacrev(lambda w: scaled(w).adjoint(w * B))(3.0)


@pytest.mark.parametrize(("entries", "point"), [(1j, 1.0), (1j, 1 - 2j), (1.0, 1 - 2j)])
def test_complex_operators_and_points(entries, point):
    matrix, x = M + entries * M[::-1], point * X
    A = fom.LinearMap(FORMS["SciPy"](matrix))
    loss = lambda product: lambda x: jnp.sum(jnp.abs(product(x) - B) ** 2)
    assert_allclose(jax.jit(jax.grad(loss(A)))(x), jax.grad(loss(lambda x: matrix @ x))(x))


def test_points_have_the_shapes_that_pylops_takes():
    gradient = pylops.Gradient((3, 4), kind="forward")
    A, image = fom.LinearMap(gradient), np.random.default_rng(0).normal(size=(3, 4))
    for x in (image, image.ravel(), np.stack([image, -image], -1), image.reshape(12, 1)):
        assert_allclose(A(x), gradient @ x, strict=True)
        assert_allclose(A.adjoint(gradient @ x, x), gradient.H @ (gradient @ x), strict=True)
    with pytest.raises(ValueError, match=r"\(4, 3\).* must have shape \(12,\) or \(3, 4\)"):
        A(image.T)


def test_an_operator_gets_its_own_type_and_may_reuse_buffers():
    result, seen = np.empty(2), set()

    def double(x):
        seen.add(x.dtype)
        x *= 2
        result[:] = x
        return result

    A = fom.LinearMap(LinearOperator((2, 2), double, double, dtype=float))
    with jax.enable_x64(False):
        assert_allclose(A(np.eye(2)), 2 * np.eye(2, dtype=np.float32), strict=True)
    assert seen == {np.dtype(float)}


def test_an_operator_never_sees_nan():
    check = np.asarray_chkfinite
    A = fom.LinearMap(LinearOperator((2, 2), check, check))
    assert_allclose(jax.vmap(A)(np.array([[1, np.nan], X])), [[np.nan, np.nan], X])


def test_float64_that_is_switched_on_for_one_thread():
    scales = np.linspace(1, 2, 50_000)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            A = fom.LinearMap(pylops.Diagonal(scales))
            image = np.asarray(jax.jit(lambda x: A(jnp.sqrt(x)))(scales))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_allclose(image, scales**1.5, rtol=1e-14)


def test_solves_with_one_operator_share_a_compilation_and_others_do_not(compilations):
    A = aslinearoperator(M)
    assert_allclose(fitted_sum(A, B), SLOPE @ B, rtol=1e-6)
    compilations.clear()
    assert_allclose(fitted_sum(A, 2 * B), 2 * SLOPE @ B, rtol=1e-6)
    assert not compilations
    assert_allclose(fitted_sum(aslinearoperator(2 * M), B), SLOPE @ B / 2, rtol=1e-6)


def test_entries_that_factor_a_matrix_take_an_operator():
    A = aslinearoperator(M)
    assert_allclose(functions.quadratic(A.H @ A, 0).grad(X), M.T @ M @ X)
    assert_allclose(sets.affine_set(A.H, X).project(0 * B), np.linalg.pinv(M.T) @ X)


def test_mistakes():
    trace = lambda A: jax.eval_shape(lambda: fitted_sum(A, B))
    with pytest.raises(ValueError, match="the adjoint of A fails the dot-product test"):
        trace(LinearOperator(M.shape, M.dot, lambda y: 2 * y @ M))
    with pytest.raises(ValueError, match="the rmatvec of A must map 3 numbers to 2"):
        trace(LinearOperator(M.shape, M.dot, lambda y: y))
    with pytest.raises(
        TypeError, match=r"cannot differentiate a callback.*LinearMap\(forward, adj"
    ):
        trace(callbacks(M)[0])
    with pytest.raises(TypeError, match=r"cannot be traced.*LinearOperator"):
        trace(fom.LinearMap(M.dot, M.T.dot))
