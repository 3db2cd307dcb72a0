"""A method under the MATLAB toolbox's bookkeeping: its stops, choice of point and records."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import Scalar, Vector
from fomjax._engine.method import RUNNING, Method, Report, Result, Snapshot
from fomjax._engine.options import HISTORY_LIMIT, Options
from fomjax._engine.solution import ConvergenceWarning, Status, depth_of_caller
from fomjax._engine.solve import solve
from fomjax.toolbox._arguments import naming_handles, require_eager

Outputs = tuple[np.ndarray, float | None, dict[str, Any]]
"""out, fmin and parout."""


class Rules(NamedTuple):
    """What sets the solvers' bookkeeping apart.

    Attributes:
        best: Whether the point of least value is returned, rather than the last.
        start_competes: Whether the start may be that point.
        lags: Whether iteration k records, and offers, the point from before its step.
        stop: "move" ends when a step is shorter than eps, "stuck" after stuck_iter steps with no
            improvement, and None never.
        calm_steps: How many short steps in a row make a stop.
    """

    best: bool
    start_competes: bool = True
    lags: bool = False
    stop: str | None = "move"
    calm_steps: int = 1


class Books(NamedTuple):
    """The bookkeeping, as it stands after the last accepted step."""

    latest: Snapshot
    chosen: Snapshot
    least: Array
    steps: Array
    calm: Array
    idle: Array


class Watch(NamedTuple):
    inner: Any
    books: Books
    records: dict[str, Array]


class Watched(Method):
    """Any method, unchanged but for when it stops. It is read only through `Method.snapshot`."""

    name: ClassVar = "toolbox"
    ends_at_max_iter: ClassVar = True
    _static: ClassVar = ("rules", "length")

    def __init__(self, method: Any, rules: Rules, par: SimpleNamespace) -> None:
        self.method, self.rules, self.length = method, rules, 0 if par.eco_flag else par.max_iter
        self.limit = par.stuck_iter if hasattr(par, "stuck_iter") else par.eps

    def enter(self, x0: Vector) -> Any:
        """The method's first state."""
        return self.method.init(x0, None)

    def view(self, inner: Any, value: Scalar | None, before: Snapshot | None) -> Snapshot:
        """The current iterate. At the start, no step has given a value and nothing came before."""
        snapshot = self.method.snapshot(inner)
        return snapshot if value is None else snapshot._replace(value=value)

    def distance(self, new: Snapshot, old: Snapshot) -> Array:
        return tree.norm(new.x - old.x)

    def init(self, x0: Vector, warm_state: None) -> Watch:
        inner, zero = self.enter(x0), jnp.int32(0)
        first = self.view(inner, None, None)
        chosen = first if self.rules.start_competes else first._replace(excess=jnp.inf)
        names = ("value", "step", "improved", *(first.figures or ()))
        blank = jnp.zeros(self.length, tree.real_dtype(x0))
        books = Books(first, chosen, first.value, zero, zero, zero)
        return Watch(inner, books, dict.fromkeys(names, blank))

    def step(self, state: Watch) -> tuple[Watch, Report]:
        rules, old, chosen = self.rules, state.books, state.books.chosen
        inner, report = self.method.step(state.inner)
        latest = self.view(inner, report.value, old.latest)
        offered = old.latest if rules.lags else latest

        nearer, level = offered.excess < chosen.excess, offered.excess == chosen.excess
        improved = nearer | (level & (offered.value < old.least))
        chosen = tree.where(improved if rules.best else nearer | level, offered, chosen)
        least = jnp.where(improved, offered.value, old.least)
        calm = jnp.where(self.distance(latest, old.latest) < self.limit, old.calm + 1, 0)
        idle = jnp.where(improved, 0, old.idle + 1)
        stops = {"move": calm >= rules.calm_steps, "stuck": idle > self.limit}
        ends = report.accepted & (report.status == RUNNING) & stops.get(rules.stop or "", False)

        records = state.records
        if self.length:
            row = {"value": offered.value, "step": report.step, **(latest.figures or {})}
            row["improved"] = improved & (offered.excess == 0)
            # A rejected trial's row is overwritten by the next.
            records = {
                name: column.at[old.steps].set(jnp.asarray(row[name], column.dtype))
                for name, column in records.items()
            }
        books = tree.where(
            report.accepted, Books(latest, chosen, least, old.steps + 1, calm, idle), old
        )
        status = jnp.where(ends, int(Status.CONVERGED), report.status)
        return Watch(inner, books, records), report._replace(status=status)

    def result(self, state: Watch) -> Result:
        latest = state.books.latest
        return Result(latest.x, latest.value, (state.books.chosen, latest, state.records))


class Run(NamedTuple):
    """A finished solve, on the host. `records` has one entry for each iteration."""

    chosen: Snapshot
    latest: Snapshot
    iterations: int
    stopped_early: bool
    records: dict[str, np.ndarray]

    def answer(self, view: Snapshot, par: SimpleNamespace) -> tuple[np.ndarray, float | None]:
        """`out`, and `fmin` if there are value oracles to give it."""
        return view.x.tree, float(view.value) if par.has_values else None


_TROUBLE = {
    Status.NON_FINITE: "NaN or infinity arose. Check the data and the start. With const_flag or "
    "in economy mode, Lstart must be at least the Lipschitz constant",
    Status.LINE_SEARCH_FAILED: "no L agreed with the function's values. Check that the function "
    "is smooth and that its gradient is right",
}


def run(solver: str, build: Callable[[Vector], Watched], x0: Array, par: SimpleNamespace) -> Run:
    """Run a watched method in the engine's loop, and warn if it failed."""
    if par.max_iter > HISTORY_LIMIT and not par.eco_flag:
        raise ValueError(
            f"par['max_iter'] must be at most {HISTORY_LIMIT:,} outside economy mode, as each "
            f"iteration is recorded, got {par.max_iter:,}"
        )
    options = Options(max_iter=par.max_iter, diff="none")
    # The engine's own warning gives advice on options that the toolbox does not have.
    with naming_handles(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = solve(build, x0, 0, None, options)
    require_eager(solution.status)

    status, iterations = Status(int(solution.status)), int(solution.iterations)
    if status in _TROUBLE:
        message = f"{solver} failed after {iterations} iterations: {_TROUBLE[status]}."
        warnings.warn(message, ConvergenceWarning, stacklevel=depth_of_caller())
    chosen, latest, records = jax.tree.map(np.array, solution.state)
    records = {name: column[:iterations] for name, column in records.items()}
    return Run(chosen, latest, iterations, status is Status.CONVERGED, records)
