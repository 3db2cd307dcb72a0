"""Small CVXPY problems, whose parameters hold the values to solve them at."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

MODELS = {}


def model(build):
    MODELS[build.__name__] = lambda: build(np.random.default_rng(0))
    return build


def given(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def definite(rng, n):
    M = rng.normal(size=(n, n))
    return M @ M.T + np.eye(n)


def clarabel(problem):
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    return problem.solve(solver=cp.CLARABEL, ignore_dpp=True, **tight)


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def value_of(leaf):
    return dense(leaf.value_sparse if leaf.attributes["sparsity"] else leaf.value)


@model
def regression(rng):
    """Matrix parameters and variables, whose order of entries matters, and constant terms."""
    X, A, B = cp.Variable((3, 2)), given(rng.normal(size=(5, 3))), given(rng.normal(size=(5, 2)))
    lam, shift = given(0.3, nonneg=True), given(np.array([1.5, -2.0]))
    constant = 7 + cp.sum(shift) + cp.sum(cp.square(shift)) + cp.sum_squares(shift)
    cost = cp.sum_squares(A @ X - B) + lam * cp.norm1(X) + constant
    return cp.Problem(cp.Minimize(cost), [X[0] + X[1] == shift, 2 * X[2] <= 0.1])


@model
def portfolio(rng):
    w, previous = cp.Variable(4, nonneg=True), given(np.full(4, 0.25))
    mean, cov = given(3 * rng.normal(size=4)), given(definite(rng, 4), PSD=True)
    gain = mean @ w - cp.quad_form(w, cov) - cp.quad_form(w - 0.25, definite(rng, 4)) + 2
    return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, cp.abs(w - previous) <= given(0.2)])


@model
def bounded(rng):
    lower, target = given(np.array([-0.5, 0.3, -1.0])), given(np.array([2.0, -2.0, 0.1]))
    x = cp.Variable(3, bounds=[lower, 1])
    y = cp.Variable(3, bounds=[np.array([-np.inf, -0.2, 0.0]), np.array([0.4, np.inf, 1.0])])
    z = cp.Variable(nonpos=True)
    cost = cp.sum_squares(x - target) + cp.sum_squares(y - target) + cp.square(z - 1)
    return cp.Problem(cp.Minimize(cost), [-3 * x[0] >= -2, x[2] <= given(np.inf)])


@model
def second_order(rng):
    """Cones of several sizes, of which some are padded and some do not bind."""
    x, c, radius = cp.Variable(6), given(3 * rng.normal(size=6)), given(np.array([1.0, 0.5, 9.0]))
    constraints = [
        cp.norm(given(rng.normal(size=(4, 6))) @ x) <= 0.2 * x[0] + 1,
        cp.norm(cp.reshape(x, (3, 2), order="C"), axis=1) <= radius,
        cp.SOC(2 + x[1], x[:3] - 1),
        cp.norm(x) <= 20,
    ]
    return cp.Problem(cp.Minimize(given(0.5, pos=True) * cp.sum_squares(x) + c @ x), constraints)


@model
def semidefinite(rng):
    X, Y = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), symmetric=True)
    Z = cp.Variable((2, 2), NSD=True)
    C = given(definite(rng, 3) - 3 * np.eye(3), symmetric=True)
    cost = cp.sum_squares(X - C) + cp.sum_squares(Y + C) + cp.sum_squares(Z - C[:2, :2])
    return cp.Problem(cp.Minimize(cost), [Y << given(np.diag([1.0, -0.5, 0.2]), diag=True)])


@model
def exponential(rng):
    p, u, scores = cp.Variable(4), cp.Variable(2), given(rng.normal(size=4))
    gain = scores @ p + cp.sum(cp.entr(p)) + u[0] - u[1]
    cone = cp.ExpCone(u[0], cp.Constant(1), u[1] + scores[0])
    return cp.Problem(cp.Maximize(gain), [cp.sum(p) == 1, p <= 0.3, cone])


@model
def patterned(rng):
    pattern = ([2, 0, 1, 0], [0, 1, 1, 2])
    S, D = cp.Variable((3, 3), sparsity=pattern), cp.Variable((3, 3), diag=True)
    W = cp.Parameter((3, 3), sparsity=pattern)
    W.value_sparse = sp.coo_array((rng.normal(size=4), pattern), (3, 3))
    target = rng.normal(size=(3, 3))
    return cp.Problem(cp.Minimize(cp.sum_squares(S - 2 * W - target) + cp.sum_squares(D - W - 1)))


@model
def complex_valued(rng):
    draw = lambda *shape: rng.normal(size=shape) + 1j * rng.normal(size=shape)
    z, H = cp.Variable(2, complex=True), cp.Variable((3, 3), hermitian=True)
    u, M = cp.Variable(imag=True), draw(3, 3)
    C, A = given(M + M.conj().T, hermitian=True), given(draw(3, 2), complex=True)
    cost = (
        cp.sum_squares(A @ z - draw(3)) + cp.sum_squares(H - C) + cp.abs(u - given(2j, imag=True))
    )
    return cp.Problem(cp.Minimize(cost), [H >> 0, cp.sum(z) == 1 + 1j])


@model
def long_signal(rng):
    """Too large for dense matrices."""
    x, signal = cp.Variable(300), given(np.cumsum(rng.normal(size=300)))
    cost = cp.sum_squares(x - signal) + cp.quad_form(
        x, sp.eye(300) + 0.1 * sp.eye(300, k=1) + 0.1 * sp.eye(300, k=-1)
    )
    return cp.Problem(cp.Minimize(cost), [cp.diff(x) <= given(0.5), given(2.0) * x[:250] >= -1])
