"""The route of `minimize` for small quadratic programs: the recurrence is in `method`."""

from __future__ import annotations

from typing import Any

from fomjax._base.tree import Vector
from fomjax._solvers.active_set.method import ActiveSet
from fomjax._solvers.active_set.program import Program

STEPS = 20
"""Most programs take 2 or 3. More than these show a curvature that Σ hides, or no solution."""


def build(f: Any, g: Any, A: Any, h: Any, x: Vector) -> ActiveSet:
    return ActiveSet(Program(f, g, A, h, x))
