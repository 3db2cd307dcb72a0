"""Each solver on the models that suit it, and the verdict on every answer."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

import fomjax as fom
from fomjax import functions, sets
from tests.stress import verdicts
from tests.stress.families import family
from tests.stress.problems import Instance

MODELS = {
    "prox_subgradient": [("absolute", "l1"), ("squares", "nonnegative")],
    "comd": [("inequalities", "l1"), ("absolute", "l1")],
    "prox_gradient": [("squares", "nonnegative"), ("logistic", "l1")],
    "fista": [("squares", "l1"), ("squares", "nonnegative"), ("logistic", "l1")],
    "sfista": [("absolute", "l1"), ("squares", "nonnegative")],
    "adlpmm": [("inequalities", "nonnegative"), ("absolute", "l1"), ("squares", "l1")],
    "fdpg": [("inequalities", "ridge"), ("absolute", "ridge")],
    "nested_fista": [("absolute", "l1"), ("inequalities", "ridge")],
    "ssnal": [
        ("inequalities", "nonnegative"),
        ("absolute", "l1"),
        ("squares", "l1"),
        ("logistic", "l1"),
        ("inequalities", "ridge"),
    ],
}
MODELS["minimize"] = [*MODELS["ssnal"], ("squares", "nonnegative"), ("absolute", "ridge")]
EDGES = [("poisson", "nonnegative"), ("entropy", "nonnegative")]
for _name in (
    "prox_subgradient",
    "prox_gradient",
    "fista",
    "sfista",
    "nested_fista",
    "ssnal",
    "minimize",
):
    MODELS[_name] += EDGES


def solve(name, h, g, p, state=None):
    if (h, g) in EDGES:
        return _solve_with_edges(name, h, p, state)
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
        return fom.comd(
            penalty, sets.euclidean_ball(p.radius), p.x0, constraints=constraints, state=state
        )
    if name == "comd":
        return fom.comd(
            loss.compose(p.M) + penalty, sets.euclidean_ball(p.radius), p.x0, state=state
        )
    if name == "minimize":
        return fom.minimize([loss.compose(p.M), penalty], p.x0, state=state)
    if name == "ssnal" and h in ("squares", "logistic"):
        return fom.ssnal(loss.compose(p.M), None, None, penalty, p.x0, state=state)
    if name == "ssnal":
        return fom.ssnal(None, loss, p.M, penalty, p.x0, state=state)
    if name == "sfista":
        return fom.sfista(None, loss, p.M, penalty, p.x0, state=state)
    if name in ("adlpmm", "fdpg"):
        return getattr(fom, name)(penalty, loss, p.M, p.x0, state=state)
    if name == "nested_fista" and g == "ridge":
        total = functions.zero().tilt(1.0)
        return fom.nested_fista(
            total, lambda x: penalty(x)[None], loss, p.M, p.x0, max_iter=1000, state=state
        )
    if name == "nested_fista":
        return fom.nested_fista(
            loss, lambda x: p.M @ x, penalty, None, p.x0, max_iter=1000, state=state
        )
    return getattr(fom, name)(loss.compose(p.M), penalty, p.x0, state=state)


def _solve_with_edges(name, h, p, state):
    def f(x):
        z = p.M @ x
        return p.weight * jnp.sum(z - xlogy(p.b, z) if h == "poisson" else xlogy(x, x)) + p.c @ x

    if name == "nested_fista":
        total, inner = functions.zero().tilt(1.0), lambda x: f(x)[None]
        return fom.nested_fista(total, inner, sets.nonnegative(), None, p.x0, max_iter=1000)
    if name == "minimize":
        return fom.minimize([f, sets.nonnegative()], p.x0, state=state)
    between = (None, None) if name in ("sfista", "ssnal") else ()
    return getattr(fom, name)(f, *between, sets.nonnegative(), p.x0, state=state)


@functools.cache
def _batched(name, h, g):
    return jax.jit(jax.vmap(functools.partial(solve, name, h, g)))


def _resumed(batched, batch):
    """Each solve from its neighbour's state. The data of every fifth neighbour held NaN."""
    spoiled = np.where(np.arange(len(batch.c))[:, None] % 5, batch.c, np.nan)
    earlier = batched(batch._replace(c=spoiled)).state
    return batched(batch, jax.tree.map(lambda leaf: np.roll(leaf, 1, axis=0), earlier))


def run(name, h, g, dtype, seeds, kind="planted"):
    """A count of the outcomes, and the (seed, status, error) of each false status."""
    counts, wrong = collections.Counter(), []
    if (make := family(kind, h, g, name)) is None:
        return counts, wrong
    instances = [make(dtype, seed) for seed in seeds]
    batch = Instance(*map(np.array, zip(*instances, strict=True)))._replace(x=None)
    cold = solutions = _batched(name, h, g)(batch)
    if kind == "resumed":
        solutions = _resumed(_batched(name, h, g), batch)
        allowed = np.where(cold.converged, 2 * cold.iterations + 100, np.inf)
        counts["slow to resume"] = int(np.sum(solutions.iterations > allowed))
    assert solutions.x.dtype == jnp.dtype(dtype)
    answers = jax.device_get((solutions.x, solutions.status))
    for seed, p, x, code in zip(seeds, instances, *answers, strict=True):
        error, status = verdicts.error(h, g, p, x, dtype), fom.Status(code)
        counts.update(["problems", status.name])
        counts["no solution"] += bool(np.isnan(p.x).any())
        counts["accurate"] += bool(error <= verdicts.LIMIT[dtype])
        counts["flagged"] += status in verdicts.FLAGS and name != "comd"
        if verdicts.is_false(status, error, dtype) or (
            name != "comd" and verdicts.is_false_flag(status, h, p)
        ):
            counts[f"false {status.name}"] += 1
            wrong.append((seed, status.name, float(error)))
    return counts, wrong
