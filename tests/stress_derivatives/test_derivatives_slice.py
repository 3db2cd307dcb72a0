"""A quick slice of the stress run for derivatives, and checks of its judge and its references."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

from tests.stress_derivatives import problems, trials


@pytest.mark.parametrize(
    ("name", "family", "size", "dtype", "count", "most_nan"),
    [
        ("fista", "lasso", 16, "float32", 18, 4),
        ("fdpg", "filter", 600, "float32", 6, 2),
        ("fdpg", "filter", 1500, "float64", 2, 0),
        ("adlpmm", "filter", 1500, "float64", 2, 0),
        ("sfista", "filter", 1500, "float64", 2, 0),
        ("sfista", "filter", 600, "float32", 6, 2),
        ("nested_fista", "group lasso", 32, "float64", 3, 0),
        ("ssnal", "lasso", 16, "float64", 12, 0),
    ],
)
def test_no_derivative_is_wrong(name, family, size, dtype, count, most_nan):
    results = list(trials.run(name, family, size, dtype, range(count)))
    assert [result for result in results if result[0] == "wrong"] == []
    assert sum(result[0] == "right" for result in results) >= 2 * count - most_nan


def test_the_judge_sees_a_small_error_in_any_one_array():
    p, _, jacobians = problems.draw("lasso", 16, "float64", 0)
    along = [np.dot(J, t) for J, t in zip(jacobians, p.tangent, strict=True)]
    exact = [sum(along), along[2], *(p.cotangent @ J for J in jacobians)]
    for spoilt, mode in enumerate(["forward"] * 2 + ["reverse"] * 3):
        arrays = [v * (1 + 0.01 * (i == spoilt)) for i, v in enumerate(exact)]
        errors = trials.errors(p, jacobians, arrays[:2], arrays[2:])
        assert [key for key in errors if trials.verdict(errors[key], "float64") != "right"] == [
            mode
        ]


@pytest.mark.parametrize(("family", "seed"), [("lasso", 4), ("group lasso", 0), ("filter", 3)])
def test_differences_of_cvxpy_s_solutions_agree_with_the_formulas(family, seed):
    p, _, jacobians = problems.draw(family, 16, "float64", seed)

    def solution(h):
        b, w, lam = (v + h * t for v, t in zip(p[:3], p.tangent, strict=True))
        x, scale = cp.Variable(16), np.abs(p.b).max()
        if family == "filter":
            fit, penalty = x, cp.norm1(trials.differences(p.shape, x))
        else:
            groups = cp.reshape(x, (-1, problems.GROUP[family]), order="C")
            fit, penalty = scipy.linalg.block_diag(*p.shape) @ x, cp.sum(cp.norm(groups, axis=1))
        objective = w @ cp.square((fit - b) / scale) / 2 + lam / scale**2 * penalty
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        return x.value

    expected = sum(np.dot(J, t) for J, t in zip(jacobians, p.tangent, strict=True))
    difference = (solution(1e-3) - solution(-1e-3)) / 2e-3
    assert np.linalg.norm(difference - expected) < 1e-2 * np.linalg.norm(expected)


def test_a_point_that_newton_left_for_a_better_one_is_not_differentiated():
    """The solver's answer to this trend filter is near the solution, but has a wrong knot."""
    results = list(trials.run("adlpmm", "filter", 600, "float32", [3]))
    assert [verdict for verdict, *_ in results] == ["right", "right"]
