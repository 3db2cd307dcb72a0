"""`ssnal` on the matrices of a quadratic program, which finishes what a route hands on.

Under `jit` a finisher is compiled though it seldom runs. `ssnal` learns its problem by probing
oracles, and most of its code does that. Here each size is read off a matrix or a bound instead.
"""

from __future__ import annotations

from typing import Any

from fomjax._base.tree import Vector
from fomjax._solvers.active_set.program import Program
from fomjax._solvers.dense_ssnal.method import DenseSsnal


def build(f: Any, g: Any, A: Any, h: Any, x: Vector) -> DenseSsnal:
    return DenseSsnal(Program(f, g, A, h, x))
