"""Sums over the parts of a variable: the leaves of a pytree, or the slices of an array."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import jax

from fomjax._base import checks, variables
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._terms.calculus import Scaled
from fomjax._terms.function import Function, as_function
from fomjax._terms.separable import Along, AlongSet, Separable, SeparableSet
from fomjax._terms.set import Set
from fomjax.functions import _conjugates  # noqa: F401 (it registers the closed forms)


def separable(tree_of_functions: PyTree) -> Function:
    """Σ fᵢ(xᵢ) over the parts of a pytree x. If every fᵢ is a set, this is their product set.

    Args:
        tree_of_functions: A pytree with a function (or None, for zero) in the place of each part.
            It may be an Equinox or Flax model, with functions in the place of its weights.

    Example:
        >>> g = functions.separable({"w": functions.l1(), "bias": None})
        >>> print(g.prox({"w": 3.0, "bias": 3.0}, 1.0)["w"])
        2.0
    """
    terms = _terms(tree_of_functions, "tree_of_functions")
    if not terms:
        raise ValueError(f"separable needs at least one function, got {tree_of_functions!r}")
    structure = jax.tree.structure(tree_of_functions, _is_term)
    return (SeparableSet if all(isinstance(f, Set) for f in terms) else Separable)(terms, structure)


def along(f: Any, axis: int, weights: Any = 1.0) -> Function:
    """Σ wₛ·f(s) over the 1-D slices s of x along `axis`, as `numpy.apply_along_axis` takes them.

    `along(euclidean_norm(), axis)` is the group lasso and, on an image's gradient, isotropic total
    variation. If f is a set, so is the result. If x is a pytree, f gets a slice of every leaf.

    Args:
        f: The function of one slice.
        axis: The axis that a slice runs along.
        weights: One number w ≥ 0, or an array in the shape of x without `axis`.

    Example:
        >>> rows = functions.along(functions.euclidean_norm(), axis=1)
        >>> print(rows([[3.0, 4.0], [0.0, 2.0]]))
        7.0
    """
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
        raise TypeError(f"axis must be a Python int, got {axis!r}")
    f, weights = as_function(f, "f"), inputs.weights(checks.as_array(weights, "weights"))
    weigh = None if checks.is_number(weights, 1) else Scaled(f, 1.0)._replace(_f=None, _c=weights)
    return (AlongSet if isinstance(f, Set) else Along)(f, int(axis), weigh)


class _Unmarked(Function):
    """A bare callable in a model: a term if it meets a variable, and else an activation."""

    _static: ClassVar = ("_name",)

    def __init__(self, value: Callable[[Any], Any], name: str) -> None:
        super().__init__(value)
        self._name = name

    def _has(self, trait: str) -> bool:
        return trait in ("prox", "smooth")

    def _point_from(self, oracle: str, x: PyTree, *rest: Scalar) -> PyTree:
        raise TypeError(f"{self._name} has no {oracle}: use an entry of fomjax.functions or sets")


def _is_pattern(node: Any) -> bool:
    """Whether a pytree that can be called holds terms, rather than being one."""
    if isinstance(node, jax.tree_util.Partial):
        return False
    if not (variables.is_model(node) or checks.is_wrapper(node)):
        return False
    parts = jax.tree.leaves(node, is_leaf=lambda f: f is None or isinstance(f, Function))
    if any(isinstance(f, Function) for f in parts):
        return True
    return bool(parts) and all(f is None or callable(f) for f in parts)


def _is_term(node: Any) -> bool:
    return node is None or (callable(node) and not _is_pattern(node))


def _terms(pattern: PyTree, name: str) -> list[Function]:
    """The terms in order. A model's settings, counters and keys may stand where they stood."""
    terms = []
    for path, node in jax.tree.leaves_with_path(pattern, lambda f: f is None or callable(f)):
        if not _is_pattern(node):
            terms.append(as_function(node, name + jax.tree_util.keystr(path)))
            continue
        for inner, f in jax.tree.leaves_with_path(node, _is_term):
            label = name + jax.tree_util.keystr((*path, *inner))
            term = as_function(f if callable(f) or variables.is_float_array(f) else None, label)
            terms.append(_Unmarked(f, label) if callable(f) and term is not f else term)
    return terms
