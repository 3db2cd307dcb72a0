"""Weighted norms, quadratic and logistic losses, and the simplest sets."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from tests.operators.table import COMPLEX, OTHER, WEIGHTS, WIDE, B, Row

WEIGHTED = {"weights": (WEIGHTS, 0)}
LOSS = {"kind": "vector", "has_prox": False}

ROWS = [
    Row("functions.zero", lambda x: 0 * cp.sum(x), **COMPLEX),
    Row("functions.l1", lambda x, weights: weights @ cp.abs(x), WEIGHTED, **COMPLEX),
    Row(
        "functions.elastic_net",
        lambda x, l1, l2: l1 * cp.norm1(x) + l2 / 2 * cp.sum_squares(x),
        {"l1": (0.6, 1), "l2": (1.3, 0)},
        degree=2,
        invalid={"l1": [-1.0], "l2": [-1.0]},
        **COMPLEX,
    ),
    Row("functions.positive_part", lambda x: cp.sum(cp.pos(x))),
    Row(
        "functions.squared_distance",
        lambda x, b, weights: weights @ cp.square(x - b) / 2,
        {"b": (OTHER, 1), **WEIGHTED},
        degree=2,
        **COMPLEX,
    ),
    Row(
        "functions.least_squares",
        lambda x, A, b: cp.sum_squares(A @ x - b) / 2,
        {"A": (WIDE, 0), "b": (B, 1)},
        degree=2,
        invalid={"A": []},
        **LOSS,
        **COMPLEX,
    ),
    Row(
        "functions.logistic",
        lambda x, A, y: cp.sum(cp.logistic(-cp.multiply(y, A @ x))),
        {"A": (WIDE, 0), "y": (np.array([1, -1, -1]), 0)},
        degree=None,
        invalid={"A": [], "y": [0]},
        **LOSS,
    ),
    Row("sets.nonnegative", lambda x: [x >= 0]),
    Row("sets.point", lambda x, b: [x == b], {"b": (OTHER, 1)}, **COMPLEX),
    Row(
        "sets.from_projection",
        lambda x: [x <= 0],
        options={"project": lambda x: jax.tree.map(lambda v: jnp.minimum(v, 0), x)},
        takes_complex=None,
    ),
]
