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

MAX_KRYLOV_STEPS = 10**7
"""Keeps step counts within int32."""
SLOW_SOLVE = 300
"""After fewer iterations than this, MINRES is about as quick as a banded factorisation."""


class Tolerances(NamedTuple):
    """Relative sizes, tuned on the stress run for derivatives.

    Attributes:
        error: The largest estimated error of a linear solve. It is a tenth of what the manual
            promises, or less, since it is an estimate.
        target: The residual at which MINRES stops. It bounds what a mode not yet met can hide.
        loosest_target: The most to which a loose `tol` raises that, well within `residual`.
        residual: The largest true residual of an answer that has stopped moving.
        inconsistency: The share of a right side outside the range that passes for rounding.
        distance: How near x must be to the solution, if Newton's method cannot reach it.
        krylov_steps: The least in a `Budget`, since a warm start hides how hard a problem is.
        knows_rank: Whether a matrix that is singular to working precision is taken to be singular.
    """

    error: float
    target: float
    loosest_target: float
    residual: float
    inconsistency: float
    distance: float
    krylov_steps: int
    knows_rank: bool


DOUBLE = Tolerances(
    error=1e-4,
    target=1e-10,
    loosest_target=1e-8,
    residual=1e-6,
    inconsistency=1e-9,
    distance=1e-5,
    krylov_steps=4_000,
    knows_rank=True,
)
SINGLE = Tolerances(
    error=4e-3,
    target=2e-7,
    loosest_target=1e-5,
    residual=1e-3,
    inconsistency=1e-5,
    distance=5e-5,
    krylov_steps=1_000,
    knows_rank=False,
)


def tolerances(like: PyTree) -> Tolerances:
    return DOUBLE if tree.real_dtype(like) == np.float64 else SINGLE


class Budget(NamedTuple):
    """What a solve says about the work that its derivative deserves.

    Attributes:
        krylov_steps: About the steps that the solve took. That many meet its slowest mode, so
            before then an answer that stands still proves nothing.
        tol_ratio: How many times looser than the default its `tol` was, and at least 1.
        target: The relative residual at which MINRES stops.
        truncated: Whether it was cut short, so that the derivative is only an estimate.
        try_banded: Whether it was slow enough for a banded factorisation to pay.
    """

    krylov_steps: Scalar
    tol_ratio: Scalar
    target: Scalar
    truncated: Scalar = np.False_
    try_banded: Scalar = np.False_

    @classmethod
    def default(cls, like: PyTree) -> Budget:
        one, limits = np.ones((), tree.real_dtype(like)), tolerances(like)
        return cls(np.int32(limits.krylov_steps), tol_ratio=one, target=one * limits.target)

    @classmethod
    def after(cls, solution: Solution, tol: Array, is_limited: bool) -> Budget:
        """`is_limited` says that `max_iter` was below its default."""
        steps, limits = solution.iterations, tolerances(tol)
        tol_ratio = jnp.maximum(tol / tolerance(None, tol.dtype), 1)
        return cls(
            krylov_steps=jnp.clip(steps, limits.krylov_steps, MAX_KRYLOV_STEPS),
            tol_ratio=tol_ratio,
            target=jnp.minimum(limits.target * tol_ratio, limits.loosest_target),
            truncated=(solution.status == int(Status.MAX_ITER)) & is_limited,
            try_banded=steps >= SLOW_SOLVE,
        )
