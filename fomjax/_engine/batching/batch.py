"""The instances that the `vmap`s around a solve stand for."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from fomjax._base import control
from fomjax._tracing.capture import Layout


@dataclasses.dataclass(frozen=True)
class Batch:
    """Any number of `vmap`s, outermost first, with the instances numbered in row-major order.

    Attributes:
        layout: Rebuilds one instance's problem from its leaves.
        sizes: The size of each `vmap`.
        mapped: For each `vmap`, whether each leaf has its axis.
    """

    layout: Layout
    sizes: tuple[int, ...] = ()
    mapped: tuple[tuple[bool, ...], ...] = ()

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    @property
    def is_symbolic(self) -> bool:
        """Whether `jax.export` leaves the count open, so that no choice can depend on it."""
        return jax.export.is_symbolic_dim(self.count)

    def within(self, size: int, mapped: Sequence[bool]) -> Batch:
        """This batch inside one more `vmap`."""
        return Batch(self.layout, (size, *self.sizes), (tuple(mapped), *self.mapped))

    def levels(self, leaf: int) -> list[int]:
        """The `vmap`s whose axes lead this leaf. It is shared if there are none."""
        return [level for level, flags in enumerate(self.mapped) if flags[leaf]]

    def can_index(self, leaves: Sequence[Any]) -> bool:
        """Under `shard_map`, indexing by a device's own lanes would retype replicated data."""
        axes = control.varying_axes(leaves)
        own = (leaf for number, leaf in enumerate(leaves) if self.levels(number))
        return all(control.varying_axes(leaf) >= axes for leaf in own)

    def map(self, function: Callable[..., Any], leaves: Sequence[Any], *rest: Any) -> Any:
        """`function(problem, *rest)` for all instances at once."""
        mapping = lambda leaves, rest: function(self.layout.unpack(leaves), *rest)
        for size, flags in zip(self.sizes[::-1], self.mapped[::-1], strict=True):
            axes = [0 if flag else None for flag in flags]
            mapping = jax.vmap(mapping, (axes, 0), axis_size=size)
        return mapping(list(leaves), rest)

    def index(self, instances: Array) -> tuple[Array, ...]:
        """The place in each `vmap`. Unlike `jnp.unravel_index`, it spends no code on bounds."""
        inner: list[Array] = []
        for size in map(np.int32, self.sizes[:0:-1]):
            instances, inner = lax.div(instances, size), [lax.rem(instances, size), *inner]
        return (instances, *inner) if self.sizes else ()

    def pick(self, leaves: Sequence[Any], instance: Array) -> list[Any]:
        """The leaves of one instance."""
        index = self.index(instance)
        picked = list(leaves)
        for leaf in range(len(leaves)):
            for level in self.levels(leaf):
                picked[leaf] = lax.dynamic_index_in_dim(
                    picked[leaf], index[level], keepdims=False, allow_negative_indices=False
                )
        return picked

    def select(self, leaves: Sequence[Any], instances: Array) -> tuple[Batch, list[Any]]:
        """The flat batch of these instances, and its leaves."""
        index = self.index(instances)
        levels = [self.levels(leaf) for leaf in range(len(leaves))]
        chosen = [
            leaf.at[tuple(index[i] for i in own)].get(mode="promise_in_bounds") if own else leaf
            for leaf, own in zip(leaves, levels, strict=True)
        ]
        return Batch(self.layout).within(len(instances), [*map(bool, levels)]), chosen
