"""How contenders are compared: time to an accuracy that is checked outside the solver.

A contender has one or more forms (batching, options, warm starts). Each form gets the loosest
tolerance on a common ladder at which the problem accepts its answer, and the contender is
represented by its fastest form: the median of interleaved runs after a warm-up.
"""

from __future__ import annotations

import dataclasses
import importlib.util
import math
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import jax
import numpy as np

STRIDE = 8  # rungs to a factor of ten in tolerance, or of two in iterations
TOLERANCES = tuple(10 ** (-k / STRIDE) for k in range(14 * STRIDE + 1))
ITERATIONS = tuple(round(2 ** (k / STRIDE)) for k in range(3 * STRIDE, 15 * STRIDE + 1))
EXACT = (None,)  # the ladder of a method with nothing to set
BRIEF = 0.1  # seconds: too short a run to judge by one measurement

Run = Callable[[Any], Any]  # a rung of the ladder ↦ the answer


@dataclasses.dataclass(frozen=True)
class Settings:
    """The command line's options."""

    tiny: bool = False
    repeats: int = 5
    cap: float = 5.0
    only: tuple[str, ...] | None = None
    plot: str = "throughput.png"
    verbose: bool = False

    def wants(self, contender: str) -> bool:
        return self.only is None or contender in self.only


class Problem:
    """A workload's data, as NumPy arrays, and the check of an answer."""

    accuracy: float
    arrays: tuple[np.ndarray, ...]

    def error(self, answer: Any) -> float:
        """The worst error over the instances."""
        raise NotImplementedError

    def accepts(self, answer: Any) -> bool:
        return bool(self.error(answer) <= self.accuracy)

    def sample(self) -> tuple[Problem, float] | None:
        """The first few instances of a batch, and how many times larger the whole is."""
        return None


@dataclasses.dataclass(frozen=True)
class Form:
    """One way to run a contender.

    Attributes:
        prepare: lays the data out as the contender likes it, which is not timed.
        ladder: the settings to try, loosest first.
        needs: the module that must be installed.
        compiles: "each" if every form and shape is compiled (JAX), "once" if they share the
            first call's compilation (Numba).
        screened: whether its time on a sample predicts its time on the whole batch.
        accepts: replaces the problem's own test of an answer.
    """

    contender: str
    label: str
    prepare: Callable[[Any], Run]
    ladder: Sequence[Any] = TOLERANCES
    needs: str = "jax"
    compiles: Literal["each", "once"] | None = None
    screened: bool = True
    accepts: Callable[[Any, Any], bool] | None = None


@dataclasses.dataclass
class Entry:
    """What was measured of a form. If `failure` says why it has no time, `seconds` is a bound."""

    contender: str
    label: str
    failure: str | None = None
    seconds: float = math.nan
    setting: Any = None
    error: float = math.nan
    compile_seconds: float | None = None
    predicted: bool = False
    times: Sequence[float] = ()
    run: Callable[[], Any] | None = None

    def record(self, times: Sequence[float]) -> None:
        self.times, self.seconds = times, statistics.median(times)


def jax_form(contender: str, label: str, program: Callable[..., Any], **fields: Any) -> Form:
    """The form that calls `jit(program)(*arrays, tol)`, with the arrays already on the device."""
    jitted = jax.jit(program)

    def prepare(problem: Problem) -> Run:
        arrays = jax.block_until_ready(jax.device_put(problem.arrays))
        return lambda tol: jax.block_until_ready(jitted(*arrays, tol))

    return Form(contender, label, prepare, compiles="each", **fields)


def fomjax_form(contender: str, label: str, program: Callable[..., Any], **fields: Any) -> Form:
    """A `jax_form` that goes straight to the whole batch, on whose size its lanes depend."""
    return jax_form(contender, label, program, screened=False, **fields)


