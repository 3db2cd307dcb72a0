"""Lassos solved per second against the size of the batch, on the instances of B1."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks import lasso, lasso_forms, lasso_rows
from benchmarks.method import Form, Settings, fomjax_form, interleave
from benchmarks.report import Section, table

LABELS = {
    "fomjax": "fomjax",
    "fomjax-lockstep": "fomjax, lanes=None",
    "jaxopt": "jaxopt",
    "lasso_path": "scikit-learn's lasso_path",
}


def _contenders(settings: Settings) -> dict[str, tuple[Form, Any]]:
    """Each one's fastest form on B1, and its tolerance there."""
    if settings.wants("fomjax-lockstep") and not settings.wants("fomjax"):
        calibration = dataclasses.replace(settings, only=(*settings.only, "fomjax"))
    else:
        calibration = settings
    results, chosen = lasso_rows.own_matrices(calibration)[0].results, {}
    for name in filter(settings.wants, LABELS):
        best = results[name.removesuffix("-lockstep")][0]
        if name == "fomjax-lockstep":
            form = fomjax_form(name, "", lasso_forms.fomjax_program(lanes=None))
        elif not best.failure:
            form = lasso_rows.form("B1", name, best.label)
        if not best.failure:
            chosen[name] = form, best.setting
    return chosen


def _in_batches(form: Form, tol: Any, problem: lasso.Lasso, size: int) -> Any:
    starts = range(0, len(problem.lam), size)
    runs = [form.prepare(problem.part(slice(start, start + size))) for start in starts]
    return lambda: [run(tol) for run in runs]


def measure(sizes: Sequence[int], settings: Settings) -> dict[str, list[float]]:
    """A curve ends before the size that is predicted to pass the time cap."""
    whole, contenders = lasso_rows.problem("B1", settings.tiny), _contenders(settings)
    rates: dict[str, list[float]] = {name: [] for name in contenders}
    for size in sizes:
        # Small batches take turns over the same instances, since some are far harder than others.
        problem = whole.part(slice(max(size, 256)))
        count = len(problem.lam)
        contenders = {
            name: how
            for name, how in contenders.items()
            if not rates[name] or count / rates[name][-1] <= settings.cap
        }
        calls = [_in_batches(*how, problem, size) for how in contenders.values()]
        for name, call in zip(contenders, calls, strict=True):
            if not problem.accepts(np.concatenate(call())):
                raise RuntimeError(f"{name} is inaccurate in batches of {size}")
        times = interleave(calls, min(settings.repeats, 3))
        for name, seconds in zip(contenders, times, strict=True):
            rates[name].append(count / seconds)
    return rates


def plot(sizes: Sequence[int], rates: dict[str, list[float]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (name, values), marker in zip(rates.items(), "osD^", strict=False):
        axes.plot(sizes[: len(values)], values, marker=marker, label=LABELS[name])
    axes.set(xscale="log", xlabel="lassos in one call", ylabel="lassos solved per second")
    axes.set(title="Lassos with their own matrices, to a relative gap of 1e-6", ylim=(0, None))
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=150)


def row(settings: Settings) -> list[Section]:
    sizes = (4,) if settings.tiny else (1, 8, 64, 256, 1024)
    rates = measure(sizes, settings)
    if not rates:
        return []
    plot(sizes, rates, settings.plot)
    lines = [
        (name, *(f"{rate:,.0f}" for rate in values), *["over the cap"] * (len(sizes) - len(values)))
        for name, values in rates.items()
    ]
    body = table(("batch size", *(f"{size:,}" for size in sizes)), lines)
    title = "lassos of B1 solved per second"
    return [Section("throughput", title, f"{body}\n\nThe plot is in {settings.plot}.", [])]
