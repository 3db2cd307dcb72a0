"""fomjax against the floor, the memory traffic that no method can avoid, at two sizes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks import lasso, lasso_forms, lasso_rows, simplex
from benchmarks.method import Problem, Settings, calibrate, fomjax_form, take_turns
from benchmarks.report import Section, at_most, duration, table

GROWTH = 10


@dataclasses.dataclass
class Cost:
    """A time per unit of work: that of `call`, less that of `baseline`, over `units`."""

    call: Callable[[], Any]
    units: float = 1
    baseline: Callable[[], Any] | None = None


def measure(costs: list[Cost], repeats: int) -> list[float]:
    calls = [call for cost in costs for call in (cost.call, cost.baseline) if call]
    for call in calls:
        call()
    times = dict(zip(calls, map(np.array, take_turns(calls, repeats)), strict=True))
    # Subtracting within each round keeps a drift in the machine's speed out of the difference.
    return [np.median(times[c.call] - times.get(c.baseline, 0)) / c.units for c in costs]


def large_batch(tiny: bool) -> lasso.Lasso:
    """B1 ten times over, so that the work per instance is the same."""
    arrays = lasso_rows.problem("B1", tiny).arrays
    return lasso.Lasso(*(np.concatenate([array] * GROWTH) for array in arrays))


def _bound(jitted: Callable[..., Any], *args: Any) -> Callable[[], Any]:
    return lambda: jax.block_until_ready(jitted(*args))


def _products(A: Array, b: Array, count: Any) -> Array:
    """`count` pairs of products, in a short gradient step that keeps the numbers in range."""
    step = lambda _, x: x - ((A @ x - b) @ A) / A.size
    return jax.lax.fori_loop(0, count, step, jnp.zeros(A.shape[1]))


def iteration_costs(problem: lasso.Lasso, contenders: list[str]) -> list[Cost]:
    """An iteration of each contender on one lasso, then the floor: its two products alone.

    A long solve less a short one leaves out the set-up. Rejected steps count as cost.
    """
    A, b, lam = jax.device_put(problem.arrays)
    costs = []
    for contender in contenders:

        def solve(A: Array, b: Array, lam: Array, tol: Any, contender: str = contender) -> Any:
            # This option keeps fista from a working set, whose steps are cheaper than the floor.
            solution = lasso_forms.fista(A, b, lam, tol, contender, diff="unroll")
            return solution.x, solution.iterations

        jitted = jax.jit(solve)
        long, short = (_bound(jitted, A, b, lam, tol) for tol in (1e-6, 1e-1))
        costs.append(Cost(long, int(long()[1]) - int(short()[1]), short))
    products = jax.jit(_products)
    return [*costs, Cost(_bound(products, A, b, 70), 60, _bound(products, A, b, 10))]


def floor_row(settings: Settings) -> list[Section]:
    names = [name for name in lasso_forms.SMOOTH_TERMS if settings.wants(name)]
    costs = iteration_costs(lasso_rows.problem("B3", settings.tiny), names)
    *times, floor = measure(costs, 3 * settings.repeats)
    ours = dict(zip(names, times, strict=True))
    lines = [
        (name, duration(seconds)) for name, seconds in {**ours, "A @ x and r @ A": floor}.items()
    ]
    verdicts = [at_most(f"{name} over the floor", ours[name] / floor, 1.25) for name in names]
    title = "an iteration of B3 on the whole matrix, against its two matrix-vector products"
    return [Section("floor", title, table(("", "time per iteration"), lines), verdicts)]


def _batch_costs(settings: Settings) -> list[Cost]:
    """Per instance. The floor is 20 pairs of products with each matrix in turn."""
    small, program = lasso_rows.problem("B1", settings.tiny), lasso_forms.fomjax_program()
    entry = calibrate(fomjax_form("fomjax", "", program), small, settings.cap)
    if entry.failure:
        raise RuntimeError(f"fomjax is {entry.failure} on B1")
    floor = jax.jit(lambda A, b: jax.lax.map(lambda pair: _products(*pair, 20), (A, b)))
    costs = []
    for problem in (small, large_batch(settings.tiny)):
        A, b, lam = jax.device_put(problem.arrays)
        costs.append(Cost(_bound(jax.jit(program), A, b, lam, entry.setting), len(lam)))
        costs.append(Cost(_bound(floor, A, b), len(lam)))
    return costs


def _projection_costs(*problems: Problem) -> list[Cost]:
    """The floor reads the entries for a threshold, and again to write the result."""
    floor = jax.jit(lambda x: jnp.maximum(x - x.max(-1, keepdims=True) + 1, 0))
    ours = jax.jit(simplex.fomjax_program)
    xs = [jax.device_put(problem.arrays[0]) for problem in problems]
    return [Cost(call) for x in xs for call in (_bound(ours, x, None), _bound(floor, x))]


def row(settings: Settings) -> list[Section]:
    tiny = settings.tiny
    lassos = (lasso.correlated(tiny=tiny, growth=growth) for growth in (1, GROWTH))
    small, large = simplex.problems(tiny), simplex.problems(tiny, GROWTH)
    workloads: dict[str, Callable[[], list[Cost]]] = {
        "B1, per instance": lambda: _batch_costs(settings),
        "B3, per iteration": lambda: [c for p in lassos for c in iteration_costs(p, ["fomjax"])],
        **{name: lambda name=name: _projection_costs(small[name], large[name]) for name in small},
    }
    lines, verdicts = [], []
    for name, costs in workloads.items() if settings.wants("fomjax") else ():
        ours, floor, ours_large, floor_large = measure(costs(), min(settings.repeats, 3))
        lines.append((name, *map(duration, (ours, ours_large, floor, floor_large))))
        verdicts.append(at_most(f"growth of {name}", ours_large / ours, floor_large / floor))
    head = ("workload", "fomjax", "fomjax at 10×", "floor", "floor at 10×")
    title = "ten times the batch or the entries, where the target is the floor's growth"
    return [Section("growth", title, table(head, lines), verdicts)]
