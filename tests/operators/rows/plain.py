"""The operators that have a plain `prox_*` or `proj_*` function beside their entry."""

import cvxpy as cp
import numpy as np

from tests.operators.table import (
    COMPLEX,
    FLAT,
    LOWER,
    NORMAL,
    OTHER,
    SYMMETRIC,
    TALL,
    UPPER,
    WEIGHTS,
    WIDE,
    B,
    N,
    Row,
)


def _huber(x, mu):
    return cp.huber(cp.norm(x), mu) / (2 * mu)


def _ky_fan(X, k):
    m, n = X.shape
    return cp.lambda_sum_largest(cp.bmat([[np.zeros((m, m)), X], [X.T, np.zeros((n, n))]]), int(k))


def _box(x, lower, upper):
    low, high = np.isfinite(lower), np.isfinite(upper)
    return [x[low] >= lower[low], x[high] <= upper[high]]


def _between(X, lower, upper):
    return [cp.lambda_min(X) >= lower, cp.lambda_max(X) <= upper]


BOUNDS = {"lower": (LOWER, 1), "upper": (UPPER, 1)}
CUT = {"a": (NORMAL, 0), "b": (0.35, 1)}
RADIUS, K = {"radius": (1.45, 1)}, {"k": (2, 0)}
SPECTRUM = {"lower": (-0.25, 1), "upper": (0.95, 1)}
AT_MOST = {"options": {"equality": False}, "variant": "at_most"}
DEFINITE = WIDE.T @ WIDE + 0.3 * np.eye(N)  # with a repeated eigenvalue

ROWS = [
    Row(
        "prox_quadratic",
        lambda x, A, b: cp.quad_form(x, A) / 2 + b @ x,
        {"A": (DEFINITE, 0), "b": (OTHER, 1)},
        kind="vector",
        degree=2,
        **COMPLEX,
    ),
    Row("prox_euclidean_norm", cp.norm, **COMPLEX),
    Row("prox_l1", cp.norm1, **COMPLEX),
    Row("prox_neg_sum_log", lambda x: -cp.sum(cp.log(x)), degree=0),
    Row("prox_linf", cp.norm_inf, **COMPLEX),
    Row("prox_max", cp.max),
    Row("prox_huber", _huber, {"mu": (0.8, 1)}, **COMPLEX),
    Row("prox_sum_k_largest", lambda x, k: cp.sum_largest(x, int(k)), K),
    Row("prox_sum_k_largest_abs", lambda x, k: cp.sum_largest(cp.abs(x), int(k)), K, **COMPLEX),
    Row(
        "prox_norm2_linear", lambda x, A: cp.norm(A @ x), {"A": (WIDE, 0)}, kind="vector", **COMPLEX
    ),
    Row("prox_l1_squared", lambda x: cp.square(cp.norm1(x)), degree=2, **COMPLEX),
    Row("prox_max_eigenvalue", cp.lambda_max, **SYMMETRIC),
    Row("prox_neg_log_det", lambda X: -cp.log_det(X), degree=0, **SYMMETRIC),
    Row(
        "prox_sum_k_largest_eigenvalues",
        lambda X, k: cp.lambda_sum_largest(X, int(k)),
        K,
        **SYMMETRIC,
    ),
    Row("prox_spectral", cp.sigma_max, **FLAT),
    Row("prox_nuclear", cp.normNuc, **TALL),
    Row("prox_ky_fan", _ky_fan, K, **TALL),
    Row(
        "proj_euclidean_ball",
        lambda x, radius, center: [cp.norm(x - center) <= radius],
        {**RADIUS, "center": (OTHER / 3, 1)},
        **COMPLEX,
    ),
    Row("proj_box", _box, BOUNDS),
    Row(
        "proj_affine_set",
        lambda x, A, b: [A @ x == b],
        {"A": (WIDE, 0), "b": (B, 1)},
        kind="vector",
        **COMPLEX,
    ),
    Row("proj_halfspace", lambda x, a, b: [a @ x <= b], CUT),
    Row(
        "proj_two_halfspaces",
        lambda x, a1, b1, a2, b2: [a1 @ x <= b1, a2 @ x <= b2],
        {"a1": (NORMAL, 0), "b1": (0.35, 1), "a2": (OTHER, 0), "b2": (-0.1, 1)},
    ),
    Row("proj_lorentz", lambda x: [cp.norm(x[:-1]) <= x[-1]], kind="vector"),
    Row("proj_hyperplane_box", lambda x, a, b, **box: [a @ x == b, *_box(x, **box)], CUT | BOUNDS),
    Row("proj_halfspace_box", lambda x, a, b, **box: [a @ x <= b, *_box(x, **box)], CUT | BOUNDS),
    Row("proj_simplex", lambda x, radius: [x >= 0, cp.sum(x) == radius], RADIUS),
    Row("proj_simplex", lambda x, radius: [x >= 0, cp.sum(x) <= radius], RADIUS, **AT_MOST),
    Row(
        "proj_product",
        lambda x, radius: [cp.sum(cp.log(x)) >= np.log(radius)],
        {"radius": (0.02, N)},
    ),
    Row("proj_l1_ball", lambda x, radius: [cp.norm1(x) <= radius], RADIUS, **COMPLEX),
    Row(
        "proj_l1ball_box",
        lambda x, weights, radius, upper: [weights @ cp.abs(x) <= radius, cp.abs(x) <= upper],
        {"weights": (WEIGHTS, 0), **RADIUS, "upper": (0.65, 1)},
        **COMPLEX,
    ),
    Row("proj_psd", lambda X: [cp.lambda_min(X) >= 0], **SYMMETRIC),
    Row("proj_spectral_box_sym", _between, SPECTRUM, **SYMMETRIC),
    Row("proj_spectral_ball", lambda X, radius: [cp.sigma_max(X) <= radius], RADIUS, **TALL),
    Row("proj_nuclear_ball", lambda X, radius: [cp.normNuc(X) <= radius], RADIUS, **FLAT),
    Row(
        "proj_spectahedron",
        lambda X, radius: [cp.lambda_min(X) >= 0, cp.trace(X) == radius],
        RADIUS,
        **SYMMETRIC,
    ),
    Row(
        "proj_spectahedron_box",
        lambda X, radius, **box: [cp.trace(X) <= radius, *_between(X, **box)],
        RADIUS | SPECTRUM,
        **AT_MOST,
        **SYMMETRIC,
    ),
]
