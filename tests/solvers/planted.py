"""Piecewise-quadratic programs built around a known solution, for the methods for f + g(A·).

The objective is (q/2)‖x‖² + ⟨c, x⟩ on x ≥ lower, plus a penalty on Ax − b with slopes `low` and
`high` on its two sides. An infinite slope is a constraint, whose value is given as 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fomjax as fom

ROWS, COLUMNS = 24, 12
SOLVABLE = ["plain", "columns", "rank", "degenerate", "zero x", "zero y", "zero value", "zero A"]
HARD = ["far", "offset", "heavy", "ill"]
UNSOLVABLE = ["infeasible", "unbounded", "infeasible and unbounded"]
# Factors on the objective, on x and on Ax.
SCALINGS = [(1, 1, 1), *(1 + (s - 1) * np.eye(3)[i] for i in range(3) for s in (1e8, 1e-8))]


class Program(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    c: np.ndarray
    q: float
    lower: np.ndarray
    low: np.ndarray
    high: np.ndarray
    x0: np.ndarray
    optimum: float = np.nan
    fall: float = np.nan  # max(|F*|, F(x0) − F*)

    def smooth(self, x):
        return self.q / 2 * x @ x + self.c @ x

    def penalty(self, z):
        high = jnp.where(jnp.isinf(self.high), 0, self.high)
        return jnp.sum(jnp.where(z > self.b, high, self.low) * (z - self.b))

    @property
    def f(self):
        prox = lambda v, a: jnp.maximum((v - a * self.c) / (1 + a * self.q), self.lower)
        return fom.Function(self.smooth, prox=prox)

    @property
    def g(self):
        prox = lambda v, a: jnp.clip(self.b, v - a * self.high, v - a * self.low)
        return fom.Function(self.penalty, prox=prox)

    def scaled(self, value, x, z):
        factors = z / x, z, value / x, value / x / x, x, value / z, value / z, x, value, value
        return Program(*(field * factor for field, factor in zip(self, factors, strict=True)))


def program(kind, dtype=np.float64, seed=0):
    random = np.random.default_rng(seed)
    extreme = 1e6 if dtype == np.float64 else 1e3
    left, _, right = np.linalg.svd(random.normal(size=(ROWS, COLUMNS)), full_matrices=False)
    spectrum = np.geomspace(5, 50 / extreme if kind == "ill" else 2, COLUMNS)
    spectrum[{"rank": COLUMNS // 2, "zero A": 0}.get(kind, COLUMNS) :] = 0
    units = np.geomspace(1e-2, 1e2, COLUMNS) if kind == "columns" else 1
    A = (left * spectrum) @ right * units

    x = random.normal(size=COLUMNS) / units * (kind != "zero x") + extreme * (kind == "offset")
    bound = np.arange(COLUMNS) % 3 == 1
    tight = np.arange(ROWS) < np.sum(~bound) + 4 * (kind == "degenerate")
    normal = -random.uniform(0.2, 1, COLUMNS) * bound * units
    low, high = -random.uniform(0.5, 1, ROWS), random.uniform(0.5, 1, ROWS)
    slack = np.where(tight, 0, random.choice([-1, 1], ROWS) * random.uniform(0.2, 2, ROWS))
    if kind in ("linear program", "heavy", "zero y") or "infeasible" in kind:
        slack, low = -np.abs(slack), 0 * low
        high *= {"heavy": 1e4, "zero y": 1}.get(kind, np.inf)
    y = np.where(tight, random.uniform(0.1, 0.4, ROWS), np.where(slack > 0, high, low))
    if kind == "zero y":
        slack, y = slack - 1, 0 * y
    if kind == "zero value":
        slack, y, normal = 0 * slack, 0 * y, 0 * normal
    q = float(kind in ("plain", "zero y", "far"))
    noise = random.normal(size=COLUMNS)
    x0 = {"far": extreme * noise, "offset": x + noise, "zero x": noise}.get(kind, 0 * x)
    lower = np.where(bound, x, -np.inf)
    p = Program(A, A @ x - slack, -normal - A.T @ y - q * x, q, lower, low, high, x0)

    if kind in UNSOLVABLE:
        if "infeasible" in kind:
            p.A[1], p.b[1] = -A[0], -p.b[0] - 0.1
        if "unbounded" in kind:
            p.A[:, 0], p.c[0] = 0, 0.1
        return p
    optimum, first = (float(p.smooth(v) + p.penalty(A @ v)) for v in (x, np.maximum(x0, lower)))
    return p._replace(optimum=optimum, fall=max(abs(optimum), first - optimum))


def batch(kind, dtype):
    """One program at every scaling, stacked."""
    p = program(kind, dtype)
    programs = [p.scaled(*scaling) for scaling in SCALINGS]
    return Program(*(np.array(field, dtype) for field in zip(*programs, strict=True)))


def assert_honest(solution, programs):
    """Whatever is called converged is near the optimum, and there is one."""
    limit = 1e-5 if programs.A.dtype == np.float64 else 1e-2
    error = np.abs(solution.value - programs.optimum) / programs.fall
    assert np.all(error[np.asarray(solution.converged)] <= limit), error
