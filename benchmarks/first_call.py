"""B8: the first call in a new process, tracing and compilation included."""

from __future__ import annotations

import dataclasses
import importlib
import tempfile
import warnings
from collections.abc import Callable

import jax
import numpy as np

from benchmarks import fresh, lasso_rows, qp_rows
from benchmarks.method import Entry, Form, Problem, Settings, clock, compare, settle
from benchmarks.report import Section, Target, at_most, comparison, judge

LIMIT = 2
"""The target: so many times the peer's first call."""

Workload = Callable[[bool], tuple[Problem, list[Form]]]


def _b3(tiny: bool) -> tuple[Problem, list[Form]]:
    is_wanted = lambda form: "fomjax" in form.contender or "line search" in form.label
    return lasso_rows.problem("B3", tiny), [*filter(is_wanted, lasso_rows.forms("B3"))]


WORKLOADS: dict[str, tuple[Workload, str]] = {
    "B3": (_b3, "jaxopt"),
    "B9": (qp_rows.b9_first_call, "qpax"),
}
"""Each with its peer."""


def first_call(workload: Workload, entry: Entry, tiny: bool) -> float:
    """Imports, the transfer of the data and the start of the compiler are not timed."""
    problem, forms = workload(tiny)
    form = next(f for f in forms if (f.contender, f.label) == (entry.contender, entry.label))
    with warnings.catch_warnings(action="ignore"):
        importlib.import_module(form.needs)
    run = form.prepare(problem)
    jax.jit(lambda x: x @ x)(np.eye(2)).block_until_ready()
    settle()
    return clock(run, entry.setting)[0]


def with_cache(workload: Workload, entry: Entry, tiny: bool, repeats: int) -> Entry:
    """The same first call, in processes that find an earlier one's compilation on disk."""
    with tempfile.TemporaryDirectory() as directory:
        cache = {
            "JAX_ENABLE_COMPILATION_CACHE": "true",
            "JAX_COMPILATION_CACHE_DIR": directory,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        times = [fresh.call(first_call, workload, entry, tiny, **cache) for _ in range(1 + repeats)]
    cached = dataclasses.replace(entry, contender=f"{entry.contender}, cached")
    cached.record(times[1:])
    return cached


def _section(name: str, settings: Settings) -> Section:
    (workload, peer), tiny, repeats = WORKLOADS[name], settings.tiny, min(settings.repeats, 3)
    results = compare(*workload(tiny), dataclasses.replace(settings, repeats=1))
    timed = [entry for entries in results.values() for entry in entries if not entry.failure]
    rounds = [[fresh.call(first_call, workload, e, tiny) for e in timed] for _ in range(repeats)]
    for entry, times in zip(timed, zip(*rounds, strict=True), strict=True):
        entry.record(times)
        entry.compile_seconds = None
    for entries in results.values():
        entries.sort(key=lambda entry: np.inf if entry.failure else entry.seconds)
    ours = [contender for contender in results if contender.startswith("fomjax")]
    for contender in ("fomjax", peer):
        if not tiny and contender in results and not results[contender][0].failure:
            cached = with_cache(workload, results[contender][0], tiny, repeats)
            results[cached.contender] = [cached]

    title = f"first call of {name}, compilation included (median of {repeats} new processes)"
    section = comparison("B8", title, results, [Target("fomjax, cached", ("fomjax",))])
    for contender in ours:
        if verdict := judge(Target(contender, (peer,), 1 / LIMIT), results):
            own, theirs = results[contender][0], results[peer][0]
            verdict = dataclasses.replace(verdict, target=f"≤ {LIMIT}×")
            if not (own.failure or theirs.failure):
                verdict = at_most(f"{contender} over {peer}", own.seconds / theirs.seconds, LIMIT)
            section.verdicts.append(verdict)
    return section


def row(settings: Settings) -> list[Section]:
    """A tiny run takes only the first workload, and no cache: each costs new processes."""
    return [_section(name, settings) for name in [*WORKLOADS][: 1 if settings.tiny else None]]
