"""B1 and B2 on two CPU devices against one."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import fomjax as fom
from benchmarks import fresh, lasso, lasso_forms, lasso_rows
from benchmarks.method import Run, Settings, compare, fomjax_form
from benchmarks.report import Section, Target, comparison


def sections(settings: Settings) -> list[Section]:
    """Needs a process with two devices."""
    program = lasso_forms.fomjax_program(vmap=fom.shard_vmap)
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    split, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["batch"], []))

    def spread(problem: lasso.Lasso) -> Run:
        arrays = jax.device_put(problem.arrays, (whole if problem.shared else split, split, split))
        jitted = jax.jit(program)
        return lambda tol: jax.block_until_ready(jitted(*arrays, tol))

    two = fomjax_form("two devices", "shard_vmap, data on the first device", program)
    forms = [
        fomjax_form("one device", "vmap", lasso_forms.fomjax_program()),
        two,
        dataclasses.replace(two, label="shard_vmap, data already split", prepare=spread),
    ]
    return [
        comparison(
            f"devices {name}",
            "two CPU devices against one",
            compare(lasso_rows.problem(name, settings.tiny), forms, settings),
            [Target("two devices", ("one device",))],
        )
        for name in ("B1", "B2")
    ]


def row(settings: Settings) -> list[Section]:
    if not settings.wants("fomjax"):
        return []
    settings = dataclasses.replace(settings, only=None)
    return fresh.call(sections, settings, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2")
