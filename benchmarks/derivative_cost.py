"""What a gradient in λ costs beside its solve, where the linear system is badly conditioned."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import splu

import fomjax as fom
from benchmarks.method import Settings, interleave
from benchmarks.report import Section, at_most, duration, table
from fomjax import functions

SOLVERS = ("fdpg", "adlpmm", "sfista")
MOST_SOLVES = 6


class Denoising(NamedTuple):
    """min ½‖x − noisy‖² + λ·g(Dx), for each of some λ. The loss is ½‖x − clean‖²."""

    name: str
    g: fom.Function
    D: Callable[[Array], Array]
    lams: tuple[float, ...]
    noisy: np.ndarray
    clean: np.ndarray

    def loss(self, solver: str, lam: Array, noisy: Array, **options: Any) -> tuple[Array, Any]:
        terms = functions.squared_distance(noisy), lam * self.g, self.D
        rest = (None,) if solver == "sfista" else ()
        solution = getattr(fom, solver)(*terms, *rest, jnp.zeros_like(noisy), **options)
        return 0.5 * jnp.sum((solution.x - self.clean) ** 2), (solution.iterations, solution.dual)

    def slope(self, lam: float, dual: np.ndarray) -> float:
        """The loss's exact slope, given a guess at the dual."""
        return self._on_knots(lam, dual) if self.noisy.ndim == 1 else self._by_difference(lam)

    def _by_difference(self, lam: float) -> float:
        tight = jax.jit(functools.partial(self.loss, "fdpg", tol=1e-13, max_iter=100_000))
        above, below = (tight(lam * (1 + h), self.noisy)[0] for h in (1e-4, -1e-4))
        return float(above - below) / (2e-4 * lam)

    def _on_knots(self, lam: float, dual: np.ndarray) -> float:
        """With signs s at the knots, x is noisy − λDᵀs, projected to have no other knots."""
        size, flat = self.noisy.size, np.abs(dual) < lam * (1 - 1e-12)
        D = sparse.csr_array(np.diff(np.eye(size), size - dual.size, axis=0))
        signs = np.where(flat, 0, np.sign(dual))
        system = splu(sparse.bmat([[sparse.eye(size), D[flat].T], [D[flat], None]], "csc"))
        project = lambda v: np.split(system.solve(np.pad(v, (0, flat.sum()))), [size])
        x, y = project(self.noisy - lam * signs @ D)
        if np.any(np.abs(y) >= lam) or np.any((signs * (D @ x))[~flat] <= 0):
            raise RuntimeError("the reference's knots fail the optimality conditions")
        return (self.clean - x) @ project(signs @ D)[0]


def _pixel_differences(x: Array) -> Array:
    return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, append=x[:, -1:])])


def workloads(tiny: bool) -> Iterator[Denoising]:
    from skimage.data import camera

    t, l1 = np.linspace(0, 1, 60 if tiny else 3000), functions.l1()
    step, kink = 1.0 * (t > 0.5), 4 * np.abs(t - 0.5)
    noise = np.random.default_rng(0).normal(size=t.size)
    yield Denoising(
        f"total variation, n = {t.size}", l1, jnp.diff, (3.0,), step + 0.3 * noise, step
    )
    if tiny:
        return
    second, lams = functools.partial(jnp.diff, n=2), (0.3, 3.0, 30.0)
    yield Denoising(f"trend filter, n = {t.size}", l1, second, lams, kink + 0.1 * noise, kink)
    isotropic, sky = functions.along(functions.euclidean_norm(), 0), camera()[40:104, 150:214] / 255
    yield Denoising(
        "isotropic, 64×64 with flat sky", isotropic, _pixel_differences, (0.25,), sky, sky
    )


def row(settings: Settings) -> list[Section]:
    lines, verdicts = [], []
    for problem in workloads(settings.tiny) if settings.wants("fomjax") else ():
        expected: dict[float, float] = {}
        for solver in SOLVERS[:1] if settings.tiny else SOLVERS:
            loss = functools.partial(problem.loss, solver)
            programs = jax.jit(loss), jax.jit(jax.grad(loss, has_aux=True))
            for lam in problem.lams:
                name, data = f"{problem.name}, λ = {lam:g}", jax.device_put((lam, problem.noisy))
                calls = [lambda f=f, data=data: jax.device_get(f(*data)) for f in programs]
                _, (slope, (iterations, dual)) = (call() for call in calls)
                if lam not in expected:
                    expected[lam] = problem.slope(lam, dual)
                solve, gradient = interleave(calls, settings.repeats)
                error = f"{abs(slope / expected[lam] - 1):.0e}"
                times = map(duration, (solve, gradient))
                lines.append((name, solver, str(iterations), *times, error))
                what = f"gradient over solve: {name}, {solver}"
                verdicts.append(at_most(what, gradient / solve, MOST_SOLVES))
    head = ("workload", "solver", "iterations", "solve", "gradient", "error")
    title = "a gradient in λ, which includes its solve, against the solve alone"
    return [Section("derivatives", title, table(head, lines), verdicts)]
