"""prox_subgradient and comd, as the MATLAB toolbox calls them."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from fomjax import sets
from fomjax._base.tree import Vector
from fomjax._oracles.constraints import Constraints
from fomjax._oracles.mirror_maps import mirror_map
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import gradient_oracle
from fomjax._solvers.comd.method import Comd
from fomjax._solvers.prox_subgradient.method import ProxSubgradient, step_schedule
from fomjax._terms.set import Set
from fomjax.toolbox import _arguments as arguments
from fomjax.toolbox import _printing as printing
from fomjax.toolbox._arguments import COMMON, Handle
from fomjax.toolbox._gradient import FromProx
from fomjax.toolbox._watch import Outputs, Rules, Watched, run


def prox_subgradient(
    Ffun: Handle,
    Ffun_sgrad: Handle,
    Gfun: Handle,
    Gfun_prox: Handle,
    lam: float,
    startx: Any,
    par: dict[str, Any] | None = None,
) -> Outputs:
    """Minimise f(x) + lam·g(x) by x ← prox_{t·lam·g}(x − t·f′(x)), with t = alpha/√(k + 1).

    Args:
        Ffun, Ffun_sgrad: f, which is Lipschitz, and a subgradient of it.
        Gfun, Gfun_prox: g, and (x, a) ↦ prox_{ag}(x).
        lam: The weight of g.
        startx: The start.
        par: Any of max_iter, eco_flag, print_flag, alpha and eps.

    Returns:
        The best point, its value, and a dict of iterNum and funValVec (from before each step).
    """
    defaults = COMMON | {"alpha": 1, "eps": 1e-5}
    fields = arguments.read_par("prox_subgradient", par, defaults, Ffun, Gfun)
    f = arguments.differentiable(Ffun, Ffun_sgrad, "Ffun_sgrad")
    g = arguments.proximable(Gfun, Gfun_prox, "Gfun")
    penalty, rules = arguments.non_negative(lam, "lam") * g, Rules(not fields.eco_flag, lags=True)

    def build(x: Vector) -> Watched:
        terms = gradient_oracle(f, "Ffun", x), Proximable(penalty, "Gfun", x)
        method = ProxSubgradient(*terms, step_schedule(fields.alpha, x))
        return FromProx(method, rules, fields, Proximable(g, "Gfun", x))

    done = run("prox_subgradient", build, arguments.start(startx), fields)
    out, fmin = done.answer(done.chosen, fields)
    printing.heading("prox_subgradient", fields)
    printing.table(done, fields, {"fun. val.": done.records["value"]}, all_rows=False)
    printing.ending(fields, fmin)
    return out, fmin, {"iterNum": done.iterations, "funValVec": done.records["value"]}


_SET_FIELDS: dict[str, dict[str, Any]] = {
    "simplex": {"simplexR": 1, "isequal": True, "lowb": 0, "upb": np.inf},
    "spectahedron": {"specR": 1, "isequal": True, "upb": np.inf},
    "ball": {"ballR": 1, "ballCenter": 0},
    "box": {"lowb": 0, "upb": 1},
}


def _domain(name: str, par: SimpleNamespace) -> Set:
    if name == "simplex":
        return sets.simplex(par.simplexR, equality=par.isequal, lower=par.lowb, upper=par.upb)
    if name == "spectahedron":
        return sets.spectahedron(par.specR, equality=par.isequal, upper=par.upb)
    if name == "ball":
        return sets.euclidean_ball(par.ballR, center=par.ballCenter)
    return sets.box(par.lowb, par.upb)


def comd(
    Ffun: Handle,
    Ffun_sgrad: Handle,
    Gfun: Handle,
    Gfun_sgrad: Handle,
    set: str,
    startx: Any,
    par: dict[str, Any] | None = None,
) -> Outputs:
    """Minimise f(x) over a set, subject to gᵢ(x) ≤ 0, by co-mirror descent with the paper's steps.

    Args:
        Ffun, Ffun_sgrad: f, which is Lipschitz, and a subgradient of it.
        Gfun, Gfun_sgrad: The vector of the gᵢ, and their subgradients side by side. Both are None
            if there are no constraints.
        set: 'simplex', 'spectahedron', 'ball' or 'box'.
        startx: The start.
        par: Any of max_iter, eco_flag, print_flag, stuck_iter and feas_eps, and the set's fields:
            simplexR, isequal, lowb and upb; specR, isequal and upb; ballR and ballCenter; or lowb
            and upb.

    Returns:
        The best feasible point, its value, and a dict of iterNum, funValVec (from after each step)
        and, with constraints, consVec. If no point was feasible, it is the least infeasible one,
        and the value is ∞.
    """
    if not isinstance(set, str) or set not in _SET_FIELDS:
        raise ValueError(f"set must be one of {', '.join(map(repr, _SET_FIELDS))}, got {set!r}")
    defaults = COMMON | {"stuck_iter": 100_000, "feas_eps": 1e-5} | _SET_FIELDS[set]
    fields = arguments.read_par(f"comd on the {set}", par, defaults, Ffun)
    f, domain = arguments.differentiable(Ffun, Ffun_sgrad, "Ffun_sgrad"), _domain(set, fields)
    g = None
    if not (arguments.is_empty(Gfun) and arguments.is_empty(Gfun_sgrad)):
        g = arguments.by_columns(arguments.required(Gfun, "Gfun"), Gfun_sgrad, "Gfun_sgrad")
    stop = None if fields.eco_flag else "stuck"
    rules = Rules(best=not fields.eco_flag, start_competes=False, stop=stop)

    def build(x: Vector) -> Watched:
        constraints = None if g is None else Constraints(g, fields.feas_eps, x)
        both, mirror = gradient_oracle(f, "Ffun", x), mirror_map(domain, x)
        method = Comd(both, mirror, constraints, False, projects_start=not mirror.euclidean)
        return Watched(method, rules, fields)

    done = run("comd", build, arguments.start(startx), fields)
    out, fmin = done.answer(done.chosen, fields)
    fmin = np.inf if done.chosen.excess > 0 else fmin
    parout = {"iterNum": done.iterations, "funValVec": done.records["value"]}
    columns = {"fun. val.": done.records["value"]}
    if g is not None:
        parout["consVec"] = columns["cons. val."] = done.records["violation"]
    printing.heading("Co-Mirror", fields)
    printing.table(done, fields, columns, all_rows=False)
    printing.ending(fields, fmin)
    return out, fmin, parout