def clock(call: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = call(*args)
    return time.perf_counter() - start, answer


def settle() -> None:
    """Wait until the process is idle: BLAS and OpenMP threads spin for a while after a job."""
    for _ in range(100):
        before = time.process_time()
        time.sleep(0.01)
        if time.process_time() - before < 0.002:
            return


def take_turns(calls: Sequence[Callable[[], Any]], repeats: int) -> list[tuple[float, ...]]:
    """The times of each call, in interleaved rounds. They must have been warmed up."""

    def turn(call: Callable[[], Any]) -> float:
        settle()
        times = [clock(call)[0]]
        # A short call is repeated, so that waking the threads and caches is not what is timed.
        while sum(times) < BRIEF and len(times) < 25:
            times.append(clock(call)[0])
        return statistics.median(times[1:] or times)

    return list(zip(*([turn(call) for call in calls] for _ in range(repeats)), strict=True))


def interleave(calls: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    return [statistics.median(times) for times in take_turns(calls, repeats)]


def calibrate(form: Form, problem: Problem, limit: float, start: int = 0) -> Entry:
    """Find a rung whose answer is accepted while that of the next looser one is not.

    The search comes from the loose end, where runs are short, and gives up once a run that is
    not yet accurate takes longer than `limit`. The rungs before `start` are known to fail.
    """
    entry = Entry(form.contender, form.label)
    run = form.prepare(problem)
    first = clock(run, form.ladder[0])[0]
    if form.compiles:
        entry.compile_seconds = max(first - clock(run, form.ladder[0])[0], 0.0)

    def passes(rung: int) -> bool:
        seconds, answer = clock(run, form.ladder[rung])
        if limit < seconds < min(2 * limit, 1.0):  # one noisy run must not put a form out
            seconds = min(seconds, clock(run, form.ladder[rung])[0])
        answer = jax.device_get(answer)
        passed = form.accepts(problem, answer) if form.accepts else problem.accepts(answer)
        if passed or entry.run is None:
            entry.seconds, entry.error = seconds, problem.error(answer)
            entry.setting = form.ladder[rung]
        if passed:
            entry.run = lambda: run(form.ladder[rung])
        return passed

    last = len(form.ladder) - 1
    failed, rung = start - 1, start
    while not passes(rung):
        if entry.seconds > limit or rung == last:
            entry.failure = "too slow" if entry.seconds > limit else "inaccurate"
            return entry
        failed, rung = rung, min(rung + (STRIDE // 2 if start else STRIDE), last)
    while rung - failed > 1:
        middle = (failed + rung) // 2
        failed, rung = (failed, middle) if passes(middle) else (middle, rung)
    if entry.seconds < 0.5:
        entry.seconds = min(entry.seconds, *interleave([entry.run], 1))
    if entry.seconds > limit:
        entry.failure, entry.run = "too slow", None
    return entry


def qualify(problem: Problem, forms: Sequence[Form], settings: Settings) -> list[Entry]:
    """Calibrate one contender's forms. Those that may be its fastest keep their `run`.

    A compiled call cannot be interrupted, so forms are first tried on a sample of the batch.
    That flatters the slow ones, since a sample fits the cache and lacks the hardest instances.
    """
    if importlib.util.find_spec(forms[0].needs) is None:
        return [Entry(forms[0].contender, "", "missing")]
    sample = None if settings.tiny else problem.sample()
    trials: dict[str, Entry] = {}
    if sample is not None:
        part, scale = sample
        for form in forms:
            if form.screened:
                # A form that has clearly lost is followed only while its runs are brief.
                limit = min(settings.cap, max(2 * _best(trials.values()), 0.35 * scale))
                trial = trials[form.label] = calibrate(form, part, limit / scale)
                trial.seconds, trial.predicted, trial.run = trial.seconds * scale, True, None
                _log(trial, settings)

    entries: list[Entry] = []
    for form in forms:
        trial = trials.get(form.label)
        if trial and (trial.failure or trial.seconds > 1.5 * _best(trials.values())):
            entries.append(trial)
            continue
        start = form.ladder.index(trial.setting) if trial else 0
        limit = min(settings.cap, max(2 * _best(e for e in entries if e.run), BRIEF))
        entry = calibrate(form, problem, limit, start)
        entries.append(entry)
        _log(entry, settings)

    best = _best(entry for entry in entries if entry.run)
    compilation = max(entry.compile_seconds or 0 for entry in [*entries, *trials.values()])
    for form, entry in zip(forms, entries, strict=True):
        if form.compiles == "once":
            entry.compile_seconds = compilation
        if entry.failure == "too slow":
            entry.failure = "over the cap" if entry.seconds > settings.cap else "cut off"
        if entry.seconds > max(1.75 * best, BRIEF):
            entry.run = None
    return entries


def compare(problem: Problem, forms: Sequence[Form], settings: Settings) -> dict[str, list[Entry]]:
    """The entries of each wanted contender, fastest form first. Tiny runs try only one form."""
    results = {}
    for name in dict.fromkeys(form.contender for form in forms):
        if settings.wants(name):
            own = [form for form in forms if form.contender == name]
            results[name] = qualify(problem, own[:1] if settings.tiny else own, settings)
    finalists = [entry for entries in results.values() for entry in entries if entry.run]
    rounds = take_turns([entry.run for entry in finalists], settings.repeats)
    for entry, times in zip(finalists, rounds, strict=True):
        entry.record(times)
    for entries in results.values():
        entries.sort(key=lambda e: (e.run is None, e.failure == "inaccurate", e.seconds))
        for entry in entries:
            entry.run = None  # frees the data
    return results


def _best(entries: Iterable[Entry]) -> float:
    return min((entry.seconds for entry in entries if not entry.failure), default=math.inf)


def _log(entry: Entry, settings: Settings) -> None:
    if settings.verbose:
        print(
            f"{time.strftime('%X')} {entry.contender} ({entry.label}): {entry.seconds:.3g} s"
            f"{' predicted' if entry.predicted else ''} {entry.failure or ''}",
            file=sys.stderr,
        )
