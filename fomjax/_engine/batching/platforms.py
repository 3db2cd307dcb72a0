"""Gathering the `vmap`s around a call into one batch, and running that in its platform's way."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from fomjax._base import control
from fomjax._base.tree import PyTree
from fomjax._engine.batching.batch import Batch
from fomjax._tracing import deferred
from fomjax._tracing.capture import pack

Route = Callable[[Batch, list[Any]], PyTree]
"""Gives the results of all instances. Without a `vmap`, the batch has no sizes."""


def dispatch(data: PyTree, types: PyTree, *, cpu: Route, accelerator: Route) -> PyTree:
    """Run one of two routes on `data`, by the platform that the program is lowered for.

    Given the abstract `types` of one instance's results, only that route is ever traced.
    """

    def batchable(batch: Batch) -> Callable[[list[Any]], PyTree]:
        def take(route: Route, leaves: list[Any]) -> PyTree:
            if types is None or batch.is_symbolic or control.is_split(leaves):
                return route(batch, leaves)
            widen = lambda kind: kind.update(shape=(*batch.sizes, *kind.shape))
            return deferred.call(
                functools.partial(route, batch), leaves, jax.tree.map(widen, types)
            )

        @custom_vmap
        @control.full_precision()
        def run(leaves: list[Any]) -> PyTree:
            return lax.platform_dependent(
                cpu=lambda: take(cpu, leaves), default=lambda: take(accelerator, leaves)
            )

        @run.def_vmap
        def add_level(size: int, mapped: Sequence[Any], leaves: list[Any]) -> tuple[PyTree, Any]:
            results = batchable(batch.within(size, mapped[0]))(leaves)
            return results, jax.tree.map(lambda _: True, results)

        return run

    layout, leaves = pack(data)
    return batchable(Batch(layout))(leaves)
