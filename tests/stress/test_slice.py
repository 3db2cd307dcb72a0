"""A quick slice of the stress run, and checks that its judge and its optima can be trusted."""

import collections

import cvxpy as cp
import numpy as np
import pytest

from fomjax import Status
from tests.solvers.models import SUBGRADIENT
from tests.stress import problems, trials, verdicts
from tests.stress.families import FAMILIES, family


@pytest.mark.parametrize("dtype", verdicts.LIMIT)
@pytest.mark.parametrize("name", trials.MODELS)
def test_no_status_is_false(name, dtype):
    """All families share the one compilation."""
    (h, g), total = trials.MODELS[name][0], collections.Counter()
    for kind in ("planted", "raw columns", "weak penalty", "huge costs"):
        counts, wrong = trials.run(name, h, g, dtype, range(12), kind)
        assert wrong == [], kind
        total.update(counts)
    assert total["accurate" if name in SUBGRADIENT else "CONVERGED"] >= 4


@pytest.mark.parametrize(
    ("h", "g", "kind"),
    [(*model, "edges") for model in trials.EDGES] + [("squares", "l1", "resumed")],
)
def test_fista_on_edges_and_from_other_states(h, g, kind):
    counts, wrong = trials.run("fista", h, g, "float32", range(12), kind)
    assert (wrong, counts["slow to resume"]) == ([], 0)
    assert counts["accurate"] == counts["problems"] - counts["no solution"]


def test_ssnal_takes_no_rounding_at_0_for_a_multiplier():
    assert trials.run("minimize", "absolute", "ridge", "float32", range(20), "huge costs")[1] == []


def test_the_judge_sees_an_error_that_the_start_would_hide():
    M, lam = np.array([[1.0, 2.0]]), 1e-7
    zeros, x = np.zeros(2), np.array([0, 1 - lam / 4])
    p = problems.Instance(M, np.array([2.0]), 1.0, lam + zeros, zeros, zeros, 1.0, x)
    error = verdicts.error("squares", "l1", p, [0.4, 0.8])
    assert error == pytest.approx(0.2, rel=1e-4)
    assert verdicts.is_false(Status.STALLED, error, "float64")
    assert not verdicts.is_false(Status.MAX_ITER, error, "float64")


@pytest.mark.parametrize("kind", FAMILIES[1:5])
def test_no_nearby_point_beats_the_optima_of_a_family(kind):
    random, tried = np.random.default_rng(0), 0
    for h, g in {model for name in ("fista", "adlpmm") for model in trials.MODELS[name]}:
        if h != "inequalities" and (make := family(kind, h, g, "")):
            for p in (make("float64", seed) for seed in range(8)):
                least, tried = problems.objective(h, g, p, p.x), tried + 1
                for move in 1e-4 * random.normal(size=(50, problems.COLUMNS)):
                    x = p.x + move * np.where(p.x == 0, np.abs(p.x).max(), p.x) * (abs(move) > 1e-4)
                    x = np.abs(x) if g == "nonnegative" else x
                    assert problems.objective(h, g, p, x) >= least - 1e-11 * (abs(least) + 1e-3)
    assert tried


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
            assert verdicts.error(h, g, p, p.x0) == np.inf
        elif problem.status == "optimal":  # rounding can tip a degenerate one into unboundedness
            assert problem.value == pytest.approx(
                problems.objective(h, g, p, p.x), rel=1e-3, abs=1e-3
            )
        outcomes.add(problem.status)
    assert {"optimal", "unbounded"} <= outcomes
