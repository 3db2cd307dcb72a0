"""The sum of the Euclidean norms of groups of entries (Yuan and Lin 2006)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import flatten, flatten_like

PARTIAL_SUMS = 1024
"""The most for each group. One running sum of 10⁶ squares keeps only three digits in float32."""


def _as_labels(value: Any) -> np.ndarray:
    message = "groups must hold a label 0, 1, … for each entry of x, as in [0, 0, 1]"
    try:
        labels = np.asarray(value)
    except ValueError:
        raise ValueError(f"{message}, got rows of different lengths") from None
    if labels.dtype.kind not in "biuf":
        raise TypeError(f"{message}, got dtype {labels.dtype}")
    with np.errstate(invalid="ignore"):
        wrong = labels[(labels < 0) | (labels != labels.astype(np.int64))]
    if wrong.size:
        raise ValueError(f"{message}, got {wrong[0]}")
    return labels.astype(np.int64)


class Groups:
    """A partition of the entries of x. It is fixed at compile time, and compares by value.

    Attributes:
        labels: Those in use, in increasing order. Arrays over the groups line up with them.
    """

    def __init__(self, groups: PyTree) -> None:
        if not checks.is_concrete(groups):
            raise TypeError("groups must be concrete, not traced: close over a NumPy array")
        leaves, structure = jax.tree.flatten(groups, checks.is_one_array)
        leaves = [_as_labels(leaf) for leaf in leaves]
        if not sum(leaf.size for leaf in leaves):
            raise ValueError(f"groups must hold a label for each entry of x, got {groups!r}")
        self.labels = np.unique(np.concatenate([leaf.ravel() for leaf in leaves]))
        indices = [np.asarray(np.searchsorted(self.labels, leaf), np.int32) for leaf in leaves]
        self._indices = jax.tree.unflatten(structure, indices)
        self._key = structure, self.labels.tobytes(), *((v.shape, v.tobytes()) for v in indices)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Groups) and self._key == other._key

    def index(self, x: PyTree) -> Array:
        """For each entry of `flatten(x)`, the place of its group in `labels`."""
        return flatten_like(self._indices, x, "groups")

    def total(self, values: Array, index: Array) -> Array:
        """The sum of a vector over each group."""
        count = len(self.labels)
        parts = min(len(values) // count, PARTIAL_SUMS)
        if len(values) < tree.LONG or parts < 2:
            return jax.ops.segment_sum(values, index, count)
        index = index * parts + jnp.arange(len(values), dtype=index.dtype) % parts
        return jax.ops.segment_sum(values, index, count * parts).reshape(count, parts).sum(axis=1)

    def pool(self, values: PyTree) -> PyTree:
        """Real values shaped like x, each replaced by the mean over its group."""
        (flat, restore), index = flatten(values), self.index(values)
        return restore((self.total(flat, index) / self.total(jnp.ones_like(flat), index))[index])

    def norms(self, flat: Array, index: Array) -> Array:
        """The Euclidean norm of each group, with slope 0 at 0."""
        squares = lambda v: self.total(jnp.real(v * jnp.conj(v)), index)
        if tree.real_dtype(flat).itemsize == 8:  # whose squares hold from 1e-154 to 1e154
            return tree.root(squares(flat))
        peak = jax.ops.segment_max(jnp.abs(lax.stop_gradient(flat)), index, len(self.labels))
        unit = jnp.where((peak > 0) & (peak < jnp.inf), peak, 1)
        return unit * tree.root(squares(flat / unit[index]))


def group_norm(x: PyTree, weights: Array, *, groups: Groups) -> Array:
    """Σ wₖ‖xₖ‖₂. The weights are one number, or line up with `groups.labels`."""
    return jnp.sum(weights * groups.norms(inputs.vector(x)[0], groups.index(x)))


def shrink_groups(x: PyTree, weights: Array, alpha: PyTree, *, groups: Groups) -> PyTree:
    """The prox of `group_norm`. `alpha` is one step, or shaped like x and constant on groups."""
    (flat, restore), index = inputs.vector(x), groups.index(x)
    step: Any = alpha if np.isscalar(alpha) else flatten_like(alpha, x, "alpha")
    level = step * (weights[index] if weights.ndim else weights)
    norm = groups.norms(flat, index)[index]
    vanishes = norm < level
    factor = 1 - level / jnp.where(vanishes | (norm == 0), 1, norm)
    return restore(jnp.where(vanishes, 0, flat * factor))
