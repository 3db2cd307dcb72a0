"""The proximal point method for ½xᵀPx + qᵀx + φ(Kx), each step solved exactly on an active set.

With a small diagonal Σ, H = (P + Σ)⁻¹ and r = Px + q + Kᵀy, a step is

    y⁺ ∈ ∂φ(z)  at  z = K(x − Hr) − KHKᵀ(y⁺ − y),     x⁺ = x − H(r + Kᵀ(y⁺ − y)),

where `pivoting` finds y⁺ (Arnström, Bemporad and Axehill, 2022). Σ lets P be singular. Each step
starts from the true residuals, so it is one of iterative refinement too. Most often the first finds
the active set, and the second confirms it and restores the digits.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import SUM_ROUNDING, first_usable, ratio
from fomjax._base.tree import Scalar, Vector, over, times
from fomjax._components.scaling import DiagonalScaling, splitting_in
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import RUNNING, Method, PrecomputedVariant, Report, Result, Splitting
from fomjax._engine.options import Options, tolerance
from fomjax._engine.solution import Status
from fomjax._oracles.proximable import negligible_step
from fomjax._solvers.active_set import pivoting
from fomjax._solvers.active_set.matrices import (
    Matrices,
    factor,
    factor_on_cpu,
    for_linear_cost,
    power_of_two,
)
from fomjax._solvers.active_set.point import Point, certificate, or_origin
from fomjax._solvers.active_set.program import Program
from fomjax._solvers.active_set.rows import Limits
from fomjax._solvers.ssnal.model import Scaled

MOVES_PER_ROW, SPARE_MOVES = 4, 20
"""Those of a whole solve. Random linear programs took up to 2 for each row, and others under 1."""
MAX_STUCK = 3
"""The steps that may meet a row that cannot hold. In the first, rounding may be the cause."""


class State(NamedTuple):
    """The loop's state.

    Attributes:
        matrices: None if the method's own serve.
        moved: The last change of x, relative to x.
        is_exact: Whether the residual is small, and the changes shrink so fast that x's error is.
    """

    point: Point
    tableau: pivoting.Tableau
    q: Array
    limits: Limits
    matrices: Matrices | None
    moves_left: Scalar
    times_stuck: Scalar = 0
    moved: Scalar = 0.0
    is_exact: Scalar = False


class ActiveSetState(NamedTuple):
    """x and the multipliers of the rows, in the user's units, and what derivatives need.

    Attributes:
        balance: The ρ at which neither x nor y is lost in the rounding of the other.
    """

    x: Array
    y: Array
    scaling: DiagonalScaling
    curvature: Array
    is_exact: Scalar
    balance: Scalar = 1.0


class ActiveSet(Method):
    name: ClassVar = "active_set"
    may_reject: ClassVar = False
    runs_in_turn: ClassVar = True
    _static: ClassVar = ("branches",)

    def __init__(self, program: Program, matrices: Matrices | None = None) -> None:
        self.program, self.matrices, self.branches = program, matrices, False

    def step(self, state: State) -> tuple[State, Report]:
        matrices, limits, old = self._matrices(state), state.limits, state.point
        W, C = matrices.W, matrices.C  # H = WᵀW, and C = KWᵀ

        w = W @ old.r
        z, sizes = old.z - C @ w, old.row_sizes(matrices) + tree.fast_norm(w)
        found = pivoting.solve(
            limits, state.tableau, old.y, z, sizes, state.moves_left, self.branches
        )
        x = or_origin(matrices, state.q, old.x - (w + found.change @ C) @ W)
        x = self._through_prox(x, found.y / matrices.rows, tree.largest(w @ W))
        point = Point.at(matrices, state.q, x, found.y)

        # Refinement leaves about the square of its change, which also shows a point held back by Σ.
        moved = jnp.minimum(ratio(*(tree.largest(v / matrices.columns) for v in (x - old.x, x))), 1)
        residual = jnp.maximum(point.backward_error(matrices, limits), moved**2) + tree.epsilon(x)
        error = jnp.maximum(residual, moved * jnp.minimum(ratio(moved, state.moved), 1))
        new = state._replace(
            point=point,
            tableau=found.tableau,
            moves_left=found.moves_left,
            times_stuck=state.times_stuck + found.is_stuck,
            moved=moved,
            is_exact=error <= tolerance(None, x.dtype),
        )
        status = jnp.where(new.times_stuck < MAX_STUCK, RUNNING, jnp.int32(Status.MAX_ITER))
        rounding_error = SUM_ROUNDING * tree.epsilon(x)
        return new, Report(self._value(new), residual, rounding_error, step=1.0, status=status)

    def _through_prox(self, x: Array, y: Array, free_step: Array) -> Array:
        """x with exact zeros and bounds. The step outweighs its rounding, and adds little to it."""
        point, eps = self.program.point(x), tree.epsilon(x)
        slope = self.program.multipliers(y)[1]
        length = eps**0.25 * tree.largest(x) + eps**0.5 * free_step
        t = first_usable(length / tree.largest(slope), negligible_step(point))
        return self.program.flat(self.program.model.h.prox(point + t * slope, t))

    def init(self, x0: Vector, warm_state: ActiveSetState | None) -> State:
        program, prepare = self.program, factor_on_cpu if self.branches else factor
        own = None if self.matrices else prepare(program)
        matrices: Any = own or self.matrices
        limits, q = program.limits(), program.smooth(program.origin())[1]
        if program.is_linear:
            matrices = own = for_linear_cost(matrices, q, limits)
        limits, none = limits.over(matrices.rows), jnp.zeros_like(matrices.rows)
        at = lambda x, y: Point.at(matrices, q, x, jnp.clip(y, *limits.all_multipliers()))
        point = at(program.flat(x0), none)
        if warm_state is not None:
            warm = at(warm_state.x, warm_state.y * matrices.rows)
            imbalance = lambda point: tree.fast_norm(matrices.W @ point.r)
            point = tree.where(imbalance(warm) <= imbalance(point), warm, point)
        moves = MOVES_PER_ROW * len(none) + SPARE_MOVES
        return State(point, pivoting.Tableau(matrices.M, none), q, limits, own, moves)

    def precomputed_variant(self) -> PrecomputedVariant:
        matrices = factor(self.program)
        return PrecomputedVariant(ActiveSet(self.program, matrices), matrices.M, break_even=2)

    def single_instance_variant(self, tol: Array, options: Options) -> Self:
        return self._replace(branches=True)

    def _matrices(self, state: State) -> Any:
        return state.matrices or self.matrices

    def _value(self, state: State) -> Array:
        return self.program.smooth(state.point.x)[0] + state.limits.penalty(state.point.z)

    def certificate(self, state: State) -> Certificate:
        return certificate(self.program, self._matrices(state), state.limits, state.point)

    def result(self, state: State) -> Result:
        program, matrices = self.program, self._matrices(state)
        x, y = program.point(state.point.x), state.point.y / matrices.rows
        dual = program.multipliers(y)[0]
        warm = ActiveSetState(
            state.point.x, y, matrices.scaling, matrices.curvature, state.is_exact
        )
        return Result(x, self._value(state), self._balanced(warm, dual), dual, program.distance(x))

    def adopt(self, warm_state: ActiveSetState, x: Vector, dual: Vector) -> ActiveSetState:
        y = jnp.zeros_like(warm_state.y)
        return self._balanced(
            warm_state._replace(x=self.program.flat(x), y=y, is_exact=False), dual
        )

    def _balanced(self, warm: ActiveSetState, dual: Vector) -> ActiveSetState:
        scales = self.program.flat(warm.scaling.x)
        slopes = self.program.smooth(warm.x)[1] * scales, times(dual, warm.scaling.z)
        balance = warm.curvature + tree.fast_norm(slopes) / tree.fast_norm(warm.x / scales)
        return warm._replace(balance=power_of_two(first_usable(balance, warm.curvature, 1)))

    def split(self, x: Vector, dual: Vector, warm_state: ActiveSetState) -> Vector:
        scaling, rho = lax.stop_gradient((warm_state.scaling, warm_state.balance))
        terms = Scaled(self.program.model, scaling).terms
        return times(terms.split(over(x, scaling.x), times(dual, scaling.z), rho), scaling.z)

    def splitting(self, warm_state: ActiveSetState) -> Splitting:
        scaling, rho = warm_state.scaling, warm_state.balance
        terms = Scaled(self.program.model, scaling).terms
        found = splitting_in(terms.splitting(1 / rho, rho), scaling)
        return found._replace(is_small_qp=True, is_exact=warm_state.is_exact)

    def lagrangian(
        self, fixed: Self, x: Vector, dual: Vector, warm_state: ActiveSetState
    ) -> Scalar:
        scaling, rho = warm_state.scaling, warm_state.balance
        moving, still = (Scaled(method.program.model, scaling).terms for method in (self, fixed))
        return moving.lagrangian(still, over(x, scaling.x), times(dual, scaling.z), 1 / rho, rho)
