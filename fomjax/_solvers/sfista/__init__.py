"""`sfista`: the published step in `method`, and its accelerations beside it."""

from __future__ import annotations

from typing import Any

from fomjax._base import tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._components.line_search import Backtracking, step_rule
from fomjax._engine import options
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import smooth_term
from fomjax._oracles.user import finite_function
from fomjax._solvers.fista.method import Fista
from fomjax._solvers.sfista.method import Sfista


@spell_checked
def sfista(
    f: Any,
    g: Any,
    A: Any,
    h: Any,
    x0: PyTree,
    *,
    mu: Scalar | None = None,
    step: Scalar | Backtracking | None = None,
    restart: bool = True,
    monotone: bool = False,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(Ax) + h(x) by FISTA on a smoothed g (Beck and Teboulle, 2012).

    It replaces g by its Moreau envelope

        M(z) = min_u g(u) + ‖u − z‖²/(2μ),   with   ∇M(z) = (z − prox_{μg}(z))/μ,

    and with the best μ the error falls as O(1/k). `Solution.value` is the true objective, and
    `Solution.dual` is ∇M at the answer.

    Args:
        f: A smooth function: a `Function`, a bare callable, or None for zero.
        g: A finite convex `Function` with a prox. For a set, use `adlpmm`.
        A: A matrix, a `LinearMap`, a linear callable, or None for the identity.
        h: A closed convex `Function` with a prox, a set, or None.
        x0: The start: an array or a pytree of arrays.
        mu: A fixed μ. The answer, its residual and its derivatives are then those of the smoothed
            problem. By default μ is lowered in stages, each centred on the last one's dual, until
            the problem itself is solved to `tol`.
        step: A fixed step, or a `Backtracking`, which is the default. With ∇f Lipschitz with
            constant L, a fixed step is at most 1/(L + ‖A‖²/μ), or 3/(4L) if `mu` is not given.
        restart, monotone, max_iter, tol, history, progress, callback, state, diff, lanes: As in
            `fista`.

    Example:
        >>> f = functions.squared_distance([0, 0.5, 4])
        >>> solution = fom.sfista(f, functions.l1(), jnp.diff, sets.box(0, 2), jnp.zeros(3))
        >>> print(solution.x.round(5), solution.converged)
        [0.75 0.75 2.  ] True
    """

    def build(x: Vector) -> Sfista:
        linear, dtype = Linear(A, "A", x), tree.real_dtype(x)
        terms = smooth_term(f, "f", x), Scalable(h, "h", x)
        fista = Fista(*terms, step_rule(step, dtype), restart, monotone)
        rough = Proximable(finite_function(g, "g", everywhere=True), "g", linear.forward.zeros())
        smoothing = None if mu is None else options.positive(mu, "mu", dtype)
        return Sfista(fista, rough, linear, smoothing)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
