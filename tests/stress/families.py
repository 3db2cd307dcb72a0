"""More kinds of awkward instance, in the shapes of `problems`, so that they share its compilations.

Each is built from its optimality condition, with as little tilt as the model allows.
"""

import numpy as np

from tests.stress.problems import COLUMNS, ROWS, Instance, draw


def _instance(dtype, M, b, penalty, c, x0, x, weight=1.0):
    fields = M, b, weight, penalty, c, x0, 3 * np.linalg.norm(x) + 1e-3
    return Instance(*(np.asarray(field, dtype) for field in fields), x)


def _misfit(random, h, z):
    """A target b and a subgradient of h at z − b."""
    slack = random.normal(size=ROWS) * (random.random(ROWS) < (1 if h == "squares" else 0.6))
    return {
        "squares": (z - slack, slack),
        "absolute": (z - slack, np.where(slack == 0, random.uniform(-1, 1, ROWS), np.sign(slack))),
        "inequalities": (z + np.abs(slack), (slack == 0) * random.random(ROWS)),
        "logistic": (0 * z, 1 / (1 + np.exp(-z))),
    }[h]


def _subgradient(random, g, penalty, x):
    inside = random.random(COLUMNS)
    return (
        penalty
        * {
            "l1": np.where(x == 0, 2 * inside - 1, np.sign(x)),
            "nonnegative": -inside * (x == 0),
            "ridge": x,
        }[g]
    )


def _sparse(random, g, share=0.6):
    x = random.normal(size=COLUMNS) * (random.random(COLUMNS) < share)
    return np.abs(x) if g == "nonnegative" else x


def raw_columns(h, g, dtype, seed):
    """Uncentred columns in units from 1e-4 to 1e4, and a last one of ones, with no penalty."""
    random = np.random.default_rng([seed, 1])
    units = np.append(10 ** random.uniform(-4, 4, COLUMNS - 1), 1)
    M = random.uniform(0, 10, COLUMNS) + random.normal(size=(ROWS, COLUMNS))
    x = _sparse(random, g) / 3
    M[:, -1] = 1
    x[-1] = 1 if g == "nonnegative" else -M[:, :-1].mean(0) @ x[:-1]
    M, x = M * units, x / units
    b, y = _misfit(random, h, M @ x)
    penalty = units ** (2 if g == "ridge" else 1) if random.random() < 0.5 else np.ones(COLUMNS)
    penalty[-1] = 1e-2 if g == "ridge" else 0
    c = -M.T @ y - _subgradient(random, g, penalty, x)
    return _instance(dtype, M, b, penalty, c, 0 * x, x)


def weak_penalty(h, g, dtype, seed):
    """A lasso with many exact fits, and a penalty from 1e-1 to 1e-8 of the largest useful one."""
    random = np.random.default_rng([seed, 2])
    rank = random.integers(1, 6)
    M = random.normal(size=(ROWS, rank)) @ random.normal(size=(rank, COLUMNS))
    # Columns are shortened until this y is a dual optimum, with `rank` entries in the support.
    y = M @ random.normal(size=COLUMNS)
    y /= np.abs(y @ M).min()
    support = random.permutation(COLUMNS) < rank
    M *= np.where(support, 1, random.uniform(0.3, 0.9, COLUMNS)) / np.abs(y @ M)
    x = -np.sign(y @ M) * support * random.uniform(0.5, 2, COLUMNS)
    gain = np.abs(M @ x @ M).max() if h == "squares" else np.abs(np.sign(M @ x) @ M).max()
    lam = min(
        10 ** random.uniform(-8, -1) * gain, np.inf if h == "squares" else 1 / np.abs(y).max()
    )
    b = M @ x - (lam * y if h == "squares" else 0)
    return _instance(dtype, M, b, np.full(COLUMNS, lam), 0 * x, 0 * x, x)


def huge_costs(h, g, dtype, seed):
    """Costs near 1, but for entries that a cost of up to 1e20 holds at 0."""
    random = np.random.default_rng([seed, 3])
    M, x = random.normal(size=(ROWS, COLUMNS)), _sparse(random, g)
    x[0], x[1] = 0, 1
    b, y = _misfit(random, h, M @ x)
    penalty = np.ones(COLUMNS)
    c = -M.T @ y - _subgradient(random, g, penalty, x)
    forbidden = (x == 0) * 10.0 ** random.choice([6, 10, 20])
    c, penalty = (c + forbidden, penalty) if g == "nonnegative" else (c, penalty + forbidden)
    return _instance(dtype, M, b, penalty, c, random.choice([0, 1]) * np.ones(COLUMNS), x)


def edges(h, g, dtype, seed):
    """Poisson counts of which some are 0, or an entropy with some entries far below rounding."""
    random = np.random.default_rng([seed, 4])
    M = random.random((ROWS, COLUMNS)) * (random.random((ROWS, COLUMNS)) < 0.3)
    M[:COLUMNS] = np.eye(COLUMNS)
    if h == "entropy":
        x, b = np.exp(-random.exponential(random.choice([1, 4, 30]), COLUMNS)), np.zeros(ROWS)
        x[0] = 1
        c = -np.log(x) - 1
    else:
        x = np.abs(_sparse(random, g))
        x[0] = 1
        b = M @ x * random.uniform(0.5, 2, ROWS) * (random.random(ROWS) < 0.8)
        b[:COLUMNS] = x
        c = -M.T @ (1 - b / np.where(b > 0, M @ x, 1)) + (x == 0) * random.random(COLUMNS)
    unit = 10.0 ** random.choice([-4, 0, 0, 4]) if h == "poisson" else 1
    weight = 10.0 ** random.choice([-2, 0, 2])
    return _instance(dtype, M, b * unit, 0 * x, weight * c, unit + 0 * x, x * unit, weight)


def family(name, h, g, solver):
    """The function (dtype, seed) ↦ instance, or None if the family has none for this model."""
    if h in ("poisson", "entropy"):
        maker = edges if name == "edges" else None
    elif name in ("planted", "resumed"):
        return lambda dtype, seed: draw(h, g, dtype, seed, bounded=solver == "comd")
    elif name == "weak penalty":
        maker = weak_penalty if g == "l1" and h in ("squares", "absolute") else None
    else:
        maker = {"raw columns": raw_columns, "huge costs": huge_costs}.get(name)
    return maker and (lambda dtype, seed: maker(h, g, dtype, seed))


FAMILIES = ["planted", "raw columns", "weak penalty", "huge costs", "edges", "resumed"]
