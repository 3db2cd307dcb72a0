"""Cones whose projection has no closed form."""

from __future__ import annotations

from fomjax._operators.exponential_cone import contains, project
from fomjax._terms.set import Set, SetEntry, set_recipe

_EXPONENTIAL = set_recipe("exponential_cone", contains, project)


def exponential_cone() -> Set:
    """The closure of {x: x₂·exp(x₁/x₂) ≤ x₃, x₂ > 0}, for x of three entries.

    The order is that of CVXPY's `ExpCone`. For a cone in each row of a matrix, use
    `functions.along(sets.exponential_cone(), axis=1)`.

    Example:
        >>> print(sets.exponential_cone().project([1.0, 2.0, 0.0]).round(4) + 0)
        [0. 1. 1.]
    """
    return SetEntry(_EXPONENTIAL)
