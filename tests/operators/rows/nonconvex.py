"""The entries that are not convex, against brute force."""

import itertools

import numpy as np

from tests.operators.table import COMPLEX, TALL, WEIGHTS, Row


def mcp(t, lam, gamma):
    return np.where(t <= gamma * lam, lam * t - t**2 / (2 * gamma), gamma * lam**2 / 2)


def scad(t, lam, gamma):
    concave = (2 * gamma * lam * t - t**2 - lam**2) / (2 * (gamma - 1))
    return np.select([t <= lam, t <= gamma * lam], [lam * t, concave], lam**2 * (gamma + 1) / 2)


def grid_search(penalty, x, alpha, **parameters):
    """For each entry, the best point of a grid from 0 to x, which closes in on that point."""
    size, grid = np.abs(x), np.linspace(0, 1, 1001)[:, None]
    low, high = np.zeros_like(size), size
    for _ in range(3):
        t = low * (1 - grid) + high * grid
        objective = alpha * penalty(t, **parameters) + (t - size) ** 2 / 2
        best, spacing = t[objective.argmin(axis=0), np.arange(len(x))], t[1] - t[0]
        low, high = np.maximum(best - spacing, 0), np.minimum(best + spacing, size)
    return np.sign(x) * best


def penalty_row(name, penalty, parameters, **fields):
    return Row(
        f"functions.{name}",
        parameters=parameters,
        value=lambda x, **values: penalty(np.abs(x), **values).sum(),
        reference=lambda x, alpha, **values: grid_search(penalty, x, alpha, **values),
        convex=False,
        **COMPLEX,
        **fields,
    )


def nearest(x, candidates):
    return min(candidates, key=lambda u: np.linalg.norm(u - x))


def best_support(x, alpha, k):
    supports = itertools.combinations(range(len(x)), int(k))
    return nearest(x, (x * np.isin(range(len(x)), support) for support in supports))


def best_row_space(X, alpha, k):
    """Among those that the eigenvectors of XᵀX span, which hold every stationary point."""
    bases = map(np.array, itertools.combinations(np.linalg.eigh(X.T @ X)[1].T, int(k)))
    return nearest(X, (X @ V.T @ V for V in bases))


def best_pole(x, alpha, radius):
    axis = x if x.any() else np.ones_like(x)
    return nearest(x, (sign * radius * axis / np.linalg.norm(axis) for sign in (-1, 1)))


# At the harness's step of 0.9, these put some entries in each regime of the prox.
LAM, GAMMA = (WEIGHTS, 1), np.array([3.0, 0.4, 2.0, 7.0, 0.7])
JUMPS = {"convex": False, "smooth_at_ties": False}

ROWS = [
    penalty_row("l0", lambda t: 1.0 * (t != 0), {}, degree=0),
    penalty_row(
        "mcp",
        mcp,
        {"lam": LAM, "gamma": (GAMMA, 0)},
        degree=2,
        invalid={"lam": [-1.0, np.inf], "gamma": [0.0, np.inf]},
    ),
    penalty_row(
        "scad",
        scad,
        {"lam": LAM, "gamma": (GAMMA + 1, 0)},
        degree=2,
        invalid={"lam": [-1.0, np.inf], "gamma": [1.0, np.inf]},
    ),
    Row(
        "sets.sparse",
        parameters={"k": (2, 0)},
        value=lambda x, k: np.sort(np.abs(x))[-int(k) - 1],
        reference=best_support,
        **JUMPS,
        **COMPLEX,
    ),
    Row(
        "sets.low_rank",
        parameters={"k": (2, 0)},
        value=lambda X, k: np.linalg.svd(X, compute_uv=False)[int(k)],
        reference=best_row_space,
        **JUMPS,
        **TALL,
    ),
    Row(
        "sets.sphere",
        parameters={"radius": (1.45, 1)},
        value=lambda x, radius: abs(np.linalg.norm(x) - radius),
        reference=best_pole,
        convex=False,
        invalid={"radius": [-1.0, np.inf]},
        **COMPLEX,
    ),
]
