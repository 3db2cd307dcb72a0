"""Losses, entropies and the exponential cone."""

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, wrightomega, xlogy

from tests.operators.table import COMPLEX, OTHER, WEIGHTS, WIDE, B, N, Row

COUNTS = np.array([0.0, 3.0, 0.4, 8.0, 0.0])
LEVELS = np.array([0.1, 0.5, 0.8, 0.3, 0.65])
RANK_TWO = np.array([[1.0, 2, 0], [0, 1, 1], [1, 3, 1], [2, 4, 0], [-1, 0, 2]])


def bisect(increasing, lower, upper):
    """The root for each entry, to rounding if it is above 1e-30 of the bracket."""
    for _ in range(160):
        middle = (lower + upper) / 2
        above = increasing(middle) > 0
        lower, upper = np.where(above, lower, middle), np.where(above, middle, upper)
    return upper


def softplus_prox(x, alpha):
    return bisect(lambda p: p - x + alpha * expit(p), x - alpha, x)


def entropy_prox(x, alpha):
    # The last term takes out the digits that a long step costs the argument of ω.
    p = alpha * wrightomega(x / alpha - 1 - np.log(alpha))
    return p - (p * (p - x + alpha) + alpha * xlogy(p, p)) / (p + alpha)


def poisson_prox(x, alpha, y):
    return bisect(lambda p: p - x + alpha * (1 - y / p), 0 * x, np.abs(x) + y + 1e-200)


def log_sum_exp_prox(x, alpha):
    moves = lambda level: wrightomega(x - x.max() + level)
    bracket = np.log(alpha / len(x)) - 1, 2 * alpha + np.log(alpha) + 1
    level = brentq(lambda level: moves(level).sum() - alpha, *bracket, xtol=1e-15, rtol=1e-15)
    return x - alpha * moves(level) / moves(level).sum()


def on_orthant(formula):
    return lambda x, **parameters: np.inf if x.min() < 0 else np.sum(formula(x, **parameters))


def outside_cone(x):
    """The least step along (−1, 1, 1) that reaches the cone."""

    def slack(step):
        r, s, t = x + step * np.array([-1, 1, 1])
        return s * np.log(t / s) - r if min(s, t) > 0 else -1

    return bisect(slack, 0.0, 9 * np.abs(x).max() + 1e-200)


def least_squares(variant, A, b, weights, **more):
    return Row(
        "functions.least_squares",
        lambda x, A, b, weights: cp.sum(weights @ cp.square(A @ x - b)) / 2,
        {"A": (A, 0), "b": (b, 1), "weights": (weights, 0)},
        shape=A.shape[1:] + b.shape[1:],
        kind="vector",
        degree=2,
        invalid={"A": []},
        variant=variant,
        **more,
    )


ROWS = [
    Row(
        "functions.hinge",
        lambda x: cp.sum(cp.pos(1 - x)),
        degree=None,
        reference=lambda x, alpha: np.median([x, x + alpha, np.ones(N)], axis=0),
        kinks=[[1.0, 0.1, 1.0, 0.1, 0.0]],
    ),
    Row(
        "functions.pinball",
        lambda x, q: cp.sum(cp.maximum(cp.multiply(q, x), cp.multiply(q - 1, x))),
        {"q": (LEVELS, 0)},
        kinks=[0.9 * LEVELS, 0.9 * (LEVELS - 1)],
        invalid={"q": [-0.1, 1.1]},
    ),
    Row(
        "functions.huber_loss",
        lambda x, delta: sum(cp.huber(x[i], delta[i]) for i in range(N)) / 2,
        {"delta": (WEIGHTS, 1)},
        degree=2,
        kinks=[WEIGHTS, -1.9 * WEIGHTS],
        invalid={"delta": [-1.0]},
        **COMPLEX,
    ),
    Row(
        "functions.softplus",
        lambda x: cp.sum(cp.logistic(x)),
        degree=None,
        value=lambda x: np.logaddexp(0, x).sum(),
        reference=softplus_prox,
        kinks=[[0.45, 40.0, -40.0, 0.0, 0.9]],
    ),
    Row(
        "functions.log_sum_exp",
        cp.log_sum_exp,
        degree=None,
        value=logsumexp,
        reference=log_sum_exp_prox,
    ),
    Row(
        "functions.poisson",
        lambda x, y: cp.sum(cp.rel_entr(y, x) + x) - np.sum(xlogy(y, y)),
        {"y": (COUNTS, 1)},
        value=on_orthant(lambda x, y: x - xlogy(y, x)),
        reference=poisson_prox,
        kinks=[COUNTS, [0.9] * N],
        invalid={"y": [-1.0]},
    ),
    Row(
        "functions.entropy",
        lambda x: -cp.sum(cp.entr(x)),
        degree=None,
        value=on_orthant(lambda x: xlogy(x, x)),
        reference=entropy_prox,
        kinks=[COUNTS],
    ),
    Row(
        "sets.exponential_cone",
        lambda x: [cp.ExpCone(*x)],
        shape=(3,),
        kind="vector",
        value=outside_cone,
        kinks=[[0, 1, 1], [-1, 0, 1], [-1, 0, 0], [0, 0, 1], [0, 0, -1], [1, 0, 0], [0, -1, 0]],
    ),
    Row(
        "functions.elastic_net",
        lambda x, l1, l2: l1 @ cp.abs(x) + l2 @ cp.square(x) / 2,
        {"l1": (WEIGHTS, 1), "l2": (COUNTS, 0)},
        degree=2,
        invalid={"l1": [-1.0], "l2": [-1.0]},
        variant="arrays",
        **COMPLEX,
    ),
    least_squares("wide", WIDE, B, WEIGHTS[:3], **COMPLEX),
    least_squares(
        "deficient", RANK_TWO, np.c_[OTHER, WEIGHTS, LEVELS], COUNTS / 4, takes_complex=None
    ),
]
