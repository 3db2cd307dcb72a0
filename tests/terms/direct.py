"""Direct solves by CVXPY, for the tests of the calculus."""

import cvxpy as cp
import numpy as np

Y = np.array([1.9, -2.4, 0.3, 2.2, -0.6])


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(solver="CLARABEL", tol_gap_rel=1e-10, tol_gap_abs=1e-10, tol_feas=1e-10)


def direct_prox(model, y, alpha):
    """The prox of a model at y, and the model's value there.

    The model gives an objective, a list of constraints, or a pair of both.
    """
    is_symmetric = y.ndim == 2 and np.array_equal(y, y.T)
    x = cp.Variable(y.shape, symmetric=is_symmetric)
    parts = model(x)
    if not isinstance(parts, tuple):
        parts = (0, parts) if isinstance(parts, list) else (parts, [])
    distance = cp.sum_squares(x - y) / (2 * alpha)
    total = minimum(parts[0] + distance, parts[1])
    return x.value, total - distance.value
