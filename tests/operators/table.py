"""One row for each operator: parameters, inputs, and its definition in CVXPY."""

import dataclasses
import zlib
from collections.abc import Callable

import cvxpy as cp
import jax
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions, sets

N = 5
_rng = np.random.default_rng(0)
WIDE, B = _rng.normal(size=(3, N)), _rng.normal(size=3)
NORMAL, OTHER = np.array([1.3, -0.7, 0.4, 2.1, -1.1]), np.array([-0.9, 0.2, 1.4, -1.2, 0.6])
LOWER = np.array([-0.5, -np.inf, 0.15, -1.3, -np.inf])
UPPER = np.array([0.7, 0.45, np.inf, 0.8, np.inf])
WEIGHTS = np.array([0.6, 1.7, 0.9, 0.25, 1.2])
DEFINITE = WIDE.T @ WIDE + 0.3 * np.eye(N)  # with a repeated eigenvalue


def quick(function):
    """`jax.jit` without LLVM's optimisations, which take longer than these small programs run."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


@dataclasses.dataclass
class Row:
    """An operator.

    Attributes:
        model: CVXPY's objective, or its list of constraints, given the variable and parameters.
        parameters: By keyword, in order, each with the power of x's units that it carries.
        degree: The degree to which the function is homogeneous when its parameters are scaled too.
    """

    operator: str
    model: Callable
    parameters: dict = dataclasses.field(default_factory=dict)
    shape: tuple = (N,)
    kind: str = "starred"  # or "vector", "symmetric", "singular"
    degree: int = 1
    options: dict = dataclasses.field(default_factory=dict)
    takes_complex: bool = False

    @property
    def is_set(self):
        return self.operator.startswith("proj_")

    @property
    def label(self):
        marks = ["x".join(map(str, self.shape))] if self.kind == "singular" else []
        return "-".join([self.operator, *marks, *(["at_most"] if self.options else [])])

    def values(self, scale=1.0):
        return {name: value * scale**power for name, (value, power) in self.parameters.items()}

    def entry(self, values):
        build = getattr(sets if self.is_set else functions, self.operator[5:])
        return build(**values, **self.options)

    def apply(self, x, values, alpha):
        last = {} if self.is_set else {"alpha": alpha}
        return getattr(fom, self.operator)(x, **values, **self.options, **last)

    def rng(self):
        return np.random.default_rng(zlib.crc32(self.label.encode()))

    def generic(self, count):
        """Random points, from deep inside the sets to well outside them."""
        sizes = np.geomspace(0.05, 4, count).reshape(-1, *[1] * len(self.shape))
        return sizes * self.rng().normal(size=(count, *self.shape))

    def tied(self):
        """Points with repeated entries or spectral values, and zero ones, that are not at kinks."""
        patterns = np.array(
            [
                [2.3, 2.3, -0.37, -0.37, 1.1],
                [3.1, 1.9, 1.9, 1.9, -2.6],
                [0.21, 0.21, 0.21, 0.21, 0.21],
                [4.3, 4.3, 0.61, 0.61, 0.61],
                [1.7, 1.7, 0.0, 0.0, 0.0] if self.kind == "singular" else [1.7, 1.7, 0.3, 0.3, 0.3],
                [2.9, 0.0, 0.0, 0.0, 0.0] if self.kind == "singular" else [-2.9] * 5,
            ]
        )
        if len(self.shape) == 1:
            return patterns
        rng, rank = self.rng(), min(self.shape)
        U, V = (np.linalg.qr(rng.normal(size=(n, rank)))[0] for n in self.shape)
        V = U if self.kind == "symmetric" else V
        return np.array([(U * values[:rank]) @ V.T for values in patterns])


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
AT_MOST = {"equality": False}
COMPLEX = {"takes_complex": True}
SYMMETRIC = {"shape": (4, 4), "kind": "symmetric", **COMPLEX}
TALL = {"shape": (4, 3), "kind": "singular", **COMPLEX}
FLAT = {**TALL, "shape": (3, 4)}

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
    Row("proj_simplex", lambda x, radius: [x >= 0, cp.sum(x) <= radius], RADIUS, options=AT_MOST),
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
        options=AT_MOST,
        **SYMMETRIC,
    ),
]


def each(condition=lambda row: True):
    rows = [row for row in ROWS if condition(row)]
    return pytest.mark.parametrize("row", rows, ids=[row.label for row in rows])
