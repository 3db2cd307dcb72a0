"""Turning closures into pytrees, and reusing compilations between calls."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fomjax._base import control
from fomjax._base.node import Node
from fomjax._base.tree import PyTree
from fomjax._tracing.invariants import hoist
from fomjax._tracing.program import separate


class Oracle(Node):
    """A function, traced at example arguments. All the data that it captured are its leaves.

    So the data are arguments of the compiled loop, and can be batched and differentiated however
    they got into the function. It must be called with arguments shaped like the examples.
    """

    _static: ClassVar = ("program", "in_types", "out_types", "out_structure")

    def __init__(self, function: Callable[..., Any], *examples: PyTree) -> None:
        # make_jaxpr caches by function and would return stale data, hence the fresh lambda.
        trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
        with control.full_precision():
            traced, shape = trace(*examples)
        self.program, self.data = hoist(*separate(traced))
        self.in_types, self.out_types = tuple(traced.in_avals), tuple(traced.out_avals)
        self.out_structure: Any = jax.tree.structure(shape)

    def __call__(self, *args: PyTree) -> Any:
        pairs = zip(jax.tree.leaves(args), self.in_types, strict=True)
        arguments = [_conform(leaf, kind) for leaf, kind in pairs]
        results = self.program.run(self.data, arguments)
        return self.out_structure.unflatten(map(_conform, results, self.out_types))

    def zeros(self) -> Any:
        """Zeros in the structure, shapes and types of the result."""
        return self.out_structure.unflatten(map(control.zeros_of, self.out_types))


def oracles(tree: PyTree) -> list[Oracle]:
    """Those that a pytree holds."""
    is_oracle = lambda part: isinstance(part, Oracle)
    return list(filter(is_oracle, jax.tree.leaves(tree, is_oracle)))


def _conform(leaf: Any, kind: Any) -> jax.Array:
    return control.vary(jnp.asarray(leaf, kind.dtype), control.varying_axes(kind))


@dataclasses.dataclass(frozen=True)
class Layout:
    """How to rebuild a pytree from its distinct leaves."""

    structure: Any
    positions: tuple[int, ...]

    def unpack(self, leaves: Sequence[Any]) -> Any:
        return self.structure.unflatten(leaves[position] for position in self.positions)


def pack(tree: PyTree) -> tuple[Layout, list[Any]]:
    """Flatten, keeping one copy of an array that several oracles captured."""
    leaves, structure = jax.tree.flatten(tree)
    seen: dict[Hashable, int] = {}
    distinct: list[Any] = []
    positions = []
    for index, leaf in enumerate(leaves):
        identity = _identity(leaf) if jnp.ndim(leaf) else ("scalar", index)
        if identity not in seen:
            seen[identity] = len(distinct)
            distinct.append(leaf)
        positions.append(seen[identity])
    return Layout(structure, tuple(positions)), distinct


def _identity(array: Any) -> Hashable:
    if isinstance(array, np.ndarray):  # each trace wraps a NumPy array in a new view
        return array.ctypes.data, array.shape, array.strides, array.dtype
    return id(array)


@functools.lru_cache(maxsize=256)
def compiled(function: Callable[[Layout, list[Any]], Any], layout: Layout) -> Any:
    """leaves ↦ function(layout, leaves), jitted once for all equal layouts."""

    @control.full_precision()
    def run(leaves: list[Any]) -> Any:
        return function(layout, leaves)

    run.__name__ = function.__name__
    return jax.jit(run)


def call_compiled(function: Callable[[Layout, list[Any]], Any], tree: PyTree) -> Any:
    """`function(*pack(tree))`, compiled once for all trees of the same structure.

    Never differentiate the call: an oracle's custom derivative rules may be an earlier call's.
    """
    layout, leaves = pack(tree)
    return compiled(function, layout)(leaves)


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` through `call_compiled`, so that every `vmap` of it reuses one trace."""

    @functools.wraps(function)
    def unpacked(layout: Layout, leaves: list[Any]) -> Any:
        return function(*layout.unpack(leaves))

    return lambda *args: call_compiled(unpacked, args)
