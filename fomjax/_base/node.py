"""The pytree behaviour that functions and linear maps share."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np

ALIGNMENT = 64
"""In bytes. XLA's CPU back end takes over a host buffer that is so aligned, and copies others."""


def snapshot(array: np.ndarray) -> jax.Array:
    """The values that a NumPy array has now, as a concrete JAX array.

    `jax.device_put` may share the caller's memory, or read it after returning.
    """
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))
    size = array.size * dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    own = memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(array.shape)
    own[...] = array
    with jax.ensure_compile_time_eval():
        return jax.device_put(own)


class Node:
    """An object whose attributes are pytree children, except those that `_static` names."""

    _static: ClassVar[tuple[str, ...]] = ()
    __array_ufunc__ = None  # makes NumPy scalars defer to __rmul__

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        names = tuple(sorted(name for name in vars(self) if name not in self._static))
        static = tuple(getattr(self, name) for name in self._static)
        return [getattr(self, name) for name in names], (names, static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        names, static = structure
        node = object.__new__(cls)  # leaves may be placeholders, so nothing is validated
        vars(node).update(zip((*names, *cls._static), (*children, *static), strict=True))
        return node

    def _replace(self, **changes: Any) -> Self:
        node = copy.copy(self)
        vars(node).update(changes)
        return node


class _Opaque(Node):
    _static: ClassVar = ("function",)

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def hold(function: Any, name: str) -> Callable[..., Any]:
    """A callable as a pytree. One that is already a pytree of arrays keeps its leaves."""
    if not callable(function):
        raise TypeError(f"{name} must be callable, got {type(function).__name__}")
    leaves = jax.tree.leaves(function)
    if not all(isinstance(leaf, jax.Array | np.ndarray | float) for leaf in leaves):
        return _Opaque(function)
    if not any(isinstance(leaf, np.ndarray) for leaf in leaves):
        return function
    # The copies stay NumPy arrays, which the callable may rely on.
    return jax.tree.map(lambda v: v.copy() if isinstance(v, np.ndarray) else v, function)
