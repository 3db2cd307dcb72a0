"""`comd`: the published step in `method`, and its accelerations beside it."""

from __future__ import annotations

from typing import Any

from fomjax._base import checks
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution
from fomjax._engine.solve import solve
from fomjax._oracles.constraints import Constraints
from fomjax._oracles.mirror_maps import mirror_map
from fomjax._oracles.smooth import gradient_oracle
from fomjax._oracles.user import finite_function
from fomjax._solvers.comd.method import Comd


@spell_checked
def comd(
    f: Any,
    domain: Any,
    x0: PyTree,
    *,
    constraints: Any = None,
    feas_tol: Scalar | None = None,
    accelerate: bool = True,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str | None = None,
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) over a domain, with constraints(x) ≤ 0, by co-mirror descent.

    With the domain's Bregman distance B, it iterates x ← argmin_u ⟨t·d, u⟩ + B(u, x), where d is
    a subgradient of f if x is feasible, and else of the most violated constraint (Beck, Ben-Tal,
    Guttman-Beck and Tetruashvili, 2010).

    It returns the best feasible point, whose error falls as O(1/√k), or else the least infeasible
    one with the status `INFEASIBLE`. Its normal end is `MAX_ITER`. The residual is a proven bound
    on the relative error of the value, from the tangents met so far.

    Args:
        f: A convex Lipschitz function: a `Function`, whose `grad` is a subgradient, a bare
            callable, or None for zero.
        domain: `sets.simplex` (with entropy as the mirror map), `sets.spectahedron` (matrix
            entropy), or a bounded `sets.euclidean_ball` or `sets.box` (½‖x‖²).
        x0: The start, which is projected onto the domain.
        constraints: A function that returns an array of convex functions' values: a bare
            callable, or a `Function` whose `grad` is the Jacobian, rows first.
        feas_tol: How far a constraint may exceed 0. By default it is 1e-8 (1e-6 in float32) times
            that constraint's size at the start.
        accelerate: Use Nesterov's accelerated dual averaging, with steps that adapt to the
            problem. False is the paper's rule, t = √(Θ/k)/‖d‖ for a domain of size Θ.
        diff: By default, differentiating the solution raises. "unroll" is right only for a
            smooth f with no constraint that binds, and "none" stops the gradient.
        max_iter, tol, history, progress, callback, state, lanes: As in `fista`. The history
            holds the values of the iterates, feasible or not.

    Example:
        >>> cost, cap = lambda x: x[0] + 2 * x[1], lambda x: x[0] - 0.25
        >>> print(fom.comd(cost, sets.simplex(), jnp.ones(2), constraints=cap).x.round(3))
        [0.25 0.75]
    """
    accelerate = checks.as_flag(accelerate, "accelerate")

    def build(x: Vector) -> Comd:
        both = gradient_oracle(finite_function(f, "f"), "f", x)
        limits = None if constraints is None else Constraints(constraints, feas_tol, x)
        return Comd(both, mirror_map(domain, x), limits, accelerate)

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
