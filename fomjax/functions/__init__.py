"""The catalogue of functions. Each name here builds a `Function`."""

from fomjax.functions._calculus import along, separable
from fomjax.functions._distance import distance
from fomjax.functions._exponential import entropy, log_sum_exp, poisson, softplus
from fomjax.functions._groups import group_l1
from fomjax.functions._losses import least_squares, logistic, squared_distance
from fomjax.functions._margins import hinge, huber_loss, pinball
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
from fomjax.functions._nonconvex import l0, mcp, scad
from fomjax.functions._ordered import sorted_l1, total_variation, total_variation_1d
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
    "distance",
    "elastic_net",
    "entropy",
    "euclidean_norm",
    "group_l1",
    "hinge",
    "huber",
    "huber_loss",
    "ky_fan",
    "l0",
    "l1",
    "l1_squared",
    "least_squares",
    "linf",
    "log_sum_exp",
    "logistic",
    "max",
    "max_eigenvalue",
    "mcp",
    "neg_log_det",
    "neg_sum_log",
    "norm2_linear",
    "nuclear",
    "pinball",
    "poisson",
    "positive_part",
    "quadratic",
    "scad",
    "separable",
    "softplus",
    "sorted_l1",
    "spectral",
    "squared_distance",
    "sum_k_largest",
    "sum_k_largest_abs",
    "sum_k_largest_eigenvalues",
    "total_variation",
    "total_variation_1d",
    "zero",
]
