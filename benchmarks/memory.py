"""Peak memory of the enlarged workloads, over a process that is idle with its program compiled."""

from __future__ import annotations

import dataclasses
import gc
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from benchmarks import fresh, growth, lasso, lasso_forms, simplex
from benchmarks.method import Problem, Settings
from benchmarks.report import Section, Verdict, at_most, table

MAX_ITERS = (10_000, 1_000_000)
PROC = pathlib.Path("/proc/self")


@dataclasses.dataclass(frozen=True)
class Usage:
    """Bytes: of inputs and outputs, of those with the compiler's buffers, and as observed."""

    data: int
    planned: int
    observed: int | None

    @property
    def peak(self) -> int:
        """Freed pages that are used again escape observation, and libraries' buffers the plan."""
        return max(self.planned, self.observed or 0)


def _resident(field: str) -> int:
    lines = (PROC / "status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def _usage(problem: Problem, program: Callable[..., Any], tol: float | None) -> Usage:
    """Observes the resident set where Linux can reset its peak; elsewhere only the plan counts."""
    compiled = jax.jit(program).lower(*problem.arrays, tol).compile()
    plan = compiled.memory_analysis()
    data = plan.argument_size_in_bytes + plan.output_size_in_bytes
    arrays = jax.block_until_ready(jax.device_put(problem.arrays))
    gc.collect()
    observed = None
    if jax.default_backend() == "cpu" and (PROC / "clear_refs").exists():
        (PROC / "clear_refs").write_text("5")
        idle = _resident("VmRSS") - plan.argument_size_in_bytes
        jax.block_until_ready(compiled(*arrays, tol))
        observed = _resident("VmHWM") - idle
    return Usage(data, data + plan.temp_size_in_bytes, observed)


def _lassos(tiny: bool) -> Iterator[tuple[str, Problem]]:
    yield "B1", growth.large_batch(tiny)
    yield "B3", lasso.correlated(tiny=tiny, growth=growth.GROWTH)


def usages(tiny: bool) -> dict[str, list[Usage]]:
    """For each workload, its usage at each of `MAX_ITERS`, if it has that option."""
    result = {}
    for name, problem in _lassos(tiny):
        programs = [lasso_forms.fomjax_program(max_iter=count) for count in MAX_ITERS]
        result[name] = [_usage(problem, program, 1e-6) for program in programs]
    for name, problem in simplex.problems(tiny, growth.GROWTH).items():
        result[name] = [_usage(problem, simplex.fomjax_program, None)]
    return result


def row(settings: Settings) -> list[Section]:
    megabytes = lambda size: "" if size is None else f"{size / 1e6:,.1f} MB"
    lines, verdicts = [], []
    measured = fresh.call(usages, settings.tiny) if settings.wants("fomjax") else {}
    for name, runs in measured.items():
        for count, usage in zip(MAX_ITERS, runs, strict=False):
            sizes = map(megabytes, dataclasses.astuple(usage))
            lines.append((name, f"{count:,}" if runs[1:] else "", *sizes))
        peak = max(usage.peak for usage in runs)
        verdicts.append(at_most(f"{name}: peak over inputs and outputs", peak / runs[0].data, 3))
        if runs[1:]:
            # The plan is exact, where the resident set varies from run to run.
            extra = runs[1].planned - runs[0].planned
            what, result = f"{name}: cost of 100× max_iter", "missed" if extra else "met"
            verdicts.append(Verdict(what, f"{extra:,} bytes", "0 bytes", result))
    head = ("workload", "max_iter", "inputs and outputs", "compiler's plan", "observed peak")
    title = "peak memory at ten times the size, over the idle process"
    return [Section("memory", title, table(head, lines), verdicts)]
