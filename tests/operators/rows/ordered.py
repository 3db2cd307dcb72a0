"""Groups, sorted weights, total variation and monotone sequences."""

import cvxpy as cp
import numpy as np

from tests.operators.table import COMPLEX, N, Row

LABELS = np.array([3, 0, 3, 3, 1])  # group 2 is empty
IMAGE = {"shape": (3, 4), "kind": "vector", "has_prox": False, "takes_complex": None}


def _group_l1(x, weights):
    return sum(weights[k] * cp.norm(x[k == LABELS]) for k in set(LABELS))


def _sorted_l1(x, weights):
    drops = weights - np.append(weights[1:], 0)
    return sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops))


def _variation(norm):
    def model(X):
        m, n = X.shape
        down = lambda i, j: X[min(i + 1, m - 1), j] - X[i, j]
        right = lambda i, j: X[i, min(j + 1, n - 1)] - X[i, j]
        return sum(cp.norm(cp.hstack([down(*p), right(*p)]), norm) for p in np.ndindex(m, n))

    return model


ROWS = [
    Row(
        "functions.group_l1",
        _group_l1,
        {"weights": (np.array([0.6, 0.0, 1.7, 1.2]), 0)},
        kind="vector",
        options={"groups": LABELS},
        kinks=[[0.0, 0.54, 0.0, 1.08, 0.0]],
        **COMPLEX,
    ),
    Row(
        "functions.sorted_l1",
        _sorted_l1,
        {"weights": (np.array([1.7, 1.25, 0.8, 0.55, 0.15]), 0)},
        **COMPLEX,
    ),
    Row(
        "functions.total_variation_1d",
        lambda x: cp.norm1(cp.diff(x)),
        kind="vector",
        smooth_at_ties=False,
        kinks=[0.9 * np.arange(N)],
    ),
    Row("functions.total_variation", _variation(2), smooth_at_ties=False, **IMAGE),
    Row(
        "functions.total_variation",
        _variation(1),
        options={"isotropic": False},
        variant="anisotropic",
        smooth_at_ties=False,
        **IMAGE,
    ),
    Row("sets.monotone", lambda x: [cp.diff(x) >= 0], smooth_at_ties=False),
]
