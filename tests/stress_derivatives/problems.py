"""Seeded problems min ½Σ wᵢ(Mx − b)ᵢ² + λ·penalty(x), and their derivatives on the active set.

All of this is NumPy and CVXPY in float64, on data that are first rounded to the trial's precision.
"""

import itertools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg

BLOCK = 8
"""A lasso's M is block diagonal, so that large ones stay cheap."""
GROUP = {"lasso": 1, "group lasso": 2}
KINDS = {
    "lasso": ["plain", "ill-conditioned", "uneven columns", "dependent columns", "wide", "zero"],
    "group lasso": ["plain", "ill-conditioned", "uneven columns"],
    "filter": ["steps", "trend", "uneven steps", "uneven trend", "flat", "smooth loss"],
}
MARGIN = {"float32": 1e-6, "float64": 1e-9}
"""A problem is drawn again if a relative change of this size in b and λ crosses a kink."""
DECADES = {"float32": 3.5, "float64": 5}
"""The most by which the singular values of M spread. The Hessian's spread twice as far."""


class Instance(NamedTuple):
    """`shape` holds the blocks of M, or the three taps of a filter's differences.

    Where x is not unique, `by_fit` says to differentiate Mx instead. The tangent is in (b, w, λ).
    """

    b: np.ndarray
    w: np.ndarray
    lam: np.ndarray
    shape: np.ndarray
    x: np.ndarray
    by_fit: np.ndarray
    tangent: tuple
    cotangent: np.ndarray


class Piece(NamedTuple):
    """A solution, a basis of its active subspace, and the penalty's derivatives within that."""

    x: np.ndarray
    basis: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def draw(family, size, dtype, seed):
    """An instance, its kind, and the Jacobians of its output in b, w and λ."""
    kind = KINDS[family][seed % len(KINDS[family])]
    rounded = lambda v: np.asarray(np.asarray(v, dtype), float)
    for attempt in itertools.count():
        random = np.random.default_rng([seed, size, attempt])
        make = _filter if family == "filter" else _lasso
        b, w, lam, shape, M, piece_at = make(family, kind, size, dtype, random, rounded)
        nudges = [(0, 0), *((s * MARGIN[dtype], t * MARGIN[dtype]) for s, t in [(1, -1), (-1, 1)])]
        noise = random.normal(size=size)
        pieces = [piece_at(b * (1 + s * noise), lam * (1 + t)) for s, t in nudges]
        if None not in pieces:
            break

    x, Z, slope, curvature = pieces[0]
    inverse = Z @ _inverse(np.sqrt(w)[:, None] * M @ Z, lam * Z.T @ curvature @ Z) @ Z.T
    inverse = M @ inverse if kind == "dependent columns" else inverse
    jacobians = inverse @ M.T * w, inverse @ M.T * (b - M @ x), -inverse @ slope
    tangent = b.std() * random.normal(size=size), w * random.normal(size=size), lam
    cotangent = np.linspace(0, 1, size) ** 2 if kind == "smooth loss" else random.normal(size=size)
    cast = lambda v: np.asarray(v, dtype)
    data = *map(cast, (b, w, lam, shape, x)), np.asarray(kind == "dependent columns")
    return Instance(*data, tuple(map(cast, tangent)), cast(cotangent)), kind, jacobians


def _inverse(root, extra):
    """The pseudo-inverse of rootᵀroot + extra, without squaring the condition number."""
    if not root.size:
        return extra
    if extra.any():
        values, vectors = np.linalg.eigh(extra)
        root = np.vstack([root, (vectors * np.sqrt(np.maximum(values, 0))).T])
    half = np.linalg.pinv(root, rcond=1e-13)
    return half @ half.T


