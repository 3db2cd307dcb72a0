import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import fomjax as fom
from fomjax import plot


def halving(x0, history=True):
    """Each step halves x, so the values are 1 + x₀²/2·4⁻ᵏ."""
    f = lambda x: 1 + x**2 / 2
    return fom.prox_gradient(f, None, x0, step=0.5, max_iter=4, tol=0, history=history)


def test_curves():
    solutions = {"one": halving(2.0), "batch": jax.vmap(halving)(np.array([2.0, 4.0]))}
    errors = 2 * 0.25 ** np.arange(1, 5)
    ax = plot.convergence(solutions, optimum=1)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], np.outer([1, 1, 4], errors))
    assert ax.lines[0].get_xdata().tolist() == [1, 2, 3, 4]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "batch"]
    assert ax.get_yscale() == "log"

    given = plt.subplots()[1]
    assert plot.convergence(solutions, ax=given) is given
    np.testing.assert_allclose(given.lines[0].get_ydata(), 1 + errors)
    plt.close("all")


def test_mistakes(monkeypatch):
    with pytest.raises(ValueError, match=r"'bare' has no history.*history=True"):
        plot.convergence({"bare": halving(2.0, history=False)})
    with pytest.raises(TypeError, match="must be a dict"):
        plot.convergence(halving(2.0))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"fomjax\[plot\]"):
        plot.convergence({"one": halving(2.0)})


def batch(iterations, status=0):
    """Solutions of which only the iterations and the statuses matter."""
    steps, others = np.array(iterations), dict.fromkeys(fom.Solution.__dataclass_fields__)
    return fom.Solution(**others | {"iterations": steps, "status": status + 0 * steps})


def profile(*arguments, **keywords):
    """The corners of each curve, but for the last, which only carries it to the edge."""
    ax = plot.performance_profile(*arguments, **keywords)
    plt.close("all")
    for line in ax.lines:
        assert line.get_drawstyle() == "steps-post"
        assert line.get_xydata()[-1].tolist() == [ax.get_xlim()[1], line.get_ydata()[-2]]
    return {line.get_label(): list(map(tuple, line.get_xydata()[:-1])) for line in ax.lines}


def test_a_profile_with_a_tie_an_early_failure_and_an_instance_that_all_fail():
    solutions = {
        "a": batch([10, 30, 5, 40, 1], [0, 0, 0, 0, fom.Status.NON_FINITE]),
        "b": batch([20, 10, 5, 2, 9], [0, 0, 0, fom.Status.STALLED, fom.Status.MAX_ITER]),
        "c": batch([1, 1, 1, 1, 1], fom.Status.INFEASIBLE),
    }
    expected = {"a": [(1, 0.6), (3, 0.8)], "b": [(1, 0.4), (2, 0.6)], "c": [(1, 0)]}
    assert profile(solutions) == expected
    assert profile({"c": solutions["c"]}) == {"c": [(1, 0)]}


def test_a_profile_of_given_costs_and_successes_over_a_nested_batch():
    solutions = {"a": batch([[1, 1], [1, 1]]), "b": batch([[1, 1], [1, 1]], [[0, 0], [0, 1]])}
    cost = {"b": [[2.0, 1.0], [np.inf, 0.5]], "a": [[0.5, np.nan], [3.0, 4.0]]}
    assert profile(solutions, cost) == {"a": [(1, 0.75)], "b": [(1, 0.25), (4, 0.5)]}
    solved = dict.fromkeys("ab", np.ones((2, 2), bool))
    expected = {"a": [(1, 0.5), (8, 0.75)], "b": [(1, 0.5), (4, 0.75)]}
    assert profile(solutions, cost, solved=solved) == expected


def test_a_cost_of_zero_wins_and_makes_no_failure_of_the_others():
    solutions = {"a": batch([0, 0]), "b": batch([0, 3])}
    assert profile(solutions) == {"a": [(1, 1)], "b": [(1, 0.5), (2, 1)]}
    assert profile({"a": batch(0), "b": batch(0)}) == {"a": [(1, 1)], "b": [(1, 1)]}


def test_a_profile_on_given_axes():
    given = plt.subplots()[1]
    assert plot.performance_profile({"a": batch([1]), "b": batch([2])}, ax=given) is given
    assert [text.get_text() for text in given.get_legend().get_texts()] == ["a", "b"]
    assert given.get_xscale() == "log"
    plt.close("all")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"solutions_by_label": {"a": batch([1, 2]), "b": batch([1])}}, ValueError, r"'b': \(1,\)"),
        ({"solutions_by_label": {"a": batch([])}}, ValueError, "at least one"),
        ({"solutions_by_label": {"a": [1, 2]}}, TypeError, "'a' must be a fomjax.Solution"),
        ({"cost": [1, 2]}, TypeError, "cost must be a dict"),
        ({"cost": {"b": [1, 2]}}, ValueError, r"each of \['a'\], got one for \['b'\]"),
        ({"cost": {"a": 1.0}}, ValueError, r"cost\['a'\] must have the shape \(2,\)"),
        ({"cost": {"a": [1, -2]}}, ValueError, "at least 0, got -2"),
        ({"cost": {"a": [1j, 2]}}, TypeError, "real numbers"),
        ({"solved": {"a": [0, 1]}}, TypeError, "must be Boolean"),
    ],
)
def test_mistakes_in_a_profile(changes, error, message):
    with pytest.raises(error, match=message):
        plot.performance_profile(**{"solutions_by_label": {"a": batch([1, 2])}} | changes)
    assert not plt.get_fignums()
