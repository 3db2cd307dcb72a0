"""The table that a toolbox solver prints."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from fomjax.toolbox._watch import Run

WIDTH = 18


def heading(title: str, par: SimpleNamespace, *notes: str) -> None:
    if par.print_flag:
        for name, value in par.defaulted.items():
            print(f"par.{name} takes its default, {value}")
        print("*" * 21, title, "*" * 21, *notes, sep="\n")


def _entry(value: np.number) -> str:
    if isinstance(value, np.integer):
        return f"{value:{WIDTH}d}"
    return f" {value:{WIDTH - 1}.6f}"


def table(run: Run, par: SimpleNamespace, columns: dict[str, np.ndarray], all_rows: bool) -> None:
    """The rows of all iterations, or of those that improved, and why the solve ended."""
    if not par.print_flag:
        return
    lines = ["#iter".rjust(6) + "".join(name.rjust(WIDTH) for name in columns)]
    for k in np.flatnonzero(all_rows | (run.records["improved"] > 0)):
        lines.append(f"{k + 1:6d}" + "".join(_entry(column[k]) for column in columns.values()))
    if run.stopped_early and hasattr(par, "stuck_iter"):
        lines.append(f"Stopping because of {par.stuck_iter} iterations with no improvement")
    elif run.stopped_early:
        lines.append(
            "Stopping because the norm of the difference between consecutive iterates is too small"
        )
    print(*lines, sep="\n")


def ending(par: SimpleNamespace, fmin: float | None) -> None:
    if par.print_flag:
        last = "No feasible point was found" if fmin == np.inf else f"Optimal value = {fmin:15.6f}"
        print("-" * 34, last, sep="\n")
