"""The distance to a set, and a result of each kind of rule."""

import cvxpy as cp

from fomjax import functions, sets
from tests.operators.table import COMPLEX, OTHER, WEIGHTS, Row

ROWS = [
    Row(
        "functions.distance",
        lambda x, radius: cp.pos(cp.norm2(x) - radius),
        {"radius": (1.2, 1)},
        build=lambda radius: functions.distance(sets.euclidean_ball(radius)),
        **COMPLEX,
    ),
    Row(
        "functions.envelope",
        lambda x, mu: cp.sum(cp.huber(x, mu)) / (2 * mu),
        {"mu": (0.83, 1)},
        build=lambda mu: functions.l1().smooth(mu),
        **COMPLEX,
    ),
    Row(
        "functions.sum",
        lambda x, b, weights: weights @ cp.square(x - b) / 2 + cp.sum_squares(x) / 2,
        {"b": (OTHER, 1), "weights": (WEIGHTS, 0)},
        degree=2,
        build=lambda b, weights: (
            functions.elastic_net(0, 1) + functions.squared_distance(b, weights)
        ),
        **COMPLEX,
    ),
    Row(
        "functions.support",
        lambda x, radius, upper: (  # for a radius between 2 and 3 times the bound
            (radius - 2 * upper) * cp.sum_largest(x, 3)
            + (3 * upper - radius) * cp.sum_largest(x, 2)
        ),
        {"radius": (1.3, 0), "upper": (0.5, 0)},
        build=lambda radius, upper: sets.simplex(radius, upper=upper).conjugate(),
    ),
]
