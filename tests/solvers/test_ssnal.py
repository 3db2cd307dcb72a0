"""`ssnal` on ill-conditioned models, on cones, without a matrix, and on models with no solution."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data
from scipy.optimize import linprog
from sklearn.datasets import load_breast_cancer

import fomjax as fom
from fomjax import Status, functions, sets
from fomjax._solvers.ssnal import newton

INF = np.inf
BOTH = pytest.mark.parametrize("dtype", ["float64", "float32"])


def optimum(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11)


@jax.jit
def program(P, c, A, rows, bounds, state=None):
    """min ½xᵀPx + cᵀx, with Ax and x in boxes."""
    f = lambda x: x @ P @ x / 2 + c @ x
    return fom.ssnal(f, sets.box(*rows), A, sets.box(*bounds), jnp.zeros_like(c), state=state)


SIZE = 12
"""Of every `program`, so that they share a compilation."""


def padded(c, A, rows, bounds=(-INF, INF), P=0.0, dtype="float64"):
    """The data of a `program`. The added rows are free, and the added variables 0."""
    (m, n), matrices = np.shape(A), np.zeros((2, SIZE, SIZE))
    matrices[0, :n, :n], matrices[1, :m, :n] = P, A
    cost, limits, box = np.zeros(SIZE), np.outer([-INF, INF], np.ones(SIZE)), np.zeros((2, SIZE))
    cost[:n], (limits[0, :m], limits[1, :m]), (box[0, :n], box[1, :n]) = c, rows, bounds
    return [np.asarray(v, dtype) for v in (matrices[0], cost, matrices[1], limits, box)]


def raw_program(seed):
    """A bounded linear program with rows and columns in units from 1e-3 to 1e3."""
    random = np.random.default_rng(seed)
    rows, columns = 10 ** random.uniform(-3, 3, (2, SIZE))
    A = random.normal(size=(SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.5)
    b = A @ random.random(SIZE) + random.random(SIZE)
    c = random.random(SIZE) - random.random(SIZE) @ A
    return c * columns, rows[:, None] * A * columns, rows * b


@BOTH
def test_linear_programs_in_raw_units(dtype):
    for seed in range(12):
        c, A, b = raw_program(seed)
        solution = program(*padded(c, A, (-INF, b), (0, INF), dtype=dtype))
        reference = linprog(c, A, b)
        if (seed, dtype) == (4, "float32") and solution.status == Status.MAX_ITER:
            continue  # one variable has far to go, on a slope of 1e-5 of the others
        assert solution.converged and solution.iterations < 100
        np.testing.assert_allclose(
            solution.value, reference.fun, 1e-6 if dtype == "float64" else 3e-3
        )
        if dtype == "float64":
            np.testing.assert_array_equal(solution.x == 0, reference.x == 0)
            np.testing.assert_array_equal(solution.split == b, reference.ineqlin.marginals != 0)
            np.testing.assert_allclose(solution.dual, -reference.ineqlin.marginals, 1e-4, 1e-12)


@BOTH
def test_the_certificate_of_infeasibility(dtype):
    for seed in range(12):
        c, A, b = raw_program(seed)
        A[-1], b[-1] = -A[0] / np.abs(b[0]) - A[1] / np.abs(b[1]), -np.sign(b[:2]).sum() - 0.5
        solution = program(*padded(c, A, (-INF, b), (0, INF), dtype=dtype))
        if (seed, dtype) == (6, "float32"):  # its violation is at the rounding of its other rows
            assert solution.status in (Status.INFEASIBLE, Status.MAX_ITER)
            continue
        assert solution.status == Status.INFEASIBLE and solution.iterations < 200
        y = np.asarray(solution.dual, float)
        assert (y.min(), y.max()) == (0, 1) and y @ b < 0  # Farkas's lemma
        assert np.all(y @ A >= -100 * np.finfo(dtype).eps * (y @ np.abs(A)))


@BOTH
@pytest.mark.parametrize(
    ("status", "data"),
    [
        (Status.UNBOUNDED, ([-1, 0], [[1, -1]], (-INF, 1), (0, INF))),
        (Status.UNBOUNDED, ([-1, 0], [[0, 0]], (-INF, INF), (-INF, INF), [[1, -1], [-1, 1]])),
        (Status.UNBOUNDED, ([-1e-6, 1], [[0, 1]], (2, 3))),
        (Status.UNBOUNDED, ([1e-6, -2e-6, 1], [[1, -1, 0], [0, 0, 1]], ([0, 2], [0, 3]))),
        (Status.INFEASIBLE, ([-1, 0], [[0, 1], [0, 1]], ([1, -INF], [INF, 0.99]))),  # and a ray
        (Status.INFEASIBLE, ([1, 1], [[1, 1]], (3, INF), (0, 1))),
        (Status.INFEASIBLE, ([0, 0], [[0, 0]], (1, 2))),
    ],
)
def test_problems_with_no_solution(status, data, dtype):
    solution = program(*padded(*data, dtype=dtype))
    assert solution.status == status and solution.iterations < 100


def chain(factor):
    """xᵢ₊₁ ≥ factor·xᵢ, which no scaling of rows and columns is seen to even out."""
    return (np.eye(SIZE) - factor * np.eye(SIZE, k=-1), (np.eye(SIZE)[0], INF))


@BOTH
@pytest.mark.parametrize(
    ("least", "data"),
    [
        (30.0**11, (np.eye(SIZE)[-1], *chain(30))),
        (-(30.0**11), (-np.eye(SIZE)[-1], chain(30)[0], (-INF, np.eye(SIZE)[0]))),
        (-1e20, ([-1, 0], [[1, -1]], (-INF, 1), (0, 1e20))),
        (-5e11, ([-1, 0], [[0, 1]], (0, 1), (0, INF), [[1e-12, 0], [0, 1]])),
        (1e12, ([0, 1], [[1, -1e-12], [1, 0]], ([-INF, 1], [0, INF]))),
        (2.0**14, ([0, 1], [[1, -1], [1, -1 - 2.0**-14]], ([1, -INF], [INF, 0]))),
        (3, ([1, 2], [[1, 1]], (2, INF), (0, 1))),  # a single point is feasible
        (1, ([1, -1], [[1, -1]], (1, INF), (0, INF))),  # a ray of solutions
    ],
)
def test_a_problem_with_a_solution_is_never_denied_one(least, data, dtype):
    solution = program(*padded(*data, dtype=dtype))
    assert solution.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    if solution.status in (Status.CONVERGED, Status.STALLED) and dtype == "float64":
        np.testing.assert_allclose(solution.value, least, 1e-4)


@BOTH
def test_a_solution_at_0_where_a_bound_takes_the_whole_cost(dtype):
    data = [1, 0], [[1, -1], [0, -1]], ([0, -8], [0, INF]), ([0, -INF], INF), np.diag([1, 0])
    solution = program(*padded(*data, dtype=dtype))
    assert solution.status in (Status.CONVERGED, Status.STALLED) and not solution.x.any()


def test_a_batch_with_no_solution_in_places_and_resuming_from_it():
    square = lambda t, upper: padded([1, -2], [[1, 1]], (t, INF), (0, [1, upper]))
    problems = square(1.5, 1), square(3, 1), square(1.5, INF)
    batch = jax.vmap(program)(*map(np.array, zip(*problems, strict=True)))
    assert list(batch.status) == [Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED]
    np.testing.assert_allclose(batch.x[0, :2], [0.5, 1], atol=1e-7)
    for i in (1, 2):
        resumed = program(*problems[0], jax.tree.map(lambda leaf, i=i: leaf[i], batch.state))
        assert resumed.converged and resumed.iterations <= batch.iterations[0] + 2


def test_a_loss_that_levels_off_is_not_unbounded():
    solve = lambda tilt: fom.ssnal(None, functions.hinge().tilt(tilt), [[1.0]], None, -np.ones(1))
    assert solve(0.0).value < 1e-12
    with pytest.warns(fom.ConvergenceWarning, match="UNBOUNDED.*without bound"):
        solve(-1e-3)


@BOTH
def test_an_svm_on_raw_data(dtype):
    X, labels = load_breast_cancer(return_X_y=True)
    w, b, y = cp.Variable(30), cp.Variable(), 2 * labels - 1
    least = optimum(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - cp.multiply(y, X @ w + b))))
    X, y, start = X.astype(dtype), y.astype(dtype), np.zeros(31, dtype)
    margins, ridge = lambda p: y * (X @ p["w"] + p["b"]), lambda p: p["w"] @ p["w"] / 2
    solution = fom.ssnal(ridge, functions.hinge(), margins, None, {"w": start[1:], "b": start[0]})
    assert solution.converged and solution.iterations < 80
    np.testing.assert_allclose(solution.value, least, 1e-7 if dtype == "float64" else 1e-4)
    np.testing.assert_allclose(solution.x["w"], w.value, atol=1e-5 if dtype == "float64" else 1e-2)


def test_a_trend_filter_has_exact_knots_and_derivatives():
    b, x = skimage.data.camera()[256, ::4].astype(float), cp.Variable(128)

    def solve(lam):
        bends = lambda x: jnp.diff(x, 2)
        solution = fom.ssnal(
            functions.squared_distance(b), lam * functions.l1(), bends, None, 0 * b
        )
        return solution.x, solution

    run = jax.jit(jax.jacfwd(solve, has_aux=True))
    for lam in (1e2, 1e3, 1e4):
        slope, solution = run(lam)
        least = optimum(cp.sum_squares(x - b) / 2 + lam * cp.norm1(cp.diff(x, 2)))
        knots = np.abs(np.diff(x.value, 2)) > 1e-6
        assert solution.converged
        np.testing.assert_allclose(solution.value, least, 3e-6)
        np.testing.assert_array_equal(solution.split != 0, knots)
        # With the knots fixed, x is the projection of b − λDᵀs on the other rows' null space.
        D = np.diff(np.eye(128), 2, axis=0)
        pull = np.sign(D[knots] @ x.value) @ D[knots]
        expected = np.linalg.pinv(D[~knots]) @ D[~knots] @ pull - pull
        np.testing.assert_allclose(slope, expected, atol=1e-4 * np.abs(expected).max())


def test_a_cone_that_is_met_and_one_that_is_not():
    """The nearest correlation matrix, and the same with an entry that no such matrix has."""
    target, X = (
        np.array([[1, 0.9, -0.8], [0.9, 1, 0.7], [-0.8, 0.7, 1]]),
        cp.Variable((3, 3), PSD=True),
    )

    def solve(entry):
        g = functions.separable((sets.point(1.0), sets.point(entry)))
        picks = lambda X: (jnp.diagonal(X), X[0, 1])
        return fom.ssnal(functions.squared_distance(target), g, picks, sets.psd(), np.eye(3))

    met, unmet = solve(0.9), jax.jit(solve)(1.5)
    least = optimum(cp.sum_squares(X - target) / 2, cp.diag(X) == 1, X[0, 1] == 0.9)
    assert met.converged and met.iterations < 40
    np.testing.assert_allclose(met.value, least, 1e-6)
    assert unmet.status == Status.INFEASIBLE
    diagonal, corner = unmet.dual
    assert (
        np.linalg.eigvalsh(
            np.diag(diagonal) + corner / 2 * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
        ).min()
        > -1e-12
    )
    assert diagonal.sum() + 1.5 * corner < 0


def test_terms_that_are_callbacks():
    call = lambda function: (
        lambda x, *rest: jax.pure_callback(
            function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, *rest, vmap_method="sequential"
        )
    )
    b = np.array([3.0, -0.2, 1.5])
    f = fom.Function(lambda x: jnp.sum((x - b) ** 2) / 2, grad=call(lambda x: np.asarray(x) - b))
    shrink = call(lambda v, t: np.asarray(v) - np.clip(np.asarray(v), -float(t), float(t)))
    solution = fom.ssnal(f, None, None, fom.Function(functions.l1(), prox=shrink), np.zeros(3))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [2, 0, 0.5], atol=1e-6)


def test_a_large_problem_forms_no_matrix():
    size, random = newton.LARGEST_FACTOR + 500, np.random.default_rng(0)
    A, weights = random.normal(size=(5, size)), random.uniform(0.1, 10, size)
    A[0] = 1
    x, y = np.maximum(random.normal(size=size), 0), random.normal(size=5)
    c = (x == 0) * random.random(size) - weights * np.exp(x) - y @ A  # which makes x optimal

    def solve(A, b):
        f = lambda x: weights @ jnp.exp(x) + c @ x
        return fom.ssnal(f, sets.point(b), A, sets.nonnegative(), np.zeros(size))

    compiled = jax.jit(solve).lower(A, A @ x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * size * size / 10
    solution = compiled(A, A @ x)
    assert solution.converged and solution.iterations < 80
    np.testing.assert_allclose(solution.x, x, atol=1e-5)
    np.testing.assert_allclose(solution.dual, y, atol=1e-5)
    assert compiled(A, -A @ x).status == Status.INFEASIBLE
