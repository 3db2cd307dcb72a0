"""The error of an answer, worked out in NumPy and float64, and what each status promises of it."""

import numpy as np

from fomjax import Status
from tests.stress.problems import Instance, objective, terms

LIMIT = {"float64": 1e-4, "float32": 1e-2}
STALLED_LIMIT = 1e-2
FLAGS = Status.INFEASIBLE, Status.UNBOUNDED


def error(h, g, p, x, dtype="float64"):
    """The larger of the objective's error and the worst row's, or ∞ if there is no solution.

    The first is |F − F*|/|F*|. Only where |F*| is within ε^¾ of the size of the objective's terms
    is it taken over F(x₀) − F* instead, or over that size if it is larger.
    """
    p, x = Instance(*(np.asarray(field, np.float64) for field in p)), np.asarray(x, np.float64)
    if np.isnan(p.x).any():
        return np.inf
    with np.errstate(all="ignore"):
        value, least, first = (objective(h, g, p, v) for v in (x, p.x, p.x0))
        at_origin = np.abs(np.nan_to_num(terms(h, g, p, 0 * x), posinf=0)).sum()
        size = at_origin + np.abs(terms(h, g, p, p.x)[:2]).sum() + np.abs(p.c) @ np.abs(p.x)
        resolved = abs(least) > np.finfo(dtype).eps ** 0.75 * size
        scale = abs(least) if resolved else max(abs(first - least), size)
        # Rounding the data may leave a feasible point lower than the planted one.
        miss = abs(value - least) if h == "inequalities" else max(value - least, 0)
        errors = [miss and miss / scale, _violation(p, x) if h == "inequalities" else 0]
    return np.inf if np.isnan([value, *errors]).any() else max(errors)


def _violation(p, x):
    excess, rows = np.maximum(p.M @ x - p.b, 0), np.abs(p.M) @ np.abs(x) + np.abs(p.b)
    return np.max(np.where(excess > 0, excess / np.maximum(rows, rows.mean() / 1000), 0))


def is_false(status, error, dtype):
    promised = {Status.CONVERGED: LIMIT[dtype], Status.STALLED: STALLED_LIMIT}
    return error > promised.get(status, np.inf)


def is_false_flag(status, h, p):
    """Whether a status denies a solution that exists, or gives the wrong cause for the lack."""
    if status not in FLAGS:
        return False
    is_infeasible = h == "inequalities" and (p.M[0] == -p.M[1]).all() and p.b[0] + p.b[1] < 0
    return not np.isnan(p.x).any() or is_infeasible != (status == Status.INFEASIBLE)
