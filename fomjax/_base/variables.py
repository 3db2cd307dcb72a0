"""Telling a pytree's variables from the rest of it: activations, settings, counters and keys.

The rest is swapped for placeholders that have no leaves, so the catalogue and the engine never see
it. It is put back for the user's own functions, and in the answer. The values wait in a context
rather than in the placeholders, since they may be traced and a structure is cached.
"""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fomjax._base import checks
from fomjax._base.node import Node
from fomjax._base.tree import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fixed:
    """The place of a leaf that is not optimised."""

    number: int


_VALUES: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("fixed", default=())


class Parts(NamedTuple):
    """A pytree as its variables, with placeholders, and the values of those."""

    variables: PyTree
    fixed: tuple[Any, ...]

    @contextlib.contextmanager
    def in_use(self) -> Iterator[PyTree]:
        """Give the variables, and let `whole` complete them meanwhile."""
        token = _VALUES.set(self.fixed or _VALUES.get())
        try:
            yield self.variables
        finally:
            _VALUES.reset(token)

    def join(self, variables: PyTree) -> PyTree:
        """New values of the variables, with the rest as it was."""
        return _filled(variables, self.fixed.__getitem__) if self.fixed else variables

    def as_gradient(self, slopes: PyTree) -> PyTree:
        """A gradient in the variables, with None for the rest."""
        return _filled(slopes, lambda _: None) if self.fixed else slopes


def _is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


def _filled(tree: PyTree, value: Callable[[int], Any]) -> PyTree:
    return jax.tree.map(lambda v: value(v.number) if _is_fixed(v) else v, tree, is_leaf=_is_fixed)


def whole(x: PyTree) -> PyTree:
    """A point, or a part of one, as the user's function expects it."""
    values = _VALUES.get()
    return _filled(x, values.__getitem__) if values else x


def variables_in(result: PyTree, like: PyTree) -> PyTree:
    """What the user's function returned for a point, with placeholders where `like` has them."""
    if not _VALUES.get():
        return result
    try:
        return jax.tree.map(lambda p, v: p if _is_fixed(p) else v, like, result, is_leaf=_is_fixed)
    except ValueError:  # the caller's check of shapes says what is wrong
        return result


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | jax.Ref | np.ndarray | np.generic)


def is_float_array(leaf: Any) -> bool:
    return _is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def is_integer_array(leaf: Any) -> bool:
    return _is_array(leaf) and (jnp.issubdtype(leaf.dtype, jnp.integer) or leaf.dtype == bool)


def is_model(node: Any) -> bool:
    """Whether this is a pytree that can be called, as the modules of Equinox and Flax are."""
    is_ours = isinstance(node, Node) or checks.is_wrapper(node)
    return callable(node) and not is_ours and not jax.tree_util.all_leaves([node])


def split(x: PyTree, name: str, *, is_start: bool = False) -> Parts:
    """Take a point apart.

    In a model only the arrays of floats are variables. Elsewhere Python's numbers are too, and so
    are arrays of integers if the point has no array of floats.
    """
    if jax.tree_util.all_leaves([x]) or checks.is_one_array(x):
        return Parts(checks.as_tree(x, name), ())
    has_floats, fixed = any(map(is_float_array, jax.tree.leaves(x))), []

    def keep(leaf: Any) -> Fixed:
        fixed.append(leaf)
        return Fixed(len(fixed) - 1)

    def visit(path: Any, node: Any) -> Any:
        if is_model(node):
            return jax.tree.map(lambda leaf: leaf if is_float_array(leaf) else keep(leaf), node)
        is_discrete = is_integer_array(node) or isinstance(node, str)
        if checks.is_code_or_key(node) or (has_floats and is_discrete):
            return keep(node)
        # 0 and 1 are how people write a start. Any other int may as well be a count.
        if is_start and has_floats and isinstance(node, int) and node not in (0, 1):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is the int {node} among arrays of floats: "
                f"write {node}.0 to optimise it, or jnp.array({node}) to keep it as it is"
            )
        return node

    is_leaf = lambda node: is_model(node) or checks.is_one_array(node)
    variables = jax.tree.map_with_path(visit, x, is_leaf=is_leaf)
    return Parts(checks.as_tree(variables, name), tuple(fixed))


def around(variables: dict[int, Any], leaves: list[Any], structure: Any) -> Parts:
    """The parts of a flattened pytree, given its variables by position."""
    places = [variables.get(n, None if v is None else Fixed(n)) for n, v in enumerate(leaves)]
    return Parts(structure.unflatten(places), tuple(leaves) if any(map(_is_fixed, places)) else ())
