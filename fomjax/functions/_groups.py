"""Penalties on groups of entries."""

from __future__ import annotations

from typing import Any

from fomjax._base import checks
from fomjax._base.tree import PyTree
from fomjax._operators.common import inputs
from fomjax._operators.groups import Groups, group_norm, shrink_groups
from fomjax._terms.function import Entry, Function, Recipe

_GROUP_L1 = Recipe("group_l1", group_norm, shrink_groups)


def group_l1(groups: PyTree, weights: Any = 1.0) -> Function:
    """Σ wₖ‖xₖ‖₂, where xₖ holds the entries of x that have the label k: the group lasso.

    Args:
        groups: A label 0, 1, … for each entry, as an array or a pytree that broadcasts against x.
            The labels cannot be traced. Groups may have any sizes, and may be empty.
        weights: One number w ≥ 0, or a vector with wₖ in place k. A group of weight 0 is free.

    Example:
        >>> print(functions.group_l1([0, 0, 1]).prox([6.0, 8.0, 2.0], 5.0))
        [3. 4. 0.]
    """
    partition = Groups(groups)
    weights = inputs.weights(checks.as_array(weights, "weights"))
    if weights.shape[1:] == (1,):  # a column
        weights = checks.compute(lambda w: w[:, 0], weights)
    if weights.ndim:
        if weights.ndim > 1 or len(weights) <= partition.labels[-1]:
            raise ValueError(
                f"weights has shape {weights.shape} but groups has labels up to "
                f"{partition.labels[-1]}: give a single number, or a weight for each label from 0"
            )
        weights = checks.compute(lambda w: w[partition.labels], weights)
    return Entry(_GROUP_L1, weights, groups=partition)


def groups_of(f: Function) -> Groups | None:
    """The partition of a `group_l1` entry, whose `_prox` also takes a step for each entry."""
    return dict(f._options)["groups"] if isinstance(f, Entry) and f._recipe is _GROUP_L1 else None
