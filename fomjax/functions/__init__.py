"""The catalogue of functions. Each name here builds a `Function`."""

from fomjax.functions._calculus import along, separable
from fomjax.functions._losses import least_squares, logistic, squared_distance
from fomjax.functions._vectors import (
    elastic_net,
    euclidean_norm,
    huber,
    l1,
    neg_sum_log,
    positive_part,
    zero,
)

__all__ = [
    "along",
    "elastic_net",
    "euclidean_norm",
    "huber",
    "l1",
    "least_squares",
    "logistic",
    "neg_sum_log",
    "positive_part",
    "separable",
    "squared_distance",
    "zero",
]
