"""The catalogue of functions. Each name here builds a `Function`."""

from fomjax.functions._calculus import along, separable
from fomjax.functions._losses import least_squares, logistic, squared_distance
from fomjax.functions._matrices import (
    ky_fan,
    max_eigenvalue,
    neg_log_det,
    norm2_linear,
    nuclear,
    quadratic,
    spectral,
    sum_k_largest_eigenvalues,
)
from fomjax.functions._vectors import (
    elastic_net,
    euclidean_norm,
    huber,
    l1,
    l1_squared,
    linf,
    max,
    neg_sum_log,
    positive_part,
    sum_k_largest,
    sum_k_largest_abs,
    zero,
)

__all__ = [
    "along",
    "elastic_net",
    "euclidean_norm",
    "huber",
    "ky_fan",
    "l1",
    "l1_squared",
    "least_squares",
    "linf",
    "logistic",
    "max",
    "max_eigenvalue",
    "neg_log_det",
    "neg_sum_log",
    "norm2_linear",
    "nuclear",
    "positive_part",
    "quadratic",
    "separable",
    "spectral",
    "squared_distance",
    "sum_k_largest",
    "sum_k_largest_abs",
    "sum_k_largest_eigenvalues",
    "zero",
]
