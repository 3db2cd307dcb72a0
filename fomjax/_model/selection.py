"""Maps that only pick entries of x. A function of such a map keeps its prox."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fomjax._base import control, shapes, tree
from fomjax._base.tree import PyTree
from fomjax._terms.affine import Trusted
from fomjax._terms.function import ZERO, Entry, Function
from fomjax._terms.linear import LinearMap, derived_adjoint
from fomjax._terms.separable import Separable
from fomjax._tracing.capture import Oracle
from fomjax._tracing.forms import only_moves


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """A map S that picks distinct entries.

    Attributes:
        places: The number of each picked entry among all those of x, laid out as Sx.
        mask: For each entry of x, flattened, whether it is picked.
    """

    map: LinearMap
    places: PyTree
    mask: np.ndarray

    def is_same(self, other: Selection) -> bool:
        ours, theirs = map(jax.tree.leaves, (self.places, other.places))
        alike = shapes.are_same(self.places, other.places)
        return alike and all(map(np.array_equal, ours, theirs))

    def put(self, part: PyTree, x: PyTree) -> PyTree:
        """x, with `part` in the picked entries."""
        part, x = control.vary((part, x), control.varying_axes((part, x)))

        def choose(picked: np.ndarray, new: Any, old: Any) -> Any:
            return new if picked.all() else jnp.where(picked, new, old) if picked.any() else old

        spread = derived_adjoint(self.map._forward, part, x)
        return jax.tree.map(choose, _laid_out(self.mask, x), spread, x)


def _laid_out(flat: np.ndarray, x: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(x)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)


def selection_of(A: LinearMap, x: PyTree) -> Selection | None:
    """A as a selection, if it does no arithmetic and takes no entry twice."""
    if not (isinstance(A, Trusted) or A._is_from_user()):
        return None
    if not only_moves(Oracle(A._forward, x).program):
        return None
    mask = np.zeros(tree.size(x), bool)
    try:
        # On NumPy arrays, indexing stays concrete under every transformation.
        with jax.ensure_compile_time_eval():
            places = A._forward(_laid_out(np.arange(mask.size, dtype=np.int32), x))
        places = jax.tree.map(np.asarray, places)
        for leaf in jax.tree.leaves(places):
            mask[leaf] = True
    except (TypeError, IndexError, AttributeError):  # the indices are traced, or out of range
        return None
    return Selection(A, places, mask) if mask.sum() == tree.size(places) else None


def overlap(a: Selection | None, b: Selection | None) -> bool:
    """None stands for all of x."""
    return a is None or b is None or bool((a.mask & b.mask).any())


class _Partition:
    """Disjoint selections, then x itself, as the structure of a `Separable`."""

    def __init__(self, selections: Sequence[Selection]) -> None:
        self.selections = selections

    def flatten_up_to(self, x: PyTree) -> list[PyTree]:
        return [*(selection.map._forward(x) for selection in self.selections), x]

    def unflatten(self, parts: Iterable[PyTree]) -> PyTree:
        *picked, x = parts
        for selection, part in zip(self.selections, picked, strict=True):
            x = selection.put(part, x)
        return x


def on_parts(parts: Sequence[tuple[Selection, Function]]) -> Function:
    """x ↦ Σ fᵢ(Sᵢx), with its prox, for selections that do not overlap."""
    selections, functions = zip(*parts, strict=True)
    return Separable([*functions, Entry(ZERO)], _Partition(selections))
