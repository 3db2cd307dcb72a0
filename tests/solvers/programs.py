"""Quadratic programs of many kinds and one shape: min ½xᵀPx + qᵀx, lo ≤ Ax ≤ hi, |x| ≤ bound."""

import cvxpy as cp
import numpy as np

N, M, EQUALITIES = 10, 14, 3
SOLVABLE = ("plain", "ill-conditioned", "singular", "linear", "degenerate", "raw")
KINDS = (*SOLVABLE, "at zero", "hidden", "flat", "infeasible", "unbounded")


def _in_plain_units(kind, rng):
    U, A = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.normal(size=(M, N))
    values = np.geomspace(1, {"ill-conditioned": 1e-6, "flat": 1e-12}.get(kind, 1e-1), N)
    values[{"singular": N // 2, "unbounded": N // 2, "linear": 0}.get(kind, N) :] = 0
    P, q, x = U * values @ U.T, 3 * rng.normal(size=N), rng.uniform(-1, 1, N)
    room, bound = rng.uniform(size=M), np.full(N, 1.5)
    if kind == "degenerate":  # repeated and dependent rows, many of them through one point
        A, x, room = np.round(A), np.round(x), np.round(0.7 * room)
        A[-2:], A[2] = A[[0, 5]], A[0] + A[1]
    if kind == "at zero":
        x, room, q = 0 * x, 0 * room, -rng.uniform(0.5, 1, M) @ A
    if kind == "hidden":
        P[0], P[:, 0], P[0, 0], q[0], x = 0, 0, 1, 0, 0 * x
        A[:, 0], A[-1], room[-1] = 0, -np.eye(N)[0], 0
    hi = A @ x + np.where(np.arange(M) < EQUALITIES, 0, room)
    lo = np.where(np.arange(M) < EQUALITIES, hi, np.where(np.arange(M) % 4, -np.inf, hi - 2))
    if kind == "infeasible":
        A[5], hi[5] = -A[6] - A[7], -hi[6] - hi[7] - 0.1
    if kind in ("unbounded", "flat"):
        lo[EQUALITIES:], hi[EQUALITIES:] = -np.inf, np.inf
        bound *= np.inf if kind == "unbounded" else 1e6
    return P, q, A, lo, hi, bound


def draw(kind, seed):
    """The data, and the optimal value by CVXPY, which is NaN if there is none."""
    rng = np.random.default_rng(seed)
    P, q, A, lo, hi, bound = _in_plain_units(kind, rng)
    value = 0.0 if kind == "at zero" else np.nan
    if kind not in ("at zero", "infeasible", "unbounded"):
        u, size = cp.Variable(N), bound[0]  # x over its bound
        rows = [(a @ u, low / size, high / size) for a, low, high in zip(A, lo, hi, strict=True)]
        constraints = [z <= high for z, _, high in rows if high < np.inf] + [cp.abs(u) <= 1]
        constraints += [z >= low for z, low, _ in rows if low > -np.inf]
        cost = size * cp.quad_form(u, cp.psd_wrap(P)) / 2 + q @ u
        value = size * cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    if kind == "hidden":  # a huge cost holds the first variable at 0
        q[0] = 1e14
    if kind == "raw":
        c, D, E = 1e3, 10 ** rng.uniform(-3, 3, N), 10 ** rng.uniform(-3, 3, M)
        P, q, A = c * P * np.outer(D, D), c * q * D, A * np.outer(E, D)
        lo, hi, bound, value = lo * E, hi * E, bound / D, c * value
    return (P, q, A, lo, hi, bound), value


def batch(kinds, each):
    """The kind of each instance, the stacked data, and the optimal values."""
    names = np.repeat(kinds, each)
    data, values = zip(*(draw(kind, seed) for seed, kind in enumerate(names)), strict=True)
    return names, [np.array(part) for part in zip(*data, strict=True)], np.array(values)
