"""A quick slice of the stress run, and checks that its judge and its optima can be trusted."""

import cvxpy as cp
import numpy as np
import pytest

from tests.solvers.models import SUBGRADIENT
from tests.stress import problems, trials


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, "float32") for name in trials.MODELS] + [("fista", "float64"), ("adlpmm", "float64")],
)
def test_nothing_is_falsely_converged(name, dtype):
    h, g = trials.MODELS[name][0]
    counts, wrong = trials.run(name, h, g, dtype, range(24))
    assert wrong == []
    assert counts["accurate" if name in SUBGRADIENT else "CONVERGED"] >= 4


@pytest.mark.parametrize(("h", "g"), [("squares", "l1"), ("inequalities", "nonnegative")])
def test_cvxpy_agrees_with_the_planted_optima(h, g):
    drawn = (problems.draw(h, g, "float32", seed) for seed in range(400))
    mild = lambda v: 1e-3 < np.abs(v).max() < 1e3
    outcomes = set()
    for p in (p for p in drawn if mild(p.M) and mild(p.b) and mild(p.c)):
        p = problems.Instance(*(np.asarray(field, float) for field in p))
        x = cp.Variable(problems.COLUMNS)
        smooth = p.weight * cp.sum_squares(p.M @ x - p.b) / 2 + p.penalty @ cp.abs(x)
        limits = [] if g == "l1" else [x >= 0, p.M @ x <= p.b + 1e-6]
        problem = cp.Problem(cp.Minimize(p.c @ x + (smooth if g == "l1" else 0)), limits)
        problem.solve(cp.CLARABEL)
        if np.isnan(p.x).any():
            assert np.isinf(problem.value)
            assert trials.error(h, g, p, p.x0) == np.inf
        elif problem.status == "optimal":  # rounding can tip a degenerate one into unboundedness
            assert problem.value == pytest.approx(
                problems.objective(h, g, p, p.x), rel=1e-3, abs=1e-3
            )
        outcomes.add(problem.status)
    assert {"optimal", "unbounded"} <= outcomes
