"""The benchmarks of quadratic programs still run, and check what they claim to."""

import math

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import qp
from benchmarks.method import Settings


@pytest.mark.parametrize("row", ["B9", "B10"])
def test_a_row_of_programs_is_accurate(row):
    """fomjax's part of the first is the costly one, so the second runs only a peer."""
    only = ("fomjax", "OSQP") if row == "B9" else ("OSQP",)
    (section,) = command.ROWS[row](Settings(tiny=True, repeats=1, cap=math.inf, only=only))
    assert tuple(section.results) == only
    assert all(e.failure is None and e.error <= 1e-5 for e, *_ in section.results.values())


def test_the_reference_gradient_is_that_of_differences():
    problem, rng = qp.Gradients(*qp.dense(True).arrays), np.random.default_rng(1)
    moves = [rng.normal(size=array.shape) for array in problem.arrays]
    moves[0] += moves[0].swapaxes(1, 2)

    def loss(t):
        moved = (array + t * move for array, move in zip(problem.arrays, moves, strict=True))
        return np.sum(qp.Programs(*moved).exact ** 2) / 2

    slope = sum(map(np.vdot, problem.exact, moves))
    assert slope == pytest.approx((loss(1e-7) - loss(-1e-7)) / 2e-7, 1e-5)
    assert problem.accepts(problem.exact)
    assert not problem.accepts([*problem.exact[:5], 1.001 * problem.exact[5]])
    assert not problem.accepts([*problem.exact[:5], np.nan * problem.exact[5]])
