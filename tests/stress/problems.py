"""Seeded awkward instances of min h(Mx) + g(x), each built around a known optimum.

Choose x, a subgradient y of h at Mx and a subgradient s of g's penalty at x. The tilt
c = −Mᵀy − s in g then makes x optimal. Later steps make some instances unbounded or infeasible.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

ROWS, COLUMNS = 14, 8
WORST_CONDITION = {"float64": 1e10, "float32": 1e4}


class Instance(NamedTuple):
    M: np.ndarray
    b: np.ndarray
    weight: np.ndarray  # of h
    penalty: np.ndarray  # the weights of g
    c: np.ndarray
    x0: np.ndarray
    radius: np.ndarray  # of a ball that holds the solution
    x: np.ndarray  # NaN if there is no solution


def terms(h, g, p, x):
    """The three terms of the objective in NumPy, leaving constraints aside."""
    z = p.M @ x - p.b
    losses = {"squares": z**2 / 2, "absolute": np.abs(z), "inequalities": 0 * z}
    losses["logistic"] = np.logaddexp(0, p.M @ x)
    losses["poisson"] = p.M @ x - xlogy(p.b, p.M @ x)
    losses["entropy"] = xlogy(x, x)
    penalties = {"l1": np.abs(x), "nonnegative": 0 * x, "ridge": x**2 / 2}
    return np.array([p.weight * losses[h].sum(), p.penalty @ penalties[g], p.c @ x])


def objective(h, g, p, x):
    with np.errstate(invalid="ignore", divide="ignore"):
        return terms(h, g, p, x).sum()


def _matrix(random, condition):
    """Of norm about 1, with the Hessian's condition in its singular values or in its columns."""
    spread = np.geomspace(1, condition**-0.5, COLUMNS)
    G = random.normal(size=(ROWS, COLUMNS))
    if random.random() < 0.4:
        return G * random.permutation(spread) / 5
    U, _, Vt = np.linalg.svd(G, full_matrices=False)
    if random.random() < 0.3:
        spread[-3:] = 0
    return U * spread @ Vt


def draw(h, g, dtype, seed, *, bounded=False):
    random = np.random.default_rng(seed)
    chance = lambda p, size=None: random.random(size) < p
    condition = WORST_CONDITION[dtype] ** random.choice([0.1, 0.3, 0.6, 1, 1])
    M = _matrix(random, condition)
    flaw = random.choice(["none", "unbounded", "infeasible"], p=[0.7, 0.15, 0.15])
    unbounded = flaw == "unbounded" and g != "ridge" and not bounded
    infeasible = flaw == "infeasible" and h == "inequalities"
    if unbounded:
        M[:, 1] = -M[:, 0]
    if infeasible:
        M[1] = -M[0]

    x = random.normal(size=COLUMNS)
    if chance(0.5):  # large along the directions that M hardly sees
        x = np.linalg.pinv(M, rcond=1e-7) @ random.normal(size=ROWS)
    x *= chance(random.choice([0, 0.5, 1, 1], p=[0.05, 0.45, 0.25, 0.25]), COLUMNS)
    inside = lambda size: np.where(chance(0.2, size), 1, random.random(size))  # 1 is degenerate
    level = random.choice([0, 1e-4, 0.1, 1]) if g != "ridge" else 1
    penalty = np.full(COLUMNS, level / max(np.abs(x).max(), 1))
    if g == "l1":
        s = penalty * np.where(
            x == 0, inside(COLUMNS) * random.choice([-1, 1], COLUMNS), np.sign(x)
        )
    elif g == "nonnegative":
        x = np.abs(x)
        s = -penalty * (x == 0) * (1 - inside(COLUMNS))
    else:
        penalty = random.permutation(np.geomspace(1, 1 / condition, COLUMNS))
        s = penalty * x

    z, slack = M @ x, random.normal(size=ROWS) * chance(random.choice([0, 0.6, 1]), ROWS)
    if h == "squares":
        y = slack
        if g != "ridge" and chance(0.5):  # as little tilt as possible: a plain lasso
            y = y - np.linalg.pinv(M.T, rcond=1e-7) @ (M.T @ y + s)
        b = z - y
    elif h == "absolute":
        y, b = (
            np.where(slack == 0, inside(ROWS) * random.choice([-1, 1], ROWS), np.sign(slack)),
            z - slack,
        )
    elif h == "inequalities":
        y, b = (slack == 0) * (1 - inside(ROWS)), z + np.abs(slack)
    else:
        y, b = np.exp(-np.logaddexp(0, -z)), 0 * z
    c = -M.T @ y - s

    size = max(np.linalg.norm(x), 1)
    away = random.normal(size=COLUMNS) * size
    x0 = [0 * x, 0 * x, away, 1e3 * away, x + 1e-2 * away][random.integers(5)]
    x0 = np.abs(x0) if g == "nonnegative" else x0
    margin = 10 ** random.uniform(-2, 0)
    if unbounded:
        c[1] = -c[0] - 2 * penalty[0] - margin
    if infeasible:
        b[1] = -b[0] - margin * max(np.abs(z).max(), 1)
    solution = x * np.nan if unbounded or infeasible else x

    # New units for Mx and for M, and so for x and the objective.
    unit, gain = 10 ** random.choice([-8.0, -4, 0, 0, 4, 8], 2)
    unit = 1.0 if h == "logistic" else unit
    length = unit / gain
    value = {"squares": unit**2, "absolute": unit}.get(h, 10.0 ** random.choice([-8, 0, 8]))
    if g == "ridge":
        value = length if h == "inequalities" else value
        if not 1e-30 < value / length**2 < 1e30:  # beyond float32 once it is spread
            length, gain = 1.0, unit
    weight = value / {"squares": unit**2, "absolute": unit}.get(h, 1)
    penalty = penalty * value / length ** (2 if g == "ridge" else 1)
    fields = (M * gain, b * unit, weight, penalty, c * value / length, x0 * length)
    rounded = [np.asarray(field, dtype) for field in (*fields, 3 * size * length)]
    return Instance(*rounded, solution * length)
