"""B12 and B13 still run, and their checks tell a right answer from a wrong one."""

import math

import numpy as np
import pytest
import scipy.sparse

from benchmarks import raw_path, word_counts
from benchmarks.method import Settings
from fomjax._solvers.ssnal.method import Ssnal


@pytest.mark.parametrize("module", [raw_path, word_counts], ids=["B12", "B13"])
def test_every_contender_is_accurate_at_a_tiny_size(module, monkeypatch):
    monkeypatch.setattr(Ssnal, "default_max_iter", 0)  # an idle finisher would double the time
    only = ("fomjax", "lasso_path")
    section, *growth = module.row(Settings(tiny=True, repeats=1, cap=math.inf, only=only))
    assert "fomjax" in section.results
    for entry, *_ in section.results.values():
        assert entry.failure is None and -1e-12 <= entry.error <= 1e-6
    assert [len(part.verdicts) for part in growth] == ([2] if module is word_counts else [])


def test_the_check_of_a_raw_path():
    """With m margins of w and as many of each label, b = 0 and w = log(m/λ − 1) for λ < m/2."""
    y = np.tile([1.0, -1.0], 4)
    problem = raw_path.RawPath(y[:, None], y, np.array([5.0, 2.0, 1.0]))
    answer = np.column_stack([np.log([1.0, 3.0, 7.0]), np.zeros(3)])
    assert abs(problem.error(answer)) < 1e-12
    for last in ([0.01, 0], [0, 0.01]):
        assert not problem.accepts(answer + np.array([[0, 0], [0, 0], last]))


def test_the_check_of_a_sparse_lasso():
    problem = word_counts.SparseLasso(scipy.sparse.eye_array(3).tocsr(), np.array([3, -2, 0.5]), 1)
    assert problem.accepts([2, -1, 0])
    assert not any(problem.accepts([2, -1, last]) for last in (1e-3, np.nan))
