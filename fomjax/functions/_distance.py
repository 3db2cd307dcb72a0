"""The distance to a set."""

from __future__ import annotations

from fomjax._terms.envelope import Distance
from fomjax._terms.function import Function, as_function
from fomjax._terms.set import Set


def distance(a_set: Set) -> Function:
    """min ‖x − u‖₂ over the points u of a set. Its prox moves x toward the set by at most α.

    For half the squared distance, which is smooth, use `a_set.smooth(1)`.

    Example:
        >>> print(functions.distance(sets.box(0, 1))([4.0, -4.0]))
        5.0
    """
    if callable(a_set):
        as_function(a_set, "a_set")  # which names a constructor that was not called
    if not isinstance(a_set, Set):
        raise TypeError(
            f"a_set must be a set from fomjax.sets, got {a_set!r}: for a point use sets.point(b), "
            "and for a set of your own sets.from_projection(project)"
        )
    return Distance(a_set)
