"""B9 to B11: batches of quadratic programs and their gradients, by `minimize` with no option."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import fomjax as fom
from benchmarks import growth, qp, qp_peers
from benchmarks.method import EXACT, Form, Settings, compare, fomjax_form
from benchmarks.report import Section, Target, at_most, comparison, duration, table
from fomjax import functions, sets

COSTS = {
    "fomjax": (functions.quadratic, "functions.quadratic"),
    "fomjax-lambda": (lambda P, q: lambda x: x @ P @ x / 2 + q @ x, "a bare lambda"),
}
GROWTH_ALLOWANCE = 1.2
"""On the time per instance at ten times the batch, for data that no longer fit the cache."""


def _control(contender: str, P: Array, q: Array, C: Array, *bounds: Array) -> Array:
    def solve(q: Array, lower: Array, upper: Array) -> Array:
        limits = [sets.box(-qp.MOST_FORCE, qp.MOST_FORCE), sets.box(lower, upper).compose(C)]
        return fom.minimize([COSTS[contender][0](P, q), *limits], jnp.zeros_like(q)).x

    return jax.vmap(solve)(q, *bounds)


def _dense(contender: str, *data: Array) -> Array:
    def solve(P: Array, q: Array, A: Array, b: Array, G: Array, h: Array) -> Array:
        limits = [sets.point(b).compose(A), sets.box(-jnp.inf, h).compose(G)]
        return fom.minimize([COSTS[contender][0](P, q), *limits], jnp.zeros_like(q)).x

    return jax.vmap(solve)(*data)


def _gradient(contender: str, *data: Array) -> Any:
    return jax.grad(lambda *data: jnp.sum(_dense(contender, *data) ** 2) / 2, range(6))(*data)


def _ours(program: Any) -> list[Form]:
    def form(contender: str, label: str) -> Form:
        run = lambda *arguments: program(contender, *arguments[:-1])
        return fomjax_form(contender, f"minimize, {label}", run, ladder=EXACT)

    return [form(contender, label) for contender, (_, label) in COSTS.items()]


def _peers() -> list[Form]:
    return [
        *(
            qp_peers.qpax(how, by)
            for by in ("max_iter", "solver_tol")
            for how in qp_peers.qpax_ways()
        ),
        *map(qp_peers.osqp, (False, True)),
        qp_peers.piqp(),
        *map(qp_peers.moreau, ("active_set", "ipm")),
    ]


def b9(tiny: bool) -> tuple[qp.Programs, list[Form]]:
    return qp.control(tiny), [*_ours(_control), *_peers()]


def b10(tiny: bool) -> tuple[qp.Programs, list[Form]]:
    return qp.dense(tiny), [*_ours(_dense), *_peers()]


def b11(tiny: bool) -> tuple[qp.Programs, list[Form]]:
    theirs = (qp_peers.qpax_gradient(how, end) for how in qp_peers.qpax_ways() for end in "ie")
    forms = [*_ours(_gradient), *theirs]
    return qp.Gradients(*qp.dense(tiny).arrays), forms


def b9_first_call(tiny: bool) -> tuple[qp.Programs, list[Form]]:
    return qp.control(tiny), [_ours(_control)[0], *map(qp_peers.qpax, qp_peers.qpax_ways())]


def _section(name: str, what: str, workload: Any, targets: list[Target], settings: Settings) -> Any:
    problem, forms = workload(settings.tiny)
    count, size = problem.arrays[1].shape
    title = f"{what.format(f'{count} QPs of {size} variables')}, to 1e-5 of the largest entry"
    targets = [*targets, Target("fomjax-lambda", ("qpax",))]
    return comparison(name, title, compare(problem, forms, settings), targets)


def control_row(settings: Settings) -> list[Section]:
    targets = [Target("fomjax", ("qpax",), 7), Target("fomjax", ("OSQP", "PIQP", "Moreau"), 1)]
    return [
        _section("B9", "{} for a controller, which share their matrices", b9, targets, settings)
    ]


def dense_row(settings: Settings) -> list[Section]:
    goals = {"qpax": 3.5, "PIQP": 1, "OSQP": None, "Moreau": None}
    targets = [Target("fomjax", (peer,), goal) for peer, goal in goals.items()]
    return [_section("B10", "{}, each with its own dense data", b10, targets, settings)]


def gradient_row(settings: Settings) -> list[Section]:
    what = "the gradient of Σ½‖x*‖² in all the data of B10's {}"
    targets = [Target("fomjax", (peer,), 3) for peer in ("qpax", "qpax-rough")]
    return [_section("B11", what, b11, targets, settings)]


def growth_row(settings: Settings) -> list[Section]:
    """The memory is the compiler's plan: inputs, outputs and buffers."""
    if not settings.wants("fomjax"):
        return []
    costs, sizes = [], []
    for factor in (1, growth.GROWTH):
        arrays = jax.device_put(qp.control(settings.tiny, factor).arrays)
        compiled = jax.jit(functools.partial(_control, "fomjax")).lower(*arrays).compile()
        plan, count = compiled.memory_analysis(), len(arrays[1])
        costs.append(growth.Cost(lambda f=compiled, a=arrays: f(*a).block_until_ready(), count))
        parts = plan.argument_size_in_bytes, plan.output_size_in_bytes, plan.temp_size_in_bytes
        sizes.append(sum(parts) / count)
    times = growth.measure(costs, settings.repeats)
    lines = [("time", *map(duration, times)), ("memory", *(f"{s / 1e3:.1f} kB" for s in sizes))]
    verdicts = [
        at_most("growth of B9's time per instance", times[1] / times[0], GROWTH_ALLOWANCE),
        at_most("growth of B9's memory per instance", sizes[1] / sizes[0], 1),
    ]
    body = table(("per instance", "B9", "at 10×"), lines)
    return [Section("B9-growth", "B9 at ten times the batch", body, verdicts)]
