"""A batch through a CVXPY layer, forward and backward, beside cvxpylayers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import fomjax as fom
from benchmarks.layer_problems import Layer, Quadratic, SecondOrder
from benchmarks.method import STRIDE, TOLERANCES, Form, Run, Settings, compare, fomjax_form
from benchmarks.report import Section, Target, comparison

LADDER = TOLERANCES[2 * STRIDE : 12 * STRIDE + 1]
"""Far from a solution, the peers raise an error in place of an answer."""


def _gradient(solve: Callable[..., Any], arrays: Any) -> Any:
    def loss(arrays: Any) -> Any:
        (x,) = solve(*arrays)
        return 0.5 * jnp.sum(x**2), x

    return jax.grad(loss, has_aux=True)(arrays)


def _fomjax(data: Layer) -> Form:
    layer = fom.cvxpy.layer(*data.model())

    def program(*arrays_and_tol: Any) -> Any:
        *arrays, tol = arrays_and_tol
        return _gradient(jax.vmap(lambda *values: layer(*values, tol=tol).x), arrays)

    return fomjax_form("fomjax", "cvxpy.layer, vmap", program, ladder=LADDER)


def _diffcp(label: str, arguments: Callable[[float], dict[str, Any]]) -> Form:
    """The default back end, which cannot be compiled."""

    def prepare(data: Layer) -> Run:
        from cvxpylayers.jax import CvxpyLayer

        layer, arrays = CvxpyLayer(*data.model()), jax.device_put(data.arrays)
        solve = lambda tol: functools.partial(layer, solver_args=arguments(tol))
        return lambda tol: jax.block_until_ready(_gradient(solve(tol), arrays))

    return Form("cvxpylayers", label, prepare, LADDER, needs="cvxpylayers")


def _moreau(solver: str) -> Form:
    """Its settings are fixed when it is compiled, so it has only a few."""

    def prepare(data: Layer) -> Run:
        from cvxpylayers.jax import CvxpyLayer

        @functools.cache
        def compiled(tol: float) -> Any:
            tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
            arguments = {"solver": solver, "ipm_settings": tolerances}
            layer = CvxpyLayer(*data.model(), solver="MOREAU", solver_args=arguments)
            program = jax.jit(functools.partial(_gradient, layer))
            jax.block_until_ready(program(arrays))
            return program

        arrays = jax.device_put(data.arrays)
        for tol in ladder:
            compiled(tol)
        return lambda tol: jax.block_until_ready(compiled(tol)(arrays))

    ladder = (1e-6, 1e-8, 1e-10, 1e-12) if solver == "ipm" else (1e-8,)
    return Form("cvxpylayers-moreau", solver, prepare, ladder, needs="moreau", screened=False)


def forms(data: Layer) -> list[Form]:
    return [
        _fomjax(data),
        _diffcp("SCS, dense derivative", lambda tol: {"eps": tol, "mode": "dense"}),
        _diffcp("SCS, LSQR", lambda tol: {"eps": tol}),
        *map(_moreau, ("active_set", "ipm") if isinstance(data, Quadratic) else ("ipm",)),
    ]


def row(settings: Settings) -> list[Section]:
    count, n = (4, 4) if settings.tiny else (256, 20)
    workloads = {
        "QP": (Quadratic, f"{n // 4} equalities and {n} inequalities"),
        "cone": (SecondOrder, f"{n // 4} second-order cones of size {SecondOrder.ROWS + 1}"),
    }
    targets = [Target("fomjax", ("cvxpylayers",), 3), Target("fomjax", ("cvxpylayers-moreau",))]
    sections = []
    for name, (kind, constraints) in workloads.items():
        data = kind.random(count, n)
        title = (
            f"{count} CVXPY problems of {n} variables with {constraints}, and the gradient of "
            "Σ½‖x*‖² in all their data, both to 1e-4"
        )
        results = compare(data, forms(data), settings)
        sections.append(comparison(f"layers {name}", title, results, targets))
    return sections
