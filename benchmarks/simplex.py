"""B5: projection onto the unit simplex, of one long vector and of many short rows."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import optax
from jax import Array

import fomjax as fom
from benchmarks import peers
from benchmarks.method import EXACT, Form, Problem, Settings, compare, jax_form
from benchmarks.report import Section, Target, comparison


class Projection(Problem):
    """Gaussian entries, to be projected along the last axis."""

    accuracy = 1e-12

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.arrays = (np.random.default_rng(0).standard_normal(shape),)

    @functools.cached_property
    def exact(self) -> np.ndarray:
        (x,) = self.arrays
        sums = np.cumsum(-np.sort(-x), -1)
        threshold = np.max((sums - 1) / np.arange(1, x.shape[-1] + 1), -1, keepdims=True)
        return np.maximum(x - threshold, 0)

    def error(self, answer: Any) -> float:
        return float(np.max(np.abs(answer - self.exact)))


def problems(tiny: bool, growth: int = 1) -> dict[str, Projection]:
    entries, rows = (1000, 20) if tiny else (10**6, 10**4)
    return {
        "B5 vector": Projection((growth * entries,)),
        "B5 rows": Projection((growth * rows, 50)),
    }


def _program(project: Callable[[Array], Array], how: str) -> Callable[..., Array]:
    return lambda x, _: project(x) if x.ndim == 1 else peers.each(how, project, x)


def fomjax_program(x: Array, tol: None) -> Array:
    return _program(fom.proj_simplex, "vmap")(x, tol)


def forms(batched: bool) -> list[Form]:
    suffix = lambda how: f", {how}" if batched else ""
    result = [jax_form("fomjax", f"proj_simplex{suffix('vmap')}", fomjax_program, ladder=EXACT)]
    for how in ("vmap", "lax.map") if batched else ("vmap",):
        program = _program(optax.projections.projection_simplex, how)
        result.append(jax_form("optax", f"projection_simplex{suffix(how)}", program, ladder=EXACT))
    return result


def row(settings: Settings) -> list[Section]:
    sections = []
    for (name, problem), speedup in zip(problems(settings.tiny).items(), (15, 8), strict=True):
        shape = problem.arrays[0].shape
        what = f"{shape[0]:,} " + (f"rows of {shape[1]}" if shape[1:] else "entries")
        results = compare(problem, forms(len(shape) > 1), settings)
        title = f"simplex projection of {what}, to an absolute error of 1e-12"
        sections.append(comparison(name, title, results, [Target("fomjax", ("optax",), speedup)]))
    return sections
