"""`prox_subgradient`: the published step in `method`, and its accelerations beside it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jax import Array

from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.smooth import gradient_oracle
from fomjax._oracles.user import finite_function
from fomjax._solvers.prox_subgradient.method import ProxSubgradient, step_schedule


@spell_checked
def prox_subgradient(
    f: Any,
    g: Any,
    x0: PyTree,
    *,
    step: Scalar | Callable[[Array], Scalar] | None = None,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str | None = None,
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(x) by the proximal subgradient method, x ← prox_{tg}(x − t·f′(x)).

    It returns the best point that it met, whose error falls as O(1/√k). Its normal end is
    `MAX_ITER`: only a fixed point that rounding did not cause ends it as `CONVERGED`. Where f is
    a function with a prox composed with a linear map, `adlpmm` is far more accurate.

    Without `step`, it needs no tuning. With a = (k + 1)/2 at step k, it then steps from the
    extrapolated point y = x + ((a⁻ − 1)/a)(x − x⁻), with t = r²/√Σ(rᵢaᵢeᵢ)². Here r is the
    greatest distance travelled, and e is the length of f′(y), less what g cancels of it. This
    joins the weighted distance-over-gradients rule (DoWG) to Nesterov's momentum. If the prox of g
    acts on each entry alone, each entry also gets its own unit, as in AdaGrad.

    Args:
        f: A convex Lipschitz function: a `Function`, whose `grad` is a subgradient, a bare
            callable, or None for zero.
        g: A closed convex `Function` with a prox, a set, or None.
        x0: The start: an array or a pytree of arrays.
        step: A number α for the paper's steps α/√(k + 1) with k = 1, 2, …, or an optax schedule,
            which is called with 0, 1, …. Both run without momentum.
        diff: By default, differentiating the solution raises. "unroll" is right only for a
            smooth f, and "none" stops the gradient.
        max_iter, tol, history, progress, callback, state, lanes: As in `fista`. The history
            holds the values of the iterates, not the best so far.

    Example:
        >>> f = lambda x: jnp.sum(jnp.abs(x - jnp.array([1.0, 2.0, 7.0])))
        >>> print(fom.prox_subgradient(f, sets.nonnegative(), 0.0).x.round(3))
        2.0
    """

    def build(x: Vector) -> ProxSubgradient:
        both = gradient_oracle(finite_function(f, "f"), "f", x)
        schedule = None if step is None else step_schedule(step, x)
        return ProxSubgradient(both, Scalable(g, "g", x), schedule)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
