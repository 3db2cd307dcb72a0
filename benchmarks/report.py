"""Results as Markdown: times, ratios and whether each target is met."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import os
import pathlib
import platform
from collections.abc import Sequence

import jax

from benchmarks.method import Entry, Settings

PACKAGES = (
    *("fomjax", "jax", "jaxlib", "numpy", "jaxopt", "optax", "scikit-learn", "celer", "skglm"),
    *(
        "glum",
        "scikit-image",
        "pyproximal",
        "scipy",
        "TVDCondat2013",
        "qpax",
        "osqp",
        "piqp",
        "moreau",
        "cvxpylayers",
    ),
)


@dataclasses.dataclass(frozen=True)
class Target:
    """`contender` should be `speedup` times as fast as the fastest of `peers`."""

    contender: str
    peers: tuple[str, ...]
    speedup: float | None = None  # None reports the ratio without a target


@dataclasses.dataclass(frozen=True)
class Verdict:
    """One line of the table of ratios."""

    what: str
    measured: str
    target: str = ""
    result: str = ""


@dataclasses.dataclass
class Section:
    """What one workload reports."""

    name: str
    title: str
    body: str
    verdicts: list[Verdict]
    results: dict[str, list[Entry]] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        lines = [dataclasses.astuple(verdict) for verdict in self.verdicts]
        ratios = table(("ratio", "measured", "target", "result"), lines) if lines else ""
        return "\n\n".join(filter(None, [f"## {self.name}: {self.title}", self.body, ratios]))


def table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if abs(seconds) >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def at_most(what: str, ratio: float, bound: float) -> Verdict:
    result = "met" if 0 < ratio <= bound else "missed"
    return Verdict(what, f"{ratio:.2f}×", f"≤ {bound:.3g}×", result)


def judge(target: Target, results: dict[str, list[Entry]]) -> Verdict | None:
    """The verdict on a target, or None if the command line left out one of its sides."""
    names = [name for name in target.peers if name in results]
    if target.contender not in results or not names:
        return None
    ours, peers = results[target.contender][0], [results[name][0] for name in names]
    what = f"{target.contender} against {', '.join(target.peers)}"
    wanted = "" if target.speedup is None else f"≥ {target.speedup:g}×"
    if ours.failure:
        return Verdict(what, f"{ours.contender}: {ours.failure}", wanted, wanted and "missed")
    timed = [peer for peer in peers if peer.failure not in ("missing", "inaccurate")]
    if not timed:
        reasons = ", ".join(f"{peer.contender}: {peer.failure}" for peer in peers)
        return Verdict(what, reasons, wanted, wanted and "unknown")
    fastest = min(timed, key=lambda peer: peer.seconds)
    ratio = fastest.seconds / ours.seconds
    if target.speedup is None:
        result = ""
    elif ratio < target.speedup:
        result = "unknown" if fastest.failure else "missed"
    else:
        result = "met" if len(timed) == len(target.peers) else "unknown"
    return Verdict(what, f"{'> ' if fastest.failure else ''}{ratio:.2f}×", wanted, result)


def comparison(
    name: str, title: str, results: dict[str, list[Entry]], targets: Sequence[Target]
) -> Section:
    """A table of each contender's fastest form, then its other forms, then the ratios."""
    rows, others = [], []
    for contender, (best, *rest) in results.items():
        error = "" if best.failure == "missing" else f"{best.error:.1e}"
        compiling = duration(best.compile_seconds)
        spread = " to ".join(duration(end(best.times)) for end in (min, max) if best.times)
        rows.append(
            (contender, best.label, time_of(best), spread, _setting(best), error, compiling)
        )
        if rest:
            forms = "; ".join(f"{entry.label}: {time_of(entry)}" for entry in rest)
            others.append(f"- Other forms of {contender}. {forms}.")
    head = ("contender", "form", "time", "range", "tolerance", "worst error", "compilation")
    body = "\n\n".join(filter(None, [table(head, rows), "\n".join(others)]))
    verdicts = [verdict for target in targets if (verdict := judge(target, results))]
    return Section(name, title, body, verdicts, results)


def summary(sections: Sequence[Section]) -> str:
    rows = [(s.name, *dataclasses.astuple(verdict)) for s in sections for verdict in s.verdicts]
    return "## All ratios\n\n" + table(("row", "ratio", "measured", "target", "result"), rows)


def heading(settings: Settings) -> str:
    """The hardware, the versions and the options."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.devices()[0]
    lines = [
        "# Benchmarks\n",
        f"- Hardware: {_processor()}, {cores} cores, {platform.system()}. "
        f"JAX runs on: {device.device_kind}.",
        f"- Versions: Python {platform.python_version()}, {', '.join(map(version, PACKAGES))}.",
        f"- Method: float64, median of {settings.repeats} interleaved runs, each contender in its "
        f"fastest form at the loosest tolerance that is accurate; time cap {settings.cap:g} s. "
        "A predicted time is scaled up from a sample of the batch.",
    ]
    if settings.tiny:
        lines.append("- Tiny sizes: this checks that the benchmarks run. The ratios mean nothing.")
    return "\n".join(lines)


def time_of(entry: Entry) -> str:
    if entry.failure in ("missing", "inaccurate"):
        return entry.failure
    text = duration(entry.seconds) + (" predicted" if entry.predicted else "")
    return f"{entry.failure} (at least {text})" if entry.failure else text


def _setting(entry: Entry) -> str:
    if entry.setting is None:
        return ""
    counted = isinstance(entry.setting, int)
    return f"{entry.setting} iterations" if counted else f"{entry.setting:.1e}"


def version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return "fomjax from source" if package == "fomjax" else f"{package} missing"


def _processor() -> str:
    info = pathlib.Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
