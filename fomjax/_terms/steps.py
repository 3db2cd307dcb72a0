"""The step of a prox inside the calculus: one number, or a `Vector` with a step for each entry.

A function is given a `Vector` only if it is entrywise, or if the steps are constant on each block
that it treats by itself. `jax.tree.map` serves to transform either kind.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import PyTree, Scalar, Vector

Step: TypeAlias = Scalar | Vector


def each(formula: Callable[..., Array], alpha: Step, *points: PyTree) -> PyTree:
    """formula(step, *leaves) for every leaf of the points."""
    if isinstance(alpha, Vector):
        return jax.tree.map(formula, alpha.tree, *points)
    return jax.tree.map(functools.partial(formula, alpha), *points)


def combine(formula: Callable[[Array, Array], Array], a: Step, b: Step) -> Step:
    """formula(a, b), which is one number only if both are."""
    if isinstance(b, Vector):
        return Vector(each(formula, a, b.tree))
    return jax.tree.map(lambda leaf: formula(leaf, b), a)


def far(x: PyTree) -> float:
    """A length that stands for infinity in the precision of x. Sums of its square are finite."""
    return float(jnp.finfo(tree.real_dtype(x)).max) ** 0.4