def _lasso(family, kind, size, dtype, random, rounded):
    """It is built around its solution, from the optimality condition."""
    count, group, spread = size // BLOCK, GROUP[family], random.uniform(1, DECADES[dtype])
    left, right = np.linalg.qr(random.normal(size=(2, count, BLOCK, BLOCK)))[0]
    values = 10 ** -random.uniform(0, spread if kind == "ill-conditioned" else 0.7, (count, BLOCK))
    blocks = left * values[:, None] @ right * 10 ** random.uniform(-2, 2)
    if kind == "uneven columns":
        blocks *= 10 ** -random.uniform(0, spread, (count, 1, BLOCK))
    share = {"zero": 0, "wide": 0.25, "ill-conditioned": 0.8}.get(kind, 0.5)
    active = np.repeat(random.random(size // group) < share, group)
    x = active * random.choice([-1, 1], size) * random.uniform(0.5, 2, size)
    norms = lambda v: np.repeat(np.linalg.norm(v.reshape(-1, group), axis=1), group)
    s = np.where(active, x / np.maximum(norms(x), 0.1), random.uniform(-0.6, 0.6, size))
    if kind == "dependent columns":  # on a grid, so that rounding leaves the third the exact mean
        grid = 2 ** np.floor(np.log2(np.abs(blocks).max()) - 12)
        blocks = np.round(blocks / grid) * grid
        blocks[..., 2] = (blocks[..., 0] + blocks[..., 1]) / 2
        for k in (1, 2):
            x[k::BLOCK], s[k::BLOCK] = x[::BLOCK], s[::BLOCK]
        active = x != 0
    if kind == "wide":  # the last two columns are small mixtures of the rest
        mix = random.uniform(-0.15, 0.15, (count, BLOCK - 2, 2))
        blocks[:, -2:] = 0
        blocks[..., -2:] = blocks[..., :-2] @ mix
        s.reshape(count, BLOCK)[:, -2:] = (s.reshape(count, 1, BLOCK)[..., :-2] @ mix)[:, 0]
        x.reshape(count, BLOCK)[:, -2:] = 0
        active = x != 0

    w, blocks = rounded(random.uniform(0.5, 2, size)), rounded(blocks)
    M = scipy.linalg.block_diag(*blocks)
    pull = scipy.linalg.block_diag(*np.linalg.pinv(blocks, rcond=1e-12)).T @ s / w
    lam = rounded(10 ** random.uniform(-2, 0) * np.linalg.norm(M @ (x + s)) / np.linalg.norm(pull))
    Z = np.eye(size)[:, active]

    def piece_at(b, lam):
        point = x
        for _ in range(2 if group == 1 else 6):  # Newton's method on the active entries
            lengths = np.where(active, norms(point), np.inf)
            slope, same = point / lengths, np.kron(np.eye(size // group), np.ones((group, group)))
            curvature = (np.eye(size) - same * np.outer(slope, slope)) / lengths
            inverse = _inverse(np.sqrt(w)[:, None] * M @ Z, lam * Z.T @ curvature @ Z)
            step = Z @ (inverse @ (((w * (M @ point - b)) @ M + lam * slope) @ Z))
            point = point - step
        inside = norms((w * (M @ point - b)) @ M)[~active] < lam
        holds = np.all(norms(point - x)[active] < 0.4) and np.abs(step).max() < 1e-5
        return Piece(point, Z, slope, curvature) if holds and inside.all() else None

    return rounded(M @ x + lam * pull), w, lam, blocks, M, piece_at


def _filter(family, kind, size, dtype, random, rounded):
    """A noisy signal, whose knots an interior-point method finds."""
    t, is_trend = np.linspace(0, 1, size), "trend" in kind
    taps = np.array([1.0, -2, 1] if is_trend else [-1.0, 1, 0])
    clean = 4 * np.abs(t - random.uniform(0.3, 0.7)) if is_trend else np.floor(3 * t) % 2
    scale = 10 ** random.uniform(-2, 2)
    b = rounded(scale * (clean + random.uniform(0.05, 0.3) * random.normal(size=size)))
    w = rounded(10 ** random.uniform(-1, 1, size) if "uneven" in kind else np.ones(size))
    decades = (-1.5, 0.3) if is_trend else (3, 3.1) if kind == "flat" else (-1, 1)
    lam = rounded(scale * 10 ** random.uniform(*decades))
    D = sum(tap * np.eye(size - 2, size, k) for k, tap in enumerate(taps))

    y = cp.Variable(size - 2)
    misfit = cp.multiply(w**-0.5, scipy.sparse.csr_array(D.T) @ y - w * b / scale)
    dual = cp.Problem(cp.Minimize(cp.sum_squares(misfit)), [y <= lam / scale, y >= -lam / scale])
    dual.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    y = scale * y.value
    signs = np.sign(y) * (np.abs(D @ (b - y @ D / w)) > lam - np.abs(y))
    flat = signs == 0
    Q, R = np.linalg.qr(D[flat].T, mode="complete")
    Z, slope, rank = Q[:, flat.sum() :], signs @ D, flat.sum()

    def piece_at(b, lam):
        x = Z @ np.linalg.solve(Z.T * w @ Z, (w * b - lam * slope) @ Z)
        y = scipy.linalg.solve_triangular(R[:rank], (w * (b - x) - lam * slope) @ Q[:, :rank])
        holds = np.all(np.abs(y) < lam) and np.all((signs * (D @ x))[~flat] > 0)
        return Piece(x, Z, slope, np.zeros((size, size))) if holds else None

    return b, w, lam, taps, np.eye(size), piece_at
