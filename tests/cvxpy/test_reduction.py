"""All that a layer does around `minimize`, for which Clarabel stands in to save compiling it."""

import types

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax.cvxpy import _cones, _layer, _solve
from tests.cvxpy.models import MODELS, clarabel, given, value_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "ignore:.*sparse CVXPY"
)


def constraint(kind, v):
    """The constraint on a block, and a function that gives its multiplier in the dual cone."""
    if kind in ("zero", "nonneg"):
        held = -v == 0 if kind == "zero" else v >= 0
        return [held], lambda: held.dual_value
    if kind == "soc":
        cone = cp.SOC(v[:, -1], v[:, :-1], axis=1)
        return [cone], lambda: np.column_stack(cone.dual_value[::-1])
    if kind == "exp":
        cone = cp.ExpCone(v[:, 0], v[:, 1], v[:, 2])
        return [cone], lambda: np.column_stack(cone.dual_value)
    n = int(np.sqrt(2 * v.shape[1]))
    i, j = np.triu_indices(n)
    matrices = [cp.Variable((n, n), PSD=True) for _ in range(v.shape[0])]
    packed = cp.vstack([cp.multiply(X[i, j], np.where(i == j, 1, 2**0.5)) for X in matrices])
    held = packed == v
    return [held], lambda: held.dual_value


def by_clarabel(kinds, P, q, offset, blocks, box):
    P, q, blocks, box = jax.tree.map(np.asarray, (P, q, blocks, box))
    x = cp.Variable(len(q))
    images = (cp.reshape(A @ x + b.ravel(), b.shape, order="C") for A, b in blocks)
    parts = list(map(constraint, kinds, images))
    limits = [held for lower, upper in box for held in (x >= lower, x <= upper)]
    cost = cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x
    problem = cp.Problem(cp.Minimize(cost), [c for held, _ in parts for c in held] + limits)
    clarabel(problem)
    duals = [-np.reshape(dual(), b.shape) for (_, dual), (_, b) in zip(parts, blocks, strict=True)]
    duals += [limits[1].dual_value - limits[0].dual_value for _ in box]
    return x.value, np.float64(problem.value + offset), duals


@pytest.fixture
def seen(monkeypatch):
    """Puts Clarabel in, and lists the size of x and the kind and shape of each block."""
    seen = []

    def minimize(terms, x0, **options):
        f, box = terms[0], [term for term in terms[1:] if len(term) == 2]
        cones = [term for term in terms[1:] if len(term) == 4]
        blocks = [(jax.jacfwd(A._forward)(x0), b.reshape(shape)) for _, A, b, shape in cones]
        seen.extend([x0.size, *((kind, type(A).__name__, shape) for kind, A, _, shape in cones)])
        like = (x0, x0[0], [b for _, b in blocks] + [x0 for _ in box])
        data = (jax.hessian(f)(x0), jax.grad(f)(x0), f(x0), blocks, box)
        kinds = [kind for kind, *_ in cones]
        x, value, duals = jax.pure_callback(lambda *a: by_clarabel(kinds, *a), like, *data)
        return fom.Solution(x, value, jnp.int32(0), 0, 0.0, (None, *duals), 0.0, None, None)

    run = _layer._run.__wrapped__
    monkeypatch.setattr(_layer, "_run", jax.jit(lambda *args: run(*args)))  # with its own cache
    monkeypatch.setattr(_solve, "minimize", minimize)
    monkeypatch.setattr(_solve, "sets", types.SimpleNamespace(box=lambda *bounds: bounds))
    monkeypatch.setattr(_cones, "term", lambda *block: block)
    return seen


LAYOUTS = {
    "regression": [12, ("zero", "Dense", (2,)), ("nonneg", "Dense", (12,))],
    "portfolio": [4, ("zero", "Dense", (1,)), ("nonneg", "Dense", (4,))],
    "bounded": [7, ("nonneg", "Dense", (2,))],
    "second_order": [6, ("soc", "Dense", (4, 4)), ("soc", "Dense", (2, 7))],
    "long_signal": [300, ("nonneg", "Sparse", (549,))],
}


@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_are_cvxpys(seen, name):
    problem = MODELS[name]()
    parameters = problem.parameters()[::-1]
    duals = [v for c in problem.constraints for v in c.dual_variables]
    wanted = [*duals, *problem.variables()]
    values = list(map(value_of, parameters))
    solve = fom.cvxpy.layer(problem, parameters, wanted)
    assert all(v.value is None for v in duals)
    assert all(map(np.array_equal, map(value_of, parameters), values))

    solution = solve(*values)
    assert solution.value == pytest.approx(clarabel(problem), rel=1e-7)
    for found, v in zip(solution.x, wanted, strict=True):
        assert found.shape == v.shape
        np.testing.assert_allclose(found, value_of(v).reshape(v.shape), atol=2e-4, err_msg=v.name())
    assert seen == LAYOUTS.get(name, seen)


def test_a_parameter_is_not_taken_at_the_value_that_it_has(seen):
    x, p, scale = cp.Variable(), given(1.0), given(1.0, pos=True)
    problem = cp.Problem(cp.Minimize(scale * cp.square(x) + cp.square(p) - p * x))
    solution = fom.cvxpy.layer(problem, [p, scale], [x])(3.0, 0.5)
    assert solution.x[0] == pytest.approx(3.0, abs=1e-4)
    assert solution.value == pytest.approx(4.5)


def test_crossed_bounds_give_a_certificate(seen):
    x, lower = cp.Variable(2), cp.Parameter(2)
    above, below = 2 * x >= lower, x <= 1
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [above, below])
    solve = fom.cvxpy.layer(problem, [lower], [x, *above.dual_variables, *below.dual_variables])
    assert solve([2 + 1e-15, 0.0]).converged
    with pytest.warns(fom.ConvergenceWarning, match="INFEASIBLE"):
        solution = solve([0.0, 3.0])
    assert solution.status == fom.Status.INFEASIBLE
    assert solution.value == -np.inf
    assert np.isnan(solution.x[0]).all()
    np.testing.assert_array_equal(solution.x[1:], [[0, 0.5], [0, 1]])
