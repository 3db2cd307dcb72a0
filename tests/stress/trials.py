"""Each solver on the models that suit it, and the verdict on every answer."""

import collections

import jax
import jax.numpy as jnp
import numpy as np

import fomjax as fom
from fomjax import functions, sets
from tests.stress.problems import Instance, draw, objective

MODELS = {
    "prox_subgradient": [("absolute", "l1"), ("squares", "nonnegative")],
    "comd": [("inequalities", "l1"), ("absolute", "l1")],
    "prox_gradient": [("squares", "nonnegative"), ("logistic", "l1")],
    "fista": [("squares", "l1"), ("squares", "nonnegative"), ("logistic", "l1")],
    "sfista": [("absolute", "l1"), ("squares", "nonnegative")],
    "adlpmm": [("inequalities", "nonnegative"), ("absolute", "l1"), ("squares", "l1")],
    "fdpg": [("inequalities", "ridge"), ("absolute", "ridge")],
    "nested_fista": [("absolute", "l1"), ("inequalities", "ridge")],
}
LIMIT = {"float64": 1e-4, "float32": 1e-2}


def solve(name, h, g, p):
    loss = {
        "squares": lambda: p.weight * functions.squared_distance(p.b),
        "absolute": lambda: p.weight * functions.l1().shift(p.b),
        "inequalities": lambda: sets.box(-np.inf, p.b),
        "logistic": lambda: p.weight * functions.logistic(None, -np.ones(len(p.b), int)),
    }[h]()
    penalty = {
        "l1": lambda: functions.l1(p.penalty),
        "nonnegative": sets.nonnegative,
        "ridge": lambda: functions.squared_distance(0.0, p.penalty),
    }[g]().tilt(p.c)
    if name == "comd" and h == "inequalities":
        constraints = lambda x: p.M @ x - p.b
        return fom.comd(penalty, sets.euclidean_ball(p.radius), p.x0, constraints=constraints)
    if name == "comd":
        return fom.comd(loss.compose(p.M) + penalty, sets.euclidean_ball(p.radius), p.x0)
    if name == "sfista":
        return fom.sfista(None, loss, p.M, penalty, p.x0)
    if name in ("adlpmm", "fdpg"):
        return getattr(fom, name)(penalty, loss, p.M, p.x0)
    if name == "nested_fista" and g == "ridge":
        total = functions.zero().tilt(1.0)
        return fom.nested_fista(total, lambda x: penalty(x)[None], loss, p.M, p.x0, max_iter=1000)
    if name == "nested_fista":
        return fom.nested_fista(loss, lambda x: p.M @ x, penalty, None, p.x0, max_iter=1000)
    return getattr(fom, name)(loss.compose(p.M), penalty, p.x0)


def error(h, g, p, x):
    """|F − F*| / max(|F*|, F(x0) − F*) in float64, or ∞ if the problem has no solution."""
    p = Instance(*(np.asarray(field, np.float64) for field in p))
    if np.isnan(p.x).any():
        return np.inf
    value, least, first = (objective(h, g, p, np.asarray(v, np.float64)) for v in (x, p.x, p.x0))
    if abs(value - least) <= 1e-14 * (np.abs(p.c) @ np.abs(p.x)):  # the rounding of F itself
        return 0.0
    return abs(value - least) / max(abs(least), abs(first - least))


def run(name, h, g, dtype, seeds):
    """A count of the outcomes, and the (seed, error) of each false convergence."""
    instances = [draw(h, g, dtype, seed, bounded=name == "comd") for seed in seeds]
    batch = Instance(*map(np.array, zip(*instances, strict=True)))
    solutions = jax.jit(jax.vmap(lambda p: solve(name, h, g, p)))(batch._replace(x=None))
    assert solutions.x.dtype == jnp.dtype(dtype)
    counts, wrong = collections.Counter(), []
    for seed, p, x, status in zip(
        seeds, instances, *jax.device_get((solutions.x, solutions.status)), strict=True
    ):
        with np.errstate(all="ignore"):
            missed = error(h, g, p, x)
        counts["problems"] += 1
        counts["no solution"] += bool(np.isnan(p.x).any())
        counts["accurate"] += bool(missed <= LIMIT[dtype])
        counts[fom.Status(status).name] += 1
        if status == fom.Status.CONVERGED and not missed <= LIMIT[dtype]:
            wrong.append((seed, float(missed)))
    counts["falsely converged"] = len(wrong)
    return counts, wrong
