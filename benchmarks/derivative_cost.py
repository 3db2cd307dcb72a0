"""What a gradient in λ costs beside its solve, where the linear system is badly conditioned."""

from __future__ import annotations

import functools
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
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
FIRST, SECOND = np.array([-1.0, 1, 0]), np.array([1.0, -2, 1])
"""The taps of differences. As data they let all signals share one compilation."""


class Denoising(NamedTuple):
    """min ½‖x − noisy‖² + λ·g(Dx). The loss is ½‖x − clean‖².

    With `taps`, D is that filter and g the 1-norm. Without, they are isotropic total variation.
    """

    lam: float
    noisy: np.ndarray
    clean: np.ndarray
    taps: np.ndarray | None = None

    def D(self, x: Array) -> Array:
        if self.taps is None:
            return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, append=x[:, -1:])])
        return self.taps[0] * x[:-2] + self.taps[1] * x[1:-1] + self.taps[2] * x[2:]

    def loss(self, solver: str, lam: Array, **options: Any) -> tuple[Array, Any]:
        g = functions.along(functions.euclidean_norm(), 0) if self.taps is None else functions.l1()
        terms = functions.squared_distance(self.noisy), lam * g, self.D
        rest = (None,) if solver == "sfista" else ()
        solution = getattr(fom, solver)(*terms, *rest, jnp.zeros_like(self.noisy), **options)
        return 0.5 * jnp.sum((solution.x - self.clean) ** 2), (solution.iterations, solution.dual)

    def slope(self, dual: np.ndarray) -> float:
        """The loss's exact slope, given a guess at the dual."""
        return self._by_difference() if self.taps is None else self._on_knots(dual)

    def _by_difference(self) -> float:
        tight = jax.jit(functools.partial(self.loss, "fdpg", tol=1e-13, max_iter=100_000))
        above, below = (tight(self.lam * (1 + h))[0] for h in (1e-4, -1e-4))
        return float(above - below) / (2e-4 * self.lam)

    def _on_knots(self, dual: np.ndarray) -> float:
        """With signs s at the knots, x is noisy − λDᵀs, projected to have no other knots."""
        size, flat = self.noisy.size, np.abs(dual) < self.lam * (1 - 1e-12)
        D = sparse.csr_array(sparse.diags(self.taps, range(3), (size - 2, size)))
        signs = np.where(flat, 0, np.sign(dual))
        system = splu(sparse.bmat([[sparse.eye(size), D[flat].T], [D[flat], None]], "csc"))
        project = lambda v: np.split(system.solve(np.pad(v, (0, flat.sum()))), [size])
        x, y = project(self.noisy - self.lam * signs @ D)
        if np.any(np.abs(y) >= self.lam) or np.any((signs * (D @ x))[~flat] <= 0):
            raise RuntimeError("the reference's knots fail the optimality conditions")
        return (self.clean - x) @ project(signs @ D)[0]


def workloads(tiny: bool) -> Iterator[dict[str, Denoising]]:
    """Groups of problems that differ only in their data."""
    from skimage.data import camera

    t = np.linspace(0, 1, 60 if tiny else 3000)
    step, kink = 1.0 * (t > 0.5), 4 * np.abs(t - 0.5)
    noise = np.random.default_rng(0).normal(size=t.size)
    signals = {f"total variation, n = {t.size}": Denoising(3.0, step + 0.3 * noise, step, FIRST)}
    for lam in () if tiny else (0.3, 3.0, 30.0):
        name = f"trend filter, n = {t.size}, λ = {lam:g}"
        signals[name] = Denoising(lam, kink + 0.1 * noise, kink, SECOND)
    yield signals
    if not tiny:
        sky = camera()[40:104, 150:214] / 255
        yield {"isotropic, 64×64 with flat sky": Denoising(0.25, sky, sky)}


def _compile(solver: str, like: Denoising) -> list[Any]:
    """The solve and the gradient. This is most of the row's time, so it is done in threads."""
    solve = lambda problem: problem.loss(solver, problem.lam)
    gradient = lambda problem: jax.grad(problem.loss, 1, has_aux=True)(solver, problem.lam)
    return [jax.jit(program).lower(like).compile() for program in (solve, gradient)]


def row(settings: Settings) -> list[Section]:
    lines, verdicts, solvers = [], [], SOLVERS[:1] if settings.tiny else SOLVERS
    for group in workloads(settings.tiny) if settings.wants("fomjax") else ():
        like = jax.device_put(next(iter(group.values())))
        with ThreadPoolExecutor() as threads:
            compiled = list(threads.map(functools.partial(_compile, like=like), solvers))
        for name, problem in group.items():
            data, expected = jax.device_put(problem), None
            for solver, programs in zip(solvers, compiled, strict=True):
                calls = [lambda f=f, data=data: jax.device_get(f(data)) for f in programs]
                start = time.perf_counter()
                _, (slope, (iterations, dual)) = (call() for call in calls)
                repeats = 1 if time.perf_counter() - start > settings.cap else settings.repeats
                solve, gradient = interleave(calls, repeats)
                expected = expected or problem.slope(dual)
                error, times = f"{abs(slope / expected - 1):.0e}", map(duration, (solve, gradient))
                lines.append((name, solver, str(iterations), *times, error))
                what = f"gradient over solve: {name}, {solver}"
                verdicts.append(at_most(what, gradient / solve, MOST_SOLVES))
    head = ("workload", "solver", "iterations", "solve", "gradient", "error")
    title = "a gradient in λ, which includes its solve, against the solve alone"
    return [Section("derivatives", title, table(head, lines), verdicts)]
