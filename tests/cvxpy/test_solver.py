"""`Solver` against Clarabel, closed forms, and CVXPY's standard tests of a solver."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

from fomjax.cvxpy import Solver
from tests.cvxpy.models import clarabel, given


def nearest_within_budget(target):
    """For a target of ones, x = 1/2 and the multiplier is 1."""
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) <= 1])


def test_solves_of_one_structure_share_a_compilation_and_carry_on(compilations):
    target = given(np.ones(2))
    problem, steps = nearest_within_budget(target), []
    with jax.enable_x64(False):
        assert problem.solve(solver=Solver()) == pytest.approx(0.5, abs=1e-8)
        assert problem.constraints[0].dual_value == pytest.approx(1, abs=1e-7)
        compilations.clear()
        for warm_start in (True, False):
            problem.solve(solver=Solver(), warm_start=warm_start)
            steps.append(problem.solver_stats.num_iters)
        target.value = np.array([3.0, 0.0])
        assert problem.solve(solver=Solver()) == pytest.approx(2, abs=1e-7)
        assert nearest_within_budget(given(np.full(2, 2.0))).solve(
            solver=Solver()
        ) == pytest.approx(4.5)
    assert steps[0] < steps[1]
    assert compilations == []


def test_options_and_verbose(capsys):
    problem, solver = (
        nearest_within_budget(np.ones(2)),
        Solver(max_iter=500, method="ssnal", lanes=None),
    )
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=solver, max_iter=2, verbose=True)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 2)
    output = capsys.readouterr().out
    assert "\n     2 " in output and "MAX_ITER after 2 steps" in output


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_all_cones_at_once_against_clarabel():
    X, x = cp.Variable((3, 3), symmetric=True), cp.Variable(3)
    C, target = np.array([[1, 2, 0], [2, -1, 3], [0, 3, 0.5]]), np.array([3, -1, 2])
    constraints = [X >> 0, cp.trace(X) == x[0], cp.SOC(1 + x[1], x[::2]), cp.exp(x[1]) <= 1.1]
    constraints += [x[0] + 2 * x[2] <= 1]
    gain = 4 - cp.sum_squares(X - C) - 3 * cp.sum_squares(x - target)
    problem = cp.Problem(cp.Maximize(gain), constraints)
    leaves = [*problem.variables(), *(v for c in constraints for v in c.dual_variables)]
    value, found = problem.solve(solver=Solver(lanes=None)), [v.value for v in leaves]
    assert problem.status == cp.OPTIMAL
    assert value == pytest.approx(clarabel(problem), rel=1e-7)
    for ours, v in zip(found, leaves, strict=True):
        np.testing.assert_allclose(ours, v.value, atol=2e-4)


@pytest.mark.parametrize(
    "check",
    [
        standard.StandardTestLPs.test_lp_3,
        standard.StandardTestInfeasibleProblems.test_lp_eq_constraints,
    ],
    ids=["unbounded", "infeasible"],
)
def test_cvxpys_standard_problems(check):
    check(Solver(lanes=None))
