"""`adlpmm`: the published step in `method`, and its accelerations beside it."""

from __future__ import annotations

from typing import Any

from fomjax._base import tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._engine import options
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.linear import Linear
from fomjax._oracles.scaled_quadratic import is_dense_quadratic
from fomjax._solvers.adlpmm.equilibration import Equilibrated
from fomjax._solvers.adlpmm.method import Adlpmm


@spell_checked
def adlpmm(
    f: Any,
    g: Any,
    A: Any,
    x0: PyTree,
    *,
    rho: Scalar | None = None,
    restart: bool = True,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(Ax) by the linearised ADMM, which needs only the proxes of f and g.

    With L ≥ ‖A‖², and from z = Ax₀ and y = 0, it iterates

        x⁺ = prox_{f/(ρL)}(x − A*(Ax − z + y/ρ)/L),
        z⁺ = prox_{g/ρ}(Ax⁺ + y/ρ),
        y⁺ = y + ρ(Ax⁺ − z⁺),

    and the error falls as O(1/k). With restarts it falls linearly on polyhedral problems.
    `Solution.dual` is y, and `Solution.infeasibility` the distance from Ax to the domain of g.

    Args:
        f: A closed convex `Function` with a prox, a set, or None for zero.
        g: The same, on the range of A.
        A: A matrix, a `LinearMap`, a linear callable, or None for the identity. Its norm is
            estimated unless a `LinearMap` gives it.
        x0: The start: an array or a pytree of arrays.
        rho: A fixed penalty ρ. By default it starts at the problem's scale and is adapted.
        restart: Accelerate by reflected Halpern averaging with restarts. False, with a fixed
            `rho`, is the recurrence above.
        max_iter, tol, history, progress, callback, state, diff, lanes: As in `fista`.

    Example:
        The linear program min x₁ + 2x₂ subject to x₁ + x₂ = 1 and x ≥ 0:

        >>> f = sets.nonnegative().tilt([1, 2])
        >>> solution = fom.adlpmm(f, sets.point([1]), [[1, 1]], jnp.zeros(2))
        >>> print(solution.x.round(6), solution.dual.round(6))
        [1. 0.] [-1.]
    """

    def build(x: Vector) -> Adlpmm:
        linear = Linear(A, "A", x)
        terms = Scalable(f, "f", x), Scalable(g, "g", linear.forward.zeros())
        penalty = None if rho is None else options.positive(rho, "rho", tree.real_dtype(x))
        free = rho is None and linear.norm is None  # the user's numbers refer to the user's units
        model = Equilibrated(*terms, linear, free)
        if free and is_dense_quadratic(f, x):
            model = model.with_scaled_quadratic(f, x)
        return Adlpmm(model, penalty, restart)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
