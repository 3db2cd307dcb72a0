"""B14: the prox of 1-D total variation, and isotonic regression, on one signal and on many rows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks import peers, report
from benchmarks.method import EXACT, Form, Problem, Run, Settings, compare, jax_form
from benchmarks.report import Section, Target, comparison
from fomjax import functions, sets

CONDAT, SCIPY = "TVDCondat2013", "scipy"
LINEAR = ("tvd_2017", "tvd_tautstring")
"""The peer's methods but `tvd_2013`, which is quadratic on ramps and cannot be interrupted."""


class Fit(Problem):
    """A signal along the last axis, denoised with the weight `lam`, or with None made monotone."""

    accuracy = 1e-5  # the residual sums the rounding errors of 10⁶ entries

    def __init__(self, signal: np.ndarray, lam: float | None) -> None:
        self.signal, self.lam = signal, lam
        self.arrays = (signal,) if lam is None else (signal, np.asarray(lam))

    def error(self, answer: Any) -> float:
        """The residual of the optimality conditions, at the dual point that the answer implies."""
        bounds = (-np.inf, 0.0) if self.lam is None else (-self.lam, self.lam)
        sums = np.cumsum(answer - self.signal, axis=-1)
        dual = sums[..., :-1]
        residual = dual - np.clip(dual + np.diff(answer), *bounds)
        return float(np.max(np.abs(np.append(residual, sums[..., -1]))))


def noisy_steps(shape: tuple[int, ...]) -> np.ndarray:
    """Unit noise on a level that jumps, at 1% of the points, by a Gaussian of deviation 3."""
    rng = np.random.default_rng(0)
    jumps = 3 * rng.standard_normal(shape) * (rng.random(shape) < 0.01)
    return np.cumsum(jumps, axis=-1) + rng.standard_normal(shape)


def noisy_trend(shape: tuple[int, ...]) -> np.ndarray:
    return np.linspace(0, 10, shape[-1]) + np.random.default_rng(0).standard_normal(shape)


def hard_cases(n: int) -> dict[str, Fit]:
    i = np.arange(n)
    slow_ramp = 4 * (i - 1) / ((n - 2) * (n - 3))
    slow_ramp[0], slow_ramp[-1] = -2, slow_ramp[-2] + 2
    shapes = {"ramp": i / n, "sawtooth": i % 100 / 100, "all equal": np.ones(n)}
    return {
        **{f"TV, noisy steps, λ = {lam:g}": Fit(noisy_steps((n,)), lam) for lam in (0.1, 100.0)},
        "TV, Condat's quadratic example": Fit(slow_ramp, 1.0),
        **{f"TV, {name}": Fit(signal, 1.0) for name, signal in shapes.items()},
        "isotonic, falling ramp": Fit(-i / n, None),
        **{f"isotonic, {name}": Fit(signal, None) for name, signal in shapes.items()},
    }


def _looped(solve: Callable[[np.ndarray], np.ndarray], signal: np.ndarray) -> Run:
    if signal.ndim == 1:
        return lambda _: solve(signal)
    return lambda _: np.array([solve(row) for row in signal])


def _condat(method: str, problem: Fit) -> Run:
    import TVDCondat2013

    denoise = getattr(TVDCondat2013, method)
    return _looped(lambda row: denoise(row, problem.lam), problem.signal)


def _scipy(problem: Fit) -> Run:
    from scipy.optimize import isotonic_regression

    return _looped(lambda row: isotonic_regression(row).x, problem.signal)


def _denoise(x: Any, lam: Any, _: None) -> Any:
    return functions.total_variation_1d().prox(x, lam)


def _project(x: Any, _: None) -> Any:
    project = sets.monotone().project
    return project(x) if x.ndim == 1 else peers.each("vmap", project, x)


def forms(problem: Fit, methods: Sequence[str] = ("tvd_2013", *LINEAR)) -> list[Form]:
    loop = ", in a loop" if problem.signal.ndim > 1 else ""
    if problem.lam is None:
        return [
            jax_form("fomjax", "monotone" + (loop and ", vmap"), _project, ladder=EXACT),
            Form(SCIPY, f"isotonic_regression{loop}", _scipy, EXACT, SCIPY),
        ]
    theirs = [Form(CONDAT, m + loop, functools.partial(_condat, m), EXACT, CONDAT) for m in methods]
    return [jax_form("fomjax", "total_variation_1d", _denoise, ladder=EXACT), *theirs]


def _target(problem: Fit, speedup: float | None) -> Target:
    return Target("fomjax", (SCIPY if problem.lam is None else CONDAT,), speedup)


def _hard_section(n: int, settings: Settings) -> Section:
    lines, verdicts = [], []
    for name, problem in hard_cases(n).items():
        chosen = forms(problem) if "noisy" in name else forms(problem, LINEAR)
        results = compare(problem, chosen, settings)
        for contender, (best, *_) in results.items():
            time = best.failure or report.duration(best.seconds)
            lines.append((name, contender, best.label, time))
        if verdict := report.judge(_target(problem, None), results):
            verdicts.append(report.Verdict(f"{name}: {verdict.what}", verdict.measured))
    body = report.table(("input", "contender", "form", "time"), lines)
    title = f"other inputs of {n:,} points. `tvd_2013`, being quadratic, runs only on noisy ones"
    return Section("B14 hard", title, body, verdicts)


def row(settings: Settings) -> list[Section]:
    n, rows = (1000, 20) if settings.tiny else (10**6, 10**4)
    sections = []
    for name, signal, lam in (("TV", noisy_steps, 1.0), ("isotonic", noisy_trend, None)):
        task = "isotonic regression of a noisy trend" if lam is None else "TV prox of noisy steps"
        for kind, shape, speedup in (("signal", (n,), 0.5), ("rows", (rows, 100), 1)):
            problem = Fit(signal(shape), lam)
            what = f"{shape[0]:,} " + (f"rows of {shape[1]}" if shape[1:] else "points")
            title = f"{task}, {what}, to an optimality residual of 1e-5"
            results = compare(problem, forms(problem), settings)
            targets = [_target(problem, speedup)]
            sections.append(comparison(f"B14 {name} {kind}", title, results, targets))
    return [*sections, _hard_section(n, settings)]
