"""Carrying a loop's many scalars as a few short vectors.

XLA compiles, schedules and copies each array of a carry on its own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from fomjax._base import control
from fomjax._base.tree import PyTree

T = TypeVar("T")


class Packer:
    """Packs and unpacks trees like `example`, whose leaves have `depth` leading batch axes."""

    def __init__(self, example: PyTree, depth: int) -> None:
        leaves = jax.tree.leaves(example)
        self._structure: Any = jax.tree.structure(example)
        self._dtypes = [leaf.dtype for leaf in leaves]
        self._groups: dict[str, list[int]] = {}
        self._others: list[int] = []
        for number, leaf in enumerate(leaves):
            if leaf.ndim == depth:
                kind = "int32" if leaf.dtype == bool else leaf.dtype.name
                self._groups.setdefault(kind, []).append(number)
            else:
                self._others.append(number)

    def pack(self, tree: PyTree) -> PyTree:
        leaves = jax.tree.leaves(tree)
        stacks = {
            kind: jnp.stack([leaves[number].astype(kind) for number in numbers], -1)
            for kind, numbers in self._groups.items()
        }
        return stacks, [leaves[number] for number in self._others]

    def unpack(self, packed: PyTree) -> Any:
        stacks, others = packed
        leaves = dict(zip(self._others, others, strict=True))
        for kind, numbers in self._groups.items():
            leaves.update(zip(numbers, jnp.unstack(stacks[kind], axis=-1), strict=True))
        return self._structure.unflatten(
            leaves[number].astype(dtype) for number, dtype in enumerate(self._dtypes)
        )

    def while_loop(self, keep_going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
        packed = control.while_loop(
            lambda packed: keep_going(self.unpack(packed)),
            lambda packed: self.pack(body(self.unpack(packed))),
            self.pack(start),
        )
        return self.unpack(packed)
