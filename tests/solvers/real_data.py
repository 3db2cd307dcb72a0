"""Problems on scikit-learn's data as it comes, with optimal values from CVXPY."""

from functools import cache

import cvxpy as cp
import numpy as np
from sklearn import datasets

from fomjax import functions


def optimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(solver="CLARABEL", tol_gap_rel=1e-9, tol_gap_abs=1e-9, tol_feas=1e-9)


def _with_intercept(X):
    return np.column_stack([X, np.ones(len(X))])


@cache
def svm():
    """The wines' columns range from 0.1 to 1,000."""
    X, label = datasets.load_wine(return_X_y=True)
    A = -np.where(label == 1, 1, -1)[:, None] * _with_intercept(X)
    w = cp.Variable(A.shape[1])
    best = optimum(cp.sum_squares(w) / 2 + cp.sum(cp.pos(A @ w + 1)))
    return functions.squared_distance(0.0), functions.positive_part().shift(-1.0), A, best


@cache
def quantile_regression():
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    A, w = _with_intercept(X), cp.Variable(X.shape[1] + 1)
    best = optimum(cp.sum(cp.pos(A @ w - y) - 0.3 * (A @ w - y)) + cp.norm1(w))
    return functions.l1(), functions.positive_part().tilt(-0.3).shift(y), A, best
