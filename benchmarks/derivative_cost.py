"""What a gradient in λ costs beside its solve, where the linear system is badly conditioned."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import fomjax as fom
from benchmarks.method import Settings, interleave
from benchmarks.report import Section, at_most, duration, table
from fomjax import functions

SOLVERS = ("fdpg", "adlpmm", "sfista")
MOST_SOLVES = 6


class Denoising(NamedTuple):
    """min ½‖x − noisy‖² + λ·g(Dx). The loss is ½‖x − clean‖²."""

    name: str
    g: fom.Function
    D: Callable[[Array], Array]
    lam: float
    noisy: np.ndarray
    clean: np.ndarray

    def loss(self, solver: str, lam: Array, noisy: Array, **options: Any) -> tuple[Array, Array]:
        terms = functions.squared_distance(noisy), lam * self.g, self.D
        rest = (None,) if solver == "sfista" else ()
        solution = getattr(fom, solver)(*terms, *rest, jnp.zeros_like(noisy), **options)
        return 0.5 * jnp.sum((solution.x - self.clean) ** 2), solution.iterations

    def difference(self) -> float:
        """The loss's slope, by a central difference of tight solves."""
        tight = jax.jit(functools.partial(self.loss, "fdpg", tol=1e-13, max_iter=100_000))
        above, below = (tight(self.lam * (1 + h), self.noisy)[0] for h in (1e-4, -1e-4))
        return float(above - below) / (2e-4 * self.lam)


def _pixel_differences(x: Array) -> Array:
    return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, append=x[:, -1:])])


def workloads(tiny: bool) -> Iterator[Denoising]:
    from skimage.data import camera

    t, random, l1 = (
        np.linspace(0, 1, 60 if tiny else 3000),
        np.random.default_rng(0),
        functions.l1(),
    )
    step, kink, noise = 1.0 * (t > 0.5), 4 * np.abs(t - 0.5), random.normal(size=t.size)
    yield Denoising(f"total variation, n = {t.size}", l1, jnp.diff, 3.0, step + 0.3 * noise, step)
    if tiny:
        return
    second = functools.partial(jnp.diff, n=2)
    yield Denoising(f"trend filter, n = {t.size}", l1, second, 0.3, kink + 0.1 * noise, kink)
    isotropic, sky = functions.along(functions.euclidean_norm(), 0), camera()[40:104, 150:214] / 255
    yield Denoising("isotropic, 64×64 with flat sky", isotropic, _pixel_differences, 0.25, sky, sky)


def row(settings: Settings) -> list[Section]:
    lines, verdicts = [], []
    for problem in workloads(settings.tiny) if settings.wants("fomjax") else ():
        data, expected = jax.device_put((problem.lam, problem.noisy)), problem.difference()
        for solver in SOLVERS[:1] if settings.tiny else SOLVERS:
            loss = functools.partial(problem.loss, solver)
            programs = jax.jit(loss), jax.jit(jax.grad(loss, has_aux=True))
            calls = [lambda f=f, data=data: jax.block_until_ready(f(*data)) for f in programs]
            _, (slope, iterations) = (call() for call in calls)
            solve, gradient = interleave(calls, settings.repeats)
            error = f"{abs(slope / expected - 1):.0e}"
            times = map(duration, (solve, gradient))
            lines.append((problem.name, solver, str(iterations), *times, error))
            what = f"gradient over solve: {problem.name}, {solver}"
            verdicts.append(at_most(what, gradient / solve, MOST_SOLVES))
    head = ("workload", "solver", "iterations", "solve", "gradient", "error")
    title = "a gradient in λ, which includes its solve, against the solve alone"
    return [Section("derivatives", title, table(head, lines), verdicts)]
