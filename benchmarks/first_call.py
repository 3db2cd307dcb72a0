"""B8: the first call of B3 in a new process, tracing and compilation included."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np

from benchmarks import fresh, lasso_rows, peers
from benchmarks.method import Entry, Settings, clock, compare, settle
from benchmarks.report import Section, Target, at_most, comparison, judge


def first_call(entry: Entry, tiny: bool) -> float:
    """Imports, the transfer of the data and the start of the compiler are not timed."""
    if entry.contender == "jaxopt":
        peers.import_jaxopt()
    run = lasso_rows.form("B3", entry.contender, entry.label).prepare(
        lasso_rows.problem("B3", tiny)
    )
    jax.jit(lambda x: x @ x)(np.eye(2)).block_until_ready()
    settle()
    return clock(run, entry.setting)[0]


def row(settings: Settings) -> list[Section]:
    forms = [
        f for f in lasso_rows.forms("B3") if "fomjax" in f.contender or "line search" in f.label
    ]
    problem = lasso_rows.problem("B3", settings.tiny)
    results = compare(problem, forms, dataclasses.replace(settings, repeats=1))
    timed = [entry for entries in results.values() for entry in entries if not entry.failure]
    repeats = min(settings.repeats, 3)
    rounds = [[fresh.call(first_call, e, settings.tiny) for e in timed] for _ in range(repeats)]
    for entry, times in zip(timed, zip(*rounds, strict=True), strict=True):
        entry.record(times)
        entry.compile_seconds = None
    for entries in results.values():
        entries.sort(key=lambda entry: np.inf if entry.failure else entry.seconds)

    title = f"first call of B3, compilation included (median of {repeats} new processes)"
    section = comparison("B8", title, results, [])
    for name in ("fomjax", "fomjax-lambda"):
        if verdict := judge(Target(name, ("jaxopt",), 1 / 1.5), results):
            ours, theirs = results[name][0], results["jaxopt"][0]
            verdict = dataclasses.replace(verdict, target="≤ 1.5×")
            if not (ours.failure or theirs.failure):
                verdict = at_most(f"{name} over jaxopt", ours.seconds / theirs.seconds, 1.5)
            section.verdicts.append(verdict)
    return [section]
