"""`ssnal`: the recurrence in `method`, and its parts beside it."""

from __future__ import annotations

from typing import Any

from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._solvers.ssnal.method import Ssnal
from fomjax._solvers.ssnal.model import Model


def build(f: Any, g: Any, A: Any, h: Any, x: Vector) -> Ssnal:
    return Ssnal(Model(f, g, A, h, x))


@spell_checked
def ssnal(
    f: Any,
    g: Any,
    A: Any,
    h: Any,
    x0: PyTree,
    *,
    max_iter: int = Ssnal.default_max_iter,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(Ax) + h(x) by a semismooth Newton augmented Lagrangian method.

    It suits small and ill-conditioned problems. With h as one more block of g, it minimises

        φ(x) = f(x) + min_z (g(z) + (ρ/2)‖Ax + y/ρ − z‖²) + (σ/2)‖x − x̄‖²

    by Newton steps, sets y ← y + ρ(Ax − z) and x̄ ← x, and repeats. An iteration is one Newton
    step. Up to 2,000 variables it takes a Cholesky factor, and beyond that conjugate gradients,
    which form no matrix.

    `Solution.x` has been through the prox of h, and `Solution.split` through that of g, whose
    multiplier is `Solution.dual`. A problem with no solution ends `INFEASIBLE` or `UNBOUNDED` once
    a certificate has been checked. With `INFEASIBLE`, `dual` is a y with largest entry 1 and
    ⟨y, Ax − z⟩ > 0 for all x in the domain of h and z in that of g.

    Args:
        f: A smooth convex `Function` or callable, or None for zero.
        g: A closed convex `Function` with a prox, a set, or None for zero, on the range of A.
        A: A matrix, a `LinearMap`, a linear callable, or None for the identity.
        h: The same as g, on x.
        x0: The start: an array or a pytree of arrays, at which f is finite.
        max_iter, tol, history, progress, callback, state, diff, lanes: As in `fista`.

    Example:
        The point nearest to (2, 0, −1) with x₁ + x₂ + x₃ = 1 and x ≥ 0:

        >>> f = functions.squared_distance([2, 0, -1])
        >>> solution = fom.ssnal(f, sets.point([1]), [[1, 1, 1]], sets.nonnegative(), jnp.zeros(3))
        >>> print(solution.x.round(4), solution.dual.round(4))
        [1. 0. 0.] [1.]
    """
    options = Options(max_iter, history, progress, callback, diff, lanes)
    return solve(lambda x: build(f, g, A, h, x), x0, tol, state, options)
