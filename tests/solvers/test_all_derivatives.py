"""Derivatives of solutions against closed forms, for each solver that has them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data
from jax.experimental import sparse

import fomjax as fom
from fomjax import Status, functions, sets
from tests.solvers import models
from tests.solvers.models import IMPLICIT, SUBGRADIENT, absolute, parabola

PROBLEM = models.planted()
each = lambda names: pytest.mark.parametrize("name", names)
close = lambda actual, expected, rtol=1e-5: np.testing.assert_allclose(
    actual, expected, rtol=rtol, atol=rtol * np.abs(expected).max()
)


@each(IMPLICIT)
def test_through_closures_in_a_batch_with_one_failure(name):
    def solve(theta, lam):
        solution = models.solve(name, parabola(theta), None, absolute(lam), 0.0)
        return jnp.stack([solution.x, solution.value])

    theta, lam = np.array([3.0, -4.0, 0.3, np.nan]), np.array([1.0, 1.5, 1.0, 1.0])
    by_theta, by_lam = jax.jit(jax.vmap(jax.jacrev(solve, (0, 1))))(theta, lam)
    assert np.isnan([by_theta[3], by_lam[3]]).all()
    close(by_theta[:3], [[1, 1], [1, -1.5], [0, 0.3]])
    close(by_lam[:3], [[-1, 2], [1, 2.5], [0, 0]])


@each(IMPLICIT)
def test_unrolling_differentiates_the_steps_that_were_taken(name):
    def total(lam):
        solution = models.lasso(name, *PROBLEM[:2], lam, max_iter=4, tol=0, diff="unroll")
        return solution.x @ np.arange(6.0) + solution.value

    both = jax.jit(jax.value_and_grad(total))
    difference = (both(0.7 + 1e-6)[0] - both(0.7 - 1e-6)[0]) / 2e-6
    close(both(0.7)[1], difference)
    assert abs(difference - PROBLEM.slope @ np.arange(6) - np.abs(PROBLEM.x).sum()) > 1e-3


def test_unrolling_gives_the_limit_s_derivative_to_the_instances_that_reached_it():
    def solve(lam, tol):
        x0 = PROBLEM.x + jnp.where(tol > 0, 0, 1)  # a warm start leaves nothing to unroll
        return models.lasso("fista", *PROBLEM[:2], lam, x0, tol=tol, max_iter=1, diff="unroll").x

    slopes = jax.jit(jax.vmap(jax.jacrev(solve), (None, 0)))(0.7, np.array([1e-8, 0]))
    close(slopes[0], PROBLEM.slope)
    close(slopes[1], (solve(0.7 + 1e-6, 0) - solve(0.7 - 1e-6, 0)) / 2e-6)


@each(IMPLICIT)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_lasso_in_its_matrix_target_and_penalty(name, dtype):
    weights = np.arange(1.0, 7.0, dtype=dtype)
    support, signs = PROBLEM.x != 0, np.sign(PROBLEM.x)

    def closed_form(M, b, lam):
        S = M[:, support]
        return jnp.linalg.solve(S.T @ S, b @ S - lam * signs[support]) @ weights[support]

    data = [np.asarray(field, dtype) for field in PROBLEM.data]
    ours = jax.jit(jax.grad(lambda *data: models.lasso(name, *data).x @ weights, (0, 1, 2)))(*data)
    expected = jax.jit(jax.grad(closed_form, (0, 1, 2)))(*PROBLEM.data)
    for actual, reference in zip(ours, expected, strict=True):
        assert actual.dtype == dtype
        close(actual, reference, 1e-5 if dtype == "float64" else 1e-2)


def shrunk(name, theta, **options):
    """argmin ½(x − 4)² + ½θx² = 4/(1 + θ), and the minimum 8θ/(1 + θ)."""
    solution = models.solve(name, parabola(4.0), None, parabola(0.0, theta), 0.0, **options)
    return jnp.stack([solution.x, solution.value])


NESTINGS = [
    (outer, inner) for outer in (jax.jacfwd, jax.jacrev) for inner in (jax.jacfwd, jax.jacrev)
]


@pytest.mark.parametrize(
    ("name", "outer", "inner"),
    [("fista", *pair) for pair in NESTINGS]
    + [(name, *NESTINGS[i % 4]) for i, name in enumerate(IMPLICIT) if name != "fista"],
)
def test_second_derivatives(name, outer, inner):
    close(jax.jit(outer(inner(lambda theta: shrunk(name, theta))))(1.0), [1, -2])


def test_second_derivatives_through_scan_vmap_and_unrolling():
    def total(theta, **options):
        body = lambda sum_, c: (sum_ + shrunk("fista", theta * c, **options), None)
        return jax.lax.scan(body, jnp.zeros(2), jnp.ones(3))[0]

    close(jax.jit(jax.jacrev(jax.jacrev(total)))(1.0), [3, -6])
    close(jax.vmap(jax.hessian(jax.jit(total)))(jnp.ones(2)), [[3, -6]] * 2)
    # One step of length t from 0 gives x = 4t/(1 + tθ).
    one_step = lambda theta: shrunk("fista", theta, step=0.5, max_iter=1, tol=0, diff="unroll")[0]
    close(jax.jit(jax.hessian(one_step))(1.0), 1 / 1.5**3)


def test_second_derivatives_through_scan_and_a_threshold_search():
    def total(theta):
        def body(sum_, c):  # on the simplex, x₁ = (θ²c + 1)/2 for these targets
            target = jnp.array([c * theta**2, 0.0, -9.0])
            return sum_ + fom.fista(parabola(target), sets.simplex(), jnp.zeros(3)).x[0] ** 2, None

        return jax.lax.scan(body, 0.0, jnp.ones(2))[0]

    close(jax.jit(jax.grad(jax.grad(total)))(0.5), 2 * (3 * 0.5**2 + 1))


def test_a_solve_inside_another_s_oracle():
    def outer(theta):
        # The inner minimum is the Huber function, whose slope beyond 1 is 1.
        huber = lambda x: fom.fista(parabola(x), functions.l1(), 0.0).value
        prox = lambda v, alpha: fom.prox_gradient(parabola(v), absolute(alpha * theta), 0.0).x
        g = fom.Function(lambda x: theta * jnp.abs(x), prox=prox)
        return fom.fista(lambda x: huber(x) + (x - 5 * theta) ** 2, g, 0.0).x

    close(jax.jit(jax.value_and_grad(outer))(1.0), [4, 4.5])


@each(["prox_gradient", "fista", "sfista", "adlpmm", "nested_fista"])
def test_exact_zeros_and_a_singular_system(name):
    def solve(M, b, lam):
        return models.lasso(name, M, b, lam).x

    slope = jax.jit(jax.jacfwd(solve, 2))
    regular = slope(np.array([[1, 0, 0.2], [0, 1, 0.1]]), np.array([3, 0.2]), 1.0)
    close(regular, [-1, 0, 0])
    assert name in ("sfista", "nested_fista") or regular[1:].tolist() == [0, 0]
    singular = slope(np.array([[1.0, 1, 0], [0, 0, 0]]), np.array([3.0, 0]), 1.0)
    close(singular.sum(), -1)


def test_a_singular_system_in_reverse():
    solve = lambda lam: models.lasso("fista", np.ones((1, 2)), np.array([3.0]), lam).x
    close(jax.jacrev(solve)(1.0), [-0.5, -0.5])


@pytest.mark.parametrize(("diff", "expected"), [("implicit", 0), ("unroll", 0.25), ("none", 0)])
def test_the_start_matters_only_when_unrolled(diff, expected):
    solve = lambda x0: (
        fom.prox_gradient(parabola(3.0), None, x0, step=0.5, max_iter=2, tol=0, diff=diff).x
    )
    assert jax.grad(solve)(0.0) == expected


def test_unrolling_learns_a_step_and_passes_over_rejected_trials():
    options = {"max_iter": 2, "tol": 0, "diff": "unroll"}
    by_step = jax.grad(lambda t: fom.prox_gradient(parabola(3.0), None, 0.0, step=t, **options).x)
    close(by_step(0.5), 3)  # x = 3 − 3(1 − t)²
    step = fom.Backtracking(initial=500.0)  # the first trials leave the domain of the root
    root = lambda c: fom.fista(lambda x: x - 2 * c * jnp.sqrt(x), None, 9.0, step=step, **options).x
    close(jax.jit(jax.grad(root))(2.0), (root(2 + 1e-6) - root(2 - 1e-6)) / 2e-6)


@pytest.mark.parametrize("diff", ["implicit", "unroll"])
def test_a_failed_line_search_has_nan_derivatives(diff):
    def solve(theta, sign):
        f = fom.Function(lambda x: (x - theta) ** 2, grad=lambda x: 2 * sign * (x - theta))
        solution = fom.fista(f, None, 0.0, diff=diff, max_iter=50)
        return solution.x, solution.status

    slope, status = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(
        np.ones(2), np.array([1.0, -1])
    )
    assert status[1] == Status.LINE_SEARCH_FAILED
    np.testing.assert_allclose(slope, [1, np.nan], rtol=1e-5)


@each(SUBGRADIENT)
def test_subgradient_methods_must_be_told_how(name):
    solve = lambda theta, **options: (
        models.solve(name, parabola(theta), None, None, 0.0, **options).x
    )
    with pytest.raises(TypeError, match="adlpmm or sfista"):
        jax.grad(solve)(1.0)
    with pytest.raises(ValueError, match="no implicit derivative"):
        solve(1.0, diff="implicit")
    assert jax.grad(lambda theta: solve(theta, diff="none"))(1.0) == 0


@each(["fista", "adlpmm", "comd"])
def test_unrolling_costs_nothing_until_it_is_differentiated(name):
    def loops(diff):
        program = jax.jit(lambda lam: models.lasso(name, *PROBLEM[:2], lam, diff=diff).x).lower(0.7)
        return program.as_text().count("stablehlo.while")

    assert loops("unroll") == loops("none") > 0


def test_the_value_moves_with_the_bounds_of_a_set():
    solve = lambda upper: fom.fista(
        parabola(jnp.array([3.0, 0.5])), sets.box(0, upper), jnp.zeros(2)
    )
    close(jax.grad(lambda upper: solve(upper).value)(1.0), -2)


def test_complex_solutions():
    solve = lambda lam: fom.fista(parabola(3 + 4j), lam * functions.l1(), 0j).x
    close(jax.jacfwd(solve)(1.0), -0.6 - 0.8j)
    close(jax.grad(lambda lam: solve(lam).imag)(1.0), -0.8)


def test_the_stored_values_of_a_large_sparse_matrix():
    size = 100_000
    generator = np.random.default_rng(0)
    values, b = generator.uniform(1, 2, size), generator.normal(size=size)
    indices = np.stack([np.arange(size), generator.permutation(size)], 1)

    def total(values):
        A = sparse.BCOO((values, indices), shape=(size, size))
        return fom.fista(
            functions.least_squares(A, b), 0.5 * functions.l1(), jnp.zeros(size), tol=1e-12
        ).x.sum()

    compiled = jax.jit(jax.grad(total)).lower(values).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * 8 * size
    # With one entry v in each row and column, x = (vb − λ sign b)/v² wherever that keeps its sign.
    expected = np.where(np.abs(values * b) > 0.5, np.sign(b) / values**3 - b / values**2, 0)
    close(compiled(values), expected)


def test_memory_does_not_grow_with_the_iterations():
    def memory(max_iter, diff):
        f = lambda theta: fom.fista(
            parabola(theta), None, jnp.zeros(1000), max_iter=max_iter, diff=diff
        )
        compiled = jax.jit(jax.grad(lambda theta: f(theta).x.sum())).lower(np.ones(1000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10**6, "implicit") == memory(10, "implicit")
    assert memory(10_000, "unroll") < 8 * 1000 * 10_000 / 5  # one vector for each step is 5× this


def isotropic(name, image, lam, **options):
    D = lambda x: jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, append=x[:, -1:])])
    terms = functions.squared_distance(image), lam * functions.along(functions.euclidean_norm(), 0)
    return getattr(fom, name)(*terms, D, *[None] * (name == "sfista"), image, **options).x


def test_isotropic_total_variation_whose_dual_is_barely_determined():
    noisy = np.random.default_rng(0).normal(size=(24, 24))
    both = jax.jit(jax.value_and_grad(lambda lam: jnp.sum(isotropic("fdpg", noisy, lam) ** 2)))
    close(both(0.6)[1], (both(0.6 + 1e-4)[0] - both(0.6 - 1e-4)[0]) / 2e-4, 1e-3)


def test_isotropic_total_variation_of_a_photograph_with_flat_regions():
    image = skimage.data.camera()[40:104:2, 150:214:2] / 255
    image[:8] = image[0, 0]
    loss = lambda lam, **options: jnp.sum((isotropic("fdpg", image, lam, **options) - image) ** 2)
    tight = jax.jit(lambda lam: loss(lam, tol=1e-13, max_iter=50_000))
    close(jax.jit(jax.grad(loss))(0.25), (tight(0.2501) - tight(0.2499)) / 2e-4, 1e-3)


def test_an_answer_on_the_wrong_piece_and_one_that_has_no_right_piece():
    def solve(b, curvature, tol):
        # Steps this short leave x₂ at 0.999, and the solution has it at its bound if b₂ > 1.
        f = lambda x: 0.5 * (x[0] - b[0]) ** 2 + curvature * x[1] ** 2 / 2 - 1e-9 * b[1] * x[1]
        box, x0 = sets.box(-jnp.inf, jnp.array([9.0, 1.0])), jnp.array([0.0, 0.999])
        return fom.prox_gradient(f, box, x0, step=1.0, tol=tol).x

    b, curvature = np.array([[3, 2.0], [3, 0.5], [3, -1.0]]), np.array([1e-9, 1e-9, 0])
    slopes = jax.jit(jax.vmap(jax.jacfwd(solve), (0, 0, None)))(b, curvature, 0.0)
    close(slopes[:2], [np.diag([1, 0]), np.eye(2)], 1e-3)
    assert np.isnan(slopes[2]).all()  # x₂ falls without bound


def test_a_change_that_makes_the_solution_jump_has_no_derivative():
    def solve(weights):
        f = functions.least_squares(np.ones((1, 2)), np.array([3.0]))
        return fom.fista(f, functions.l1(weights), jnp.zeros(2)).x

    along = lambda direction: jax.jvp(solve, (np.ones(2),), (direction,))[1]
    together, apart = jax.jit(jax.vmap(along))(np.array([[1.0, 1], [1, 0]]))
    close(together, [-0.5, -0.5])
    assert np.isnan(apart).all()
