"""What a solver returns, and what it says when it did not converge."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import enum
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fomjax._base.tree import PyTree
from fomjax._engine.accuracy import GOOD


class Status(enum.IntEnum):
    """Why a solve ended. `Solution.status` holds the code as an int32.

    Attributes:
        CONVERGED: The relative optimality residual is within `tol`, and a bound on the error of the
            objective and the constraints confirms it.
        MAX_ITER: `max_iter` steps were taken.
        STALLED: The answer is good, but rounding errors keep the residual above `tol`.
        LINE_SEARCH_FAILED: No step length agreed with the function's values.
        NON_FINITE: NaN or infinity arose, or a traced argument was out of range.
        INFEASIBLE: No point satisfies the constraints, and `dual` holds the certificate. From
            `comd` it means only that no such point was met.
        UNBOUNDED: The objective falls without bound along a ray from a feasible point.
    """

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    LINE_SEARCH_FAILED = 3
    NON_FINITE = 4
    INFEASIBLE = 5
    UNBOUNDED = 6

    @classmethod
    def _missing_(cls, value: object) -> Status | None:
        """`Status(solution.status)`. Not every Python looks up a value that has no hash."""
        return next((status for status in cls if status == value), None)


class History(NamedTuple):
    """One entry for each accepted step, padded with NaN to the shape `(max_iter,)`.

    Attributes:
        value: The objective after the step.
        residual: The relative optimality residual after the step.
        step: The length of the step, such as 1/L.
    """

    value: Array
    residual: Array
    step: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The outcome of a solve. It is a pytree, so under `vmap` each field gains a batch axis.

    Attributes:
        x: The point found, shaped as `x0`.
        value: The true objective F(x). Where g(Ax) is infinite only because Ax lies slightly
            outside a set, g is taken at the nearest feasible point.
        status: An int32 code of `Status`.
        iterations: The accepted steps of this call.
        residual: The relative optimality residual, which `tol` bounds on convergence.
        dual: The y with y ∈ ∂g(Ax), or None in models without A. For `nested_fista`, the pair of
            phi's and g's.
        infeasibility: The distance from Ax to the domain of g, or `comd`'s largest violation.
        history: A `History` if one was asked for, else None.
        state: Pass it as `state=` to carry on. It is opaque, and not a format for storage.
        split: The z ≈ Ax that came out of g's prox, so that its zeros and bounds are exact. It is
            None in models without A.
    """

    x: PyTree
    value: Array
    status: Array
    iterations: Array
    residual: Array
    dual: PyTree
    infeasibility: Array
    history: History | None
    state: Any = dataclasses.field(repr=False)
    split: PyTree = None

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == int(Status.CONVERGED)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outcome(Solution):
    """A solution as the engine holds it, with the relative error that its certificate gave."""

    error: Any = None

    def public(self) -> Solution:
        return Solution(*(getattr(self, field.name) for field in dataclasses.fields(Solution)))


class ConvergenceWarning(UserWarning):
    """A solve outside `jit` and `vmap` ended without residual ≤ tol. It says what to try."""


_ADVICE = {
    Status.MAX_ITER: "Raise max_iter, carry on with state=solution.state, or centre and scale the "
    "data. The problem may also be unbounded or infeasible, or not smooth at its solution.",
    Status.STALLED: "The answer is good, but rounding errors keep the residual above tol.",
    Status.LINE_SEARCH_FAILED: "No step agreed with the function's values. Check that the "
    "function is smooth and that a supplied gradient is right.",
    Status.NON_FINITE: "NaN or infinity arose. Check the data, that x0 is in the domain, that "
    "the problem is bounded, and that a fixed step is at most 1/L.",
    Status.INFEASIBLE: "The constraints cannot all hold. Those in conflict have non-zero entries "
    "in solution.dual.",
    Status.UNBOUNDED: "The objective falls without bound. Check its signs, or add the missing "
    "constraint.",
}
_NONE_MET = (
    "No iterate met the constraints. Check that they can hold in the domain, or raise max_iter."
)
_NEARER = "To come nearer, raise max_iter or carry on with state=solution.state."
_USE_FLOAT64 = (
    " This solve ran in float32. For float64, call jax.config.update('jax_enable_x64', True) at "
    "start-up and pass float64 data."
)


_CALLER = contextvars.ContextVar("caller", default=("", ""))


@contextlib.contextmanager
def called_by(name: str, alternative: str) -> Iterator[None]:
    """Let warnings name the front end that the user called, and add what it offers when slow."""
    token = _CALLER.set((name, alternative))
    try:
        yield
    finally:
        _CALLER.reset(token)


def warn_unconverged(solver: str, solution: Any, tol: float) -> None:
    """Say how an `Outcome` ended, how near it is if that is known, and what to try."""
    status, error = Status(int(solution.status)), float(solution.error)
    caller, alternative = _CALLER.get()
    name = f"{caller} (by {solver})" if caller else solver
    message = (
        f"{name} ended with {status.name} after {int(solution.iterations)} iterations "
        f"(residual {float(solution.residual):.2g}, tol {tol:.2g}). "
    )
    is_near = status <= Status.STALLED and error <= GOOD
    if is_near:
        message += f"The objective is within about {error:.0e} of the optimum, relatively. "
    advice = _NONE_MET if (solver, status) == ("comd", Status.INFEASIBLE) else _ADVICE[status]
    message += _NEARER if is_near and status is Status.MAX_ITER else advice
    if status is Status.MAX_ITER and not is_near:
        message += alternative
    if solution.residual.dtype == np.float32 and status <= Status.LINE_SEARCH_FAILED:
        message += _USE_FLOAT64
    warnings.warn(message, ConvergenceWarning, stacklevel=depth_of_caller())


def depth_of_caller() -> int:
    """The stack level of the first frame outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    depth, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        depth, frame = depth + 1, frame.f_back
    return depth
