"""`fista`: the published step in `method`, and its accelerations beside it."""

from __future__ import annotations

from typing import Any

from fomjax._base import tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._components.line_search import Backtracking, step_rule
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._oracles.smooth import smooth_term, with_values
from fomjax._oracles.sparse import through_sparse
from fomjax._solvers.fista.method import Fista
from fomjax._solvers.prox_gradient import Penalty

GENTLE = 1.05
"""The step's growth for a quadratic, which does not flatten: faster only adds rejected trials."""


def build(
    f: Any,
    g: Any,
    x: Vector,
    step: Scalar | Backtracking | None = None,
    restart: bool = True,
    monotone: bool = False,
    precondition: bool = True,
) -> Fista:
    smooth, penalty = through_sparse(f, smooth_term(f, "f", x), x), Penalty(g, "g", x)
    search = Backtracking(grow=GENTLE) if step is None and smooth.is_quadratic else step
    method = Fista(smooth, penalty, step_rule(search, tree.real_dtype(x)), restart, monotone)
    if not penalty.is_convex:  # a step that momentum spoils is then taken again without it
        method = method._replace(f=with_values(smooth), restart=True, monotone=True)
    is_greedy = method.rule.is_free and method.restart and not method.monotone
    method = method._replace(greedy=is_greedy)
    return method.preconditioned(precondition, x)


@spell_checked
def fista(
    f: Any,
    g: Any,
    x0: PyTree,
    *,
    step: Scalar | Backtracking | None = None,
    restart: bool = True,
    monotone: bool = False,
    precondition: bool = True,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(x) by FISTA (Beck and Teboulle, 2009).

    With a step s, it iterates

        t⁺ = (1 + √(1 + 4t²))/2,   y = x + ((t − 1)/t⁺)(x − x⁻),   x⁺ = prox_{sg}(y − s∇f(y)),

    and the objective's error falls as O(1/k²). With the default search and restarts, the factor on
    x − x⁻ is 1 between restarts (greedy momentum), which saves a tenth to a quarter of the steps.
    Each entry or block of x gets its own step, so the units of the data do not matter. Where the
    minimiser is not unique, that may change which one is returned.
    On a large, wide matrix it steps in a working set of columns, while the point is sparse.
    If f or g is not convex, a converged point is a stationary one. For such a g from the catalogue,
    `monotone` and `restart` are always on.

    Args:
        f: A smooth function: a `Function`, a bare callable, or None for zero.
        g: A closed `Function` with a prox, a set, or None.
        x0: The start: an array or a pytree of arrays.
        step: A fixed step, at most 1/L, or a `Backtracking`, which is the default.
        restart: Drop the momentum whenever it points uphill.
        monotone: Keep the old point whenever the new one is worse.
        precondition: Give each entry or block of x its own step, in inverse proportion to the
            Hessian's diagonal, wherever the prox of g allows. A given step length turns it off.
        max_iter: The most steps to accept. It is fixed at compile time.
        tol: The bound on the relative optimality residual: by default 1e-8 in float64 and 1e-5
            in float32. With 0, all `max_iter` steps are taken.
        history: Record each step's value, residual and length in `Solution.history`.
        progress: Show a progress bar.
        callback: Called with (iteration, value, residual) after each step.
        state: The `state` of an earlier solution, from which to carry on in place of `x0`.
        diff: How to differentiate the solution: "implicit", "unroll" or "none".
        lanes: How many instances of a `vmap` iterate at once. None is all of them.

    Example:
        >>> f = functions.least_squares([[1, 0, 0.2], [0, 1, 0.1]], [3, 0.2])
        >>> solution = fom.fista(f, functions.l1(), jnp.zeros(3))
        >>> print(solution.x.round(6), solution.converged)
        [2. 0. 0.] True
    """
    builder = lambda x: build(f, g, x, step, restart, monotone, precondition)
    return solve(
        builder, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes)
    )
