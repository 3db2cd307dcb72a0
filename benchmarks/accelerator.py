"""Time the batch workloads on JAX's default device, and print one table to send back.

It needs only fomjax. The peers that are written in JAX are timed too, if they are installed.
"""

from __future__ import annotations

import argparse
import platform
import sys
import traceback
from collections.abc import Callable, Sequence

import jax

from benchmarks import gradient, lasso_rows, qp_rows, report
from benchmarks.method import Entry, Form, Problem, Settings, compare

Workload = Callable[[bool], tuple[Problem, list[Form]]]
"""Whether it is to be tiny ↦ the problem and the forms of all contenders."""

ROWS: dict[str, Workload] = {
    "B1": lambda tiny: (lasso_rows.problem("B1", tiny), lasso_rows.forms("B1")),
    "B2": lambda tiny: (lasso_rows.problem("B2", tiny), lasso_rows.forms("B2")),
    "B6": lambda tiny: (gradient.problem(tiny), gradient.forms()),
    "B9": qp_rows.b9,
    "B10": qp_rows.b10,
    "B11": qp_rows.b11,
}
LOOSENING = {"float64": 1.0, "float32": 1e3}
"""The factor on each row's accuracy, which is that between the solvers' default tolerances."""
PEERS = ("jaxopt", "qpax")
HEAD = ("row", "precision", "accuracy", "contender", "time", "over fomjax", "error", "compilation")


def measure(row: str, precision: str, settings: Settings) -> list[tuple[str, ...]]:
    """A line of the table for each contender."""
    problem, forms = ROWS[row](settings.tiny)
    problem.accuracy *= LOOSENING[precision]
    is_peer = lambda form: form.contender in PEERS and "lax.map" not in form.label
    forms = [form for form in forms if form.contender == "fomjax" or is_peer(form)]
    with jax.enable_x64(precision == "float64"):
        best = [entries[0] for entries in compare(problem, forms, settings).values()]

    def line(entry: Entry) -> tuple[str, ...]:
        is_timed = not (entry.failure or best[0].failure)
        ratio = f"{entry.seconds / best[0].seconds:.2f}×" if is_timed else ""
        error = "" if entry.failure == "missing" else f"{entry.error:.1e}"
        figures = report.time_of(entry), ratio, error, report.duration(entry.compile_seconds)
        return (row, precision, f"{problem.accuracy:.0e}", entry.contender, *figures)

    return [*map(line, best)]


def heading(settings: Settings) -> str:
    device = jax.devices()[0]
    versions = map(report.version, ("fomjax", "jax", "jaxlib", "numpy", *PEERS))
    runtime = " ".join(device.client.platform_version.split())
    return (
        f"# Batches on {device.device_kind}\n\n"
        f"- Device: one of {jax.device_count()}, {device.platform} ({runtime}).\n"
        f"- Versions: Python {platform.python_version()}, {', '.join(versions)}.\n"
        f"- Method: median of {settings.repeats} runs at the loosest tolerance that is accurate"
        + (", at tiny sizes whose times mean nothing." if settings.tiny else ".")
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 1 if a row could not run, as one in float64 may not on a TPU."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("--rows", nargs="+", choices=ROWS, default=[*ROWS], help="default: all")
    add("--precision", nargs="+", choices=LOOSENING, default=[*LOOSENING], help="default: both")
    add("--alone", action="store_true", help="leave out the peers")
    add("--tiny", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args(arguments)
    settings = Settings(tiny=options.tiny, only=("fomjax",) if options.alone else None)

    lines, status = [], 0
    for row in options.rows:
        for precision in options.precision:
            print(f"{row} in {precision}", file=sys.stderr, flush=True)
            try:
                lines += measure(row, precision, settings)
            except Exception as error:  # the other rows are still worth their minutes
                traceback.print_exc()
                lines.append(
                    (row, precision, "", "", f"failed: {type(error).__name__}", "", "", "")
                )
                status = 1
    print(f"{heading(settings)}\n\n{report.table(HEAD, lines)}")
    return status


if __name__ == "__main__":
    sys.exit(main())
