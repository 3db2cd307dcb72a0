"""How accurate an implicit derivative must be, and how much work it may take."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._engine.options import tolerance
from fomjax._engine.solution import Solution, Status

FULL_SOLVE = 10_000
"""The solvers' default `max_iter`. A solve that reaches a lower one was cut short on purpose."""
MOST_PATIENCE = 10**7
"""Keeps step counts within int32."""


class Limits(NamedTuple):
    """Relative sizes, tuned on the stress run for derivatives.

    Attributes:
        error: The largest estimated error of a linear solve. It is a tenth of what the manual
            promises, or less, since it is an estimate.
        target: The residual at which MINRES stops. It bounds what a mode not yet met can hide.
        residual: The largest true residual of an answer that has stopped moving.
        inconsistency: The share of a right side outside the range that passes for rounding.
        distance: How near x must be to the solution, if Newton's method cannot reach it.
        patience: The least `Effort.patience`, since a warm start hides how hard a problem is.
        knows_rank: Whether a matrix that is singular to working precision is taken to be singular.
    """

    error: float
    target: float
    residual: float
    inconsistency: float
    distance: float
    patience: int
    knows_rank: bool


DOUBLE = Limits(1e-4, 1e-10, 1e-6, 1e-9, 1e-5, 4_000, True)
SINGLE = Limits(4e-3, 2e-7, 1e-3, 1e-5, 5e-5, 1_000, False)


def limits(like: PyTree) -> Limits:
    return DOUBLE if tree.real_dtype(like) == np.float64 else SINGLE


class Effort(NamedTuple):
    """What a solve says about the work that its derivative deserves.

    Attributes:
        patience: About the steps that the solve took. Krylov steps of that number meet its slowest
            mode, so before then an answer that stands still proves nothing.
        slack: How many times looser than the default its `tol` was, and at least 1.
        target: The relative residual at which MINRES stops.
        rough: Whether it was cut short, so that the derivative is only an estimate.
    """

    patience: Scalar
    slack: Scalar
    target: Scalar
    rough: Scalar

    @classmethod
    def usual(cls, like: PyTree) -> Effort:
        one = np.ones((), tree.real_dtype(like))
        return cls(np.int32(limits(like).patience), one, one * limits(like).target, np.False_)

    @classmethod
    def after(cls, solution: Solution, tol: Array) -> Effort:
        steps, limit = solution.iterations, limits(tol)
        slack = jnp.maximum(tol / tolerance(None, tol.dtype), 1)
        target = jnp.minimum(limit.target * slack, limit.residual / 100)
        rough = (solution.status == int(Status.MAX_ITER)) & (steps < FULL_SOLVE)
        return cls(jnp.clip(steps, limit.patience, MOST_PATIENCE), slack, target, rough)
