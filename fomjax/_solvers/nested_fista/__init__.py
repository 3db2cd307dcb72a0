"""`nested_fista`: the published step in `method`, and its accelerations beside it."""

from __future__ import annotations

from typing import Any

from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._components.line_search import Backtracking, step_rule
from fomjax._engine import options
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._oracles.jacobian import linearisation_oracle
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.user import finite_function
from fomjax._solvers.nested_fista.method import NestedFista
from fomjax._terms.function import as_function


@spell_checked
def nested_fista(
    phi: Any,
    f: Any,
    g: Any,
    A: Any,
    x0: PyTree,
    *,
    step: Scalar | Backtracking | None = None,
    restart: bool = True,
    inner_max_iter: int = 50,
    inner_tol: Scalar = 1e-3,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise φ(f(x)) + g(Ax) by nested FISTA (Beck and Guttman-Beck, 2019).

    From FISTA's extrapolated point y, with the Jacobian J of f there and a step τ = 1/M, it takes

        z = argmin φ(f(y) + J(z − y)) + g(Az) + ‖z − y‖²/(2τ)

    by a warm-started `fdpg`, and keeps the better of z and the last iterate. With exact inner
    solves the objective's error falls as O(1/k²). `Solution.dual` is the pair of a subgradient of
    φ at f(x) and one of g at Ax.

    Args:
        phi: A finite convex `Function` with a prox, non-decreasing in each entry of f that is not
            affine. Otherwise the problem is not convex, and a converged point is a stationary one.
        f: A function that returns an array, each entry smooth and convex. Its Jacobian is never
            formed, unless it is supplied as `grad`, of shape `f(x).shape + x.shape`.
        g: A closed convex `Function` with a prox, a set, or None.
        A: A linear map, or None for the identity. With None, every iterate is in the domain of g.
        x0: The start: an array or a pytree of arrays.
        step: A fixed τ, or a `Backtracking`, which is the default.
        restart: Drop the momentum whenever it points uphill or z is worse.
        inner_max_iter: The most steps of each inner solve. It is fixed at compile time.
        inner_tol: The residual of each inner solve, relative to the length of z − y.
        max_iter, tol, history, progress, callback, state, diff, lanes: As in `fista`.

    Example:
        The smallest ball around three points:

        >>> points = jnp.array([[0.0, 0.0], [4.0, 2.0], [1.0, 1.0]])
        >>> squares = lambda x: jnp.sum((x[None] - points) ** 2, axis=1)
        >>> solution = fom.nested_fista(functions.max(), squares, None, None, jnp.zeros(2))
        >>> print(solution.x.round(5), solution.value.round(5))
        [2. 1.] 5.0
    """

    def build(x: Vector) -> NestedFista:
        dtype, linear = tree.real_dtype(x), Linear(A, "A", x)
        linearise = linearisation_oracle(f, "f", x)
        return NestedFista(
            Proximable(
                finite_function(phi, "phi", everywhere=True), "phi", linearise.zeros().value
            ),
            linearise,
            Proximable(g, "g", linear.forward.zeros()),
            linear,
            step_rule(step, dtype),
            g_role="none" if g is None else "prox" if A is None else "block",
            supplied=as_function(f, "f")._has("grad"),
            restart=checks.as_flag(restart, "restart"),
            inner_max_iter=checks.as_count(inner_max_iter, "inner_max_iter", 1),
            inner_tol=options.non_negative(inner_tol, "inner_tol", dtype),
        )

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
