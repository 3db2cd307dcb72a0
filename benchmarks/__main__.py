"""Time fomjax beside its peers and print the results as Markdown."""

from __future__ import annotations

import argparse
import os
import sys
import time
import traceback
from collections.abc import Callable, Sequence

import jax

from benchmarks import (
    denoising,
    derivative_cost,
    devices,
    first_call,
    gradient,
    growth,
    lasso_rows,
    layers,
    logistic,
    memory,
    ordered,
    qp_rows,
    raw_path,
    report,
    simplex,
    throughput,
    word_counts,
)
from benchmarks.method import Settings

ROWS: dict[str, Callable[[Settings], list[report.Section]]] = {
    "B1": lasso_rows.own_matrices,
    "B2": lasso_rows.shared_matrix,
    "B3": lasso_rows.one_large,
    "B4": denoising.row,
    "B5": simplex.row,
    "B6": gradient.row,
    "B7": logistic.row,
    "B8": first_call.row,
    "B9": qp_rows.control_row,
    "B10": qp_rows.dense_row,
    "B11": qp_rows.gradient_row,
    "B12": raw_path.row,
    "B13": word_counts.row,
    "B14": ordered.row,
    "layers": layers.row,
    "derivatives": derivative_cost.row,
    "floor": growth.floor_row,
    "growth": growth.row,
    "B9-growth": qp_rows.growth_row,
    "memory": memory.row,
    "devices": devices.row,
    "throughput": throughput.row,
}
CONTENDERS = (
    *("fomjax", "fomjax-lambda", "fomjax-lockstep", "jaxopt", "jaxopt-gap", "lasso_path"),
    *("Lasso.fit", "celer", "skglm", "liblinear", "newton-cd", "pyproximal", "scikit-image"),
    *("qpax", "qpax-rough", "OSQP", "PIQP", "Moreau"),
    *("cvxpylayers", "cvxpylayers-moreau"),
    *("glum", "optax", "TVDCondat2013", "scipy"),
)


def parse(arguments: Sequence[str] | None) -> tuple[list[str], Settings]:
    default = Settings()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)} (default: all)")
    add("--tiny", action="store_true", help="tiny sizes and one form each, to see that it runs")
    add("--repeats", type=int, default=default.repeats, help="timed runs (default: %(default)s)")
    add("--cap", type=float, default=default.cap, help="seconds for a run (default: %(default)s)")
    add("--only", nargs="+", choices=CONTENDERS, metavar="NAME", help="any of %(choices)s")
    add("--plot", default=default.plot, help="the plot of throughput (default: %(default)s)")
    add("--verbose", action="store_true", help="report progress on standard error")
    options = vars(parser.parse_args(arguments))
    rows = options.pop("rows") or list(ROWS)
    if unknown := [row for row in rows if row not in ROWS]:
        parser.error(f"ROW must be among {', '.join(ROWS)}, got {', '.join(unknown)}")
    for name in ("repeats", "cap"):
        if not options[name] > 0:
            parser.error(f"--{name} must be positive, got {options[name]}")
    if not os.path.isdir(os.path.dirname(options["plot"]) or "."):
        parser.error(f"--plot must be in a directory that exists, got {options['plot']}")
    return rows, Settings(**options | {"only": options["only"] and tuple(options["only"])})


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 1 if a row could not run. A missed target is a result, not a failure."""
    rows, settings = parse(arguments)
    print(report.heading(settings), flush=True)
    sections, status = [], 0
    for row in rows:
        start = time.perf_counter()
        try:
            new = ROWS[row](settings)
        except Exception as error:  # the other rows are still worth their minutes
            traceback.print_exc()
            verdict = report.Verdict("could not run", type(error).__name__, result="failed")
            new, status = [report.Section(row, "failed", "", [verdict])], 1
        print("", *(f"{section}\n" for section in new), sep="\n", end="", flush=True)
        if settings.verbose:
            print(f"{row} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        sections += new
    if len(sections) > 1:
        print(f"\n{report.summary(sections)}")
    return status


if __name__ == "__main__":
    # Some rows start a second process, which needs its share of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
