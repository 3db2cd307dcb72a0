"""`fdpg`: the published step in `method`, and its accelerations beside it."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._components.line_search import Backtracking, step_rule
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._solvers.fdpg.inner_descent import conjugate_term
from fomjax._solvers.fdpg.method import Fdpg


def _dual_start(y0: PyTree, like: Vector) -> Vector:
    if y0 is None:
        return like
    y0 = checks.as_tree(y0, "y0")
    checks.require_finite(y0, "y0")
    if not shapes.are_same(y0, like.tree):
        raise ValueError(
            f"y0 must have the shape {shapes.of(like.tree)} of Ax, got {shapes.of(y0)}"
        )
    return jax.tree.map(jnp.add, like, tree.cast_like(Vector(y0), like))


def build(
    f: Any,
    g: Any,
    A: Any,
    x: Vector,
    step: Scalar | Backtracking | None = None,
    restart: bool = True,
    y0: PyTree = None,
) -> Fdpg:
    linear = Linear(A, "A", x)
    image, rule = linear.forward.zeros(), step_rule(step, tree.real_dtype(x))
    f_term, g_term = conjugate_term(f, "f", x), Proximable(g, "g", image)
    return Fdpg(f_term, g_term, linear, _dual_start(y0, image), rule, restart)


@spell_checked
def fdpg(
    f: Any,
    g: Any,
    A: Any,
    x0: PyTree,
    *,
    step: Scalar | Backtracking | None = None,
    restart: bool = True,
    y0: PyTree = None,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(Ax), for a strongly convex f, by FISTA on the dual problem.

    This is the fast dual proximal gradient method (Beck and Teboulle, 2014). With a step s and
    FISTA's extrapolation w of the dual iterates, it iterates

        u = ∇f*(−A*w),   v = prox_{g/s}(Au + w/s),   y⁺ = w + s(Au − v),   x⁺ = ∇f*(−A*y⁺).

    The dual objective's error and ‖x − x*‖² fall as O(1/k²). If g is a set, Ax reaches it only in
    the limit: see `Solution.infeasibility`.

    Args:
        f: A strongly convex function. ∇f* is its `grad_conj`. Without one, ∇f* comes from its
            prox or, if it has none and is smooth, from a warm-started inner solve. A sum of one
            parabola for each entry needs neither.
        g: A closed convex `Function` with a prox, a set, or None.
        A: A linear map: a matrix, a `LinearMap`, a callable, or None for the identity.
        x0: A point of the shape of x. Only an inner solve starts from it.
        step: A fixed dual step, at most σ/‖A‖² if f is σ-strongly convex, or a `Backtracking`,
            which is the default.
        restart: Drop the momentum whenever it points the wrong way.
        y0: The dual start, shaped as Ax and with the sign of `Solution.dual`. By default 0.
        max_iter, tol, history, progress, callback, state, diff, lanes: As in `fista`.

    Example:
        >>> f = functions.squared_distance([0.0, 1.0, 5.0])
        >>> solution = fom.fdpg(f, functions.l1(), jnp.diff, jnp.zeros(3))
        >>> print(solution.x.round(6), solution.dual.round(6))
        [1. 1. 4.] [1. 1.]
    """
    builder = lambda x: build(f, g, A, x, step, restart, y0)
    return solve(
        builder, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes)
    )
