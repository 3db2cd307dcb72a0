"""What a solver must tell the engine."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from fomjax._base.node import Node
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._engine.accuracy import Certificate
from fomjax._engine.options import Options

RUNNING = -1
"""The status of a solve that has not ended."""


class Report(NamedTuple):
    """How one trial step went. Fields that nobody reads cost nothing.

    Attributes:
        value: The objective at the new point, for the history and callbacks.
        residual: The relative optimality residual. NaN ends the solve as `NON_FINITE`, and
            infinity means that nothing is known yet.
        rounding_error: The least residual that rounding allows here. A solve stalls only near it.
        step: The step length, for the history.
        accepted: False for a trial that is not an iteration. Such a trial may change only what
            has no derivative, such as a step length. The fields above are then ignored.
        status: A `Status` to end with, or `RUNNING`.
        taken: How many iterations the trial stands for. More than 1 would leave gaps in a history.
    """

    value: Scalar
    residual: Scalar
    rounding_error: Scalar
    step: Scalar
    accepted: Scalar = True
    status: Scalar = RUNNING
    taken: Scalar = 1


class Result(NamedTuple):
    """A method's answer.

    Attributes:
        warm_state: What a later solve needs to carry on, in a type of the method's own. It holds
            no cached oracle values, and its structure does not depend on the options.
        status: A `Status` that overrides the loop's, or `RUNNING`.
    """

    x: Vector
    value: Scalar
    warm_state: Any
    dual: Vector | None = None
    infeasibility: Scalar = 0.0
    status: Scalar = RUNNING


class Snapshot(NamedTuple):
    """The current iterate, for a front end that keeps its own records.

    Attributes:
        excess: How far its constraints are above what is allowed, or 0.
        figures: Further numbers that the method documents, by name.
    """

    x: Vector
    value: Scalar
    dual: Any = None
    excess: Scalar = 0.0
    figures: dict[str, Scalar] | None = None


class Splitting(NamedTuple):
    """An optimality condition: the solutions u = (x, dual) have u = backward(u − steps·forward(u)).

    Attributes:
        forward: (x, dual) ↦ (∇ₓL, −∇_dual L), for the smooth part L of the Lagrangian.
        backward: The proxes of the other parts, in x and in the dual, with these steps.
        steps: Those of x and of the dual, each a scalar or one for each block or entry. They should
            be about those of a stable iteration, and depend only on the warm state.
        is_small_qp: Whether the proxes are piecewise linear, and the Jacobian of `forward` small
            enough to be factored.
        is_exact: Whether the answer is known to lie on the right piece of each prox.
    """

    forward: Callable[[Vector, Any], tuple[Vector, Any]]
    backward: Callable[[Vector, Any], tuple[Vector, Any]]
    steps: tuple[PyTree, PyTree]
    is_small_qp: bool = False
    is_exact: Scalar = False


class PrecomputedVariant(Node):
    """An equivalent method whose steps are cheaper after a costly set-up.

    Attributes:
        setup: The leaf of `method` that is costly to compute.
        break_even: How many instances must share that leaf for it to pay.
    """

    _static: ClassVar = ("break_even",)

    def __init__(self, method: Method, setup: Array, break_even: float) -> None:
        self.method, self.setup, self.break_even = method, setup, break_even


class Method(Node):
    """An algorithm together with its problem.

    It is a pytree whose leaves are all of the problem's data: hold functions as `Oracle`s, and
    list the options that are fixed at compile time in `_static`. Its methods are pure, and never
    differentiate an oracle: capture the derivative as an oracle of its own.
    """

    name: ClassVar[str]
    ends_at_max_iter: ClassVar[bool] = False
    """Whether `MAX_ITER` is the normal end, which needs no warning."""

    default_max_iter: ClassVar[int] = 10_000
    """A solve that reaches a lower `max_iter` was cut short on purpose."""

    may_reject: ClassVar[bool] = True
    """False promises that every trial is accepted, which makes unrolling cheaper."""

    runs_in_turn: ClassVar[bool] = False
    """Whether a CPU should take a batch's instances one at a time, as each works on a matrix."""

    def init(self, x0: Vector, warm_state: Any) -> PyTree:
        """The loop's state: at `x0` if `warm_state` is None, and else where that left off."""
        raise NotImplementedError

    def step(self, state: Any) -> tuple[Any, Report]:
        """One trial step."""
        raise NotImplementedError

    def result(self, state: Any) -> Result:
        raise NotImplementedError

    def split(self, x: Vector, dual: Any, warm_state: Any) -> Vector | None:
        """The z ≈ Ax that the prox of g gives at this point and dual, if the model has a map."""
        return None

    def snapshot(self, state: Any) -> Snapshot:
        result = self.result(state)
        return Snapshot(result.x, result.value, result.dual)

    @property
    def has_certificate(self) -> bool:
        """Without one, the status rests on the residual alone."""
        return type(self).certificate is not Method.certificate

    def certificate(self, state: Any) -> Certificate:
        """How near the answer is to optimal. It is asked for only when the solve would end."""
        raise NotImplementedError

    def precomputed_variant(self) -> PrecomputedVariant | None:
        return None

    def single_instance_variant(self, tol: Array, options: Options) -> Method | None:
        """A faster way to the same solution that branches, and so does not suit a pool."""
        return None

    def adopt(self, warm_state: Any, x: Vector, dual: Any) -> Any:
        """The warm state, moved to the answer of a finisher. Only `handover` asks for it."""
        raise NotImplementedError

    def for_unrolling(self) -> Self:
        """This method, with a `step` that can be differentiated in reverse."""
        return self

    # A method with implicit derivatives states its optimality condition.

    @property
    def has_splitting(self) -> bool:
        return type(self).splitting is not Method.splitting

    def splitting(self, warm_state: Any) -> Splitting:
        """In the units of `Result.x` and `Result.dual`. Without a dual, its parts are None."""
        raise NotImplementedError

    def lagrangian(self, fixed: Self, x: Vector, dual: Any, warm_state: Any) -> Scalar:
        """A function of this method's data that has the derivative of the optimal value.

        That is the Lagrangian at the solution, with each non-smooth term replaced by its Moreau
        envelope. `fixed` is a copy of the method that does not move with the data.
        """
        raise NotImplementedError
