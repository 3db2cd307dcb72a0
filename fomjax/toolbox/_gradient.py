"""prox_gradient, fista and sfista, as the MATLAB toolbox calls them."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import Vector
from fomjax._components.line_search import step_rule
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import smooth_term
from fomjax._solvers.fista.method import Fista
from fomjax._solvers.prox_gradient import ProxGradient
from fomjax._terms.function import Function
from fomjax.toolbox import _arguments as arguments
from fomjax.toolbox import _printing as printing
from fomjax.toolbox._arguments import COMMON, SEARCH, Handle
from fomjax.toolbox._watch import Outputs, Rules, Run, Watched, run

FISTA = COMMON | SEARCH | {"monotone_flag": False}
FIRST_PROX, ROUGH = 1e-4, 100
"""As in MATLAB: the step of the prox at the start, and the factor on eps in early cycles."""


class FromProx(Watched):
    """A solve that begins at prox_{g/10⁴}(startx), to make the start feasible."""

    def __init__(self, method: Any, rules: Rules, par: SimpleNamespace, g: Proximable) -> None:
        super().__init__(method, rules, par)
        self.g = g

    def enter(self, x0: Vector) -> Any:
        return super().enter(self.g.prox(x0, FIRST_PROX))


def _outputs(
    done: Run, par: SimpleNamespace, x: np.ndarray, fmin: float | None, all_rows: bool
) -> Outputs:
    parout = {"iterNum": done.iterations, "funValVec": done.records["value"]}
    columns = {"fun. val.": done.records["value"]}
    if not par.const_flag:
        parout["LValVec"] = columns["L val."] = 1 / done.records["step"]
    printing.table(done, par, columns, all_rows)
    printing.ending(par, fmin)
    return x, fmin, parout


def prox_gradient(
    Ffun: Handle,
    Ffun_grad: Handle,
    Gfun: Handle,
    Gfun_prox: Handle,
    lam: float,
    startx: Any,
    par: dict[str, Any] | None = None,
) -> Outputs:
    """Minimise f(x) + lam·g(x) by x ← prox_{(lam/L)g}(x − ∇f(x)/L).

    Args:
        Ffun, Ffun_grad: f, which is smooth, and its gradient.
        Gfun, Gfun_prox: g, and (x, a) ↦ prox_{ag}(x).
        lam: The weight of g.
        startx: The start.
        par: Any of max_iter, eco_flag, print_flag, Lstart, const_flag, regret_flag, eta and eps.

    Returns:
        The last point, its value, and a dict of iterNum, funValVec (from before each step) and,
        without const_flag, LValVec.
    """
    fields = arguments.read_par("prox_gradient", par, COMMON | SEARCH, Ffun, Gfun)
    f, g = arguments.differentiable(Ffun, Ffun_grad), arguments.proximable(Gfun, Gfun_prox, "Gfun")
    penalty = arguments.non_negative(lam, "lam") * g

    def build(x: Vector) -> Watched:
        smooth = smooth_term(f, "Ffun", x, extrapolates=False)
        rule = step_rule(arguments.step_option(fields), tree.real_dtype(x))
        method = ProxGradient(smooth, Proximable(penalty, "Gfun", x), rule)
        return FromProx(method, Rules(best=False, lags=True), fields, Proximable(g, "Gfun", x))

    done = run("prox_gradient", build, arguments.start(startx), fields)
    printing.heading("prox_gradient", fields)
    return _outputs(done, fields, *done.answer(done.latest, fields), all_rows=True)


def _run_fista(
    solver: str, f: Function, g: Function, name: str, lam: float, x0: Any, par: SimpleNamespace
) -> Run:
    rules = Rules(best=not par.eco_flag, stop=None if par.monotone_flag else "move")

    def build(x: Vector) -> Watched:
        rule = step_rule(arguments.step_option(par), tree.real_dtype(x))
        terms = smooth_term(f, "Ffun", x), Proximable(lam * g, name, x)
        method = Fista(*terms, rule, restart=False, monotone=par.monotone_flag)
        return FromProx(method, rules, par, Proximable(g, name, x))

    return run(solver, build, arguments.start(x0), par)


def fista(
    Ffun: Handle,
    Ffun_grad: Handle,
    Gfun: Handle,
    Gfun_prox: Handle,
    lam: float,
    startx: Any,
    par: dict[str, Any] | None = None,
) -> Outputs:
    """Minimise f(x) + lam·g(x) by FISTA, without restarts.

    Args:
        Ffun, Ffun_grad, Gfun, Gfun_prox, lam, startx: As in `prox_gradient`.
        par: The fields of `prox_gradient`, and monotone_flag.

    Returns:
        The best point, its value, and a dict of iterNum, funValVec (from after each step) and,
        without const_flag, LValVec.

    Example:
        >>> from fomjax import toolbox
        >>> f, g = lambda x: (x - 3) ** 2 / 2, jnp.abs
        >>> x, fmin, _ = toolbox.fista(f, None, g, toolbox.prox_l1, 1, 0, {"print_flag": False})
        >>> print(x, fmin)
        2.0 2.5
    """
    fields = arguments.read_par("fista", par, FISTA, Ffun, Gfun)
    f, g = arguments.differentiable(Ffun, Ffun_grad), arguments.proximable(Gfun, Gfun_prox, "Gfun")
    done = _run_fista("fista", f, g, "Gfun", arguments.non_negative(lam, "lam"), startx, fields)
    printing.heading("FISTA", fields)
    return _outputs(done, fields, *done.answer(done.chosen, fields), all_rows=fields.monotone_flag)


def _envelope(g: Function, mu: float) -> Function:
    def value(z: Array) -> Array:
        p = g._prox(z, mu)
        return g._value(p) + tree.inner(z - p, (z - p) / (2 * mu))

    return Function(value, grad=lambda z: (z - g._prox(z, mu)) / mu)


def sfista(
    Ffun: Handle,
    Ffun_grad: Handle,
    Gfun: Handle,
    Gfun_prox: Handle,
    Hfun: Handle,
    Hfun_prox: Handle,
    Afun: Handle,
    Atfun: Handle,
    mu: float,
    lambda_G: float,
    lambda_H: float,
    startx: Any,
    par: dict[str, Any] | None = None,
) -> Outputs:
    """Minimise f(x) + lambda_G·g(Ax) + lambda_H·h(x) by `fista`, with g smoothed.

    g is replaced by its Moreau envelope min_u g(u) + ‖u − z‖²/(2·mu).

    Args:
        Ffun, Ffun_grad: f, which is smooth, and its gradient.
        Gfun, Gfun_prox: g, which is finite, and (z, a) ↦ prox_{ag}(z).
        Hfun, Hfun_prox: h and its prox.
        Afun, Atfun: A and its adjoint.
        mu: The smoothing parameter.
        lambda_G, lambda_H: The weights of g and h.
        startx: The start.
        par: The fields of `fista`, and continuation, gamma and cont_cycles.

    Returns:
        The best point of the smoothed problem, its true value, and the dict of `fista` for the last
        cycle, with smoothed values. It also holds OrigFun, the true value again, and with
        continuation CycleIter, the iterations of each cycle.
    """
    defaults = FISTA | {"continuation": False, "gamma": 5, "cont_cycles": 5}
    fields = arguments.read_par("sfista", par, defaults, Ffun, Gfun, Hfun)
    f, g = arguments.differentiable(Ffun, Ffun_grad), arguments.proximable(Gfun, Gfun_prox, "Gfun")
    h, A = arguments.proximable(Hfun, Hfun_prox, "Hfun"), arguments.linear_map(Afun, Atfun)
    mu, x = arguments.positive(mu, "mu"), arguments.start(startx)
    lambda_G = arguments.non_negative(lambda_G, "lambda_G")
    lambda_H = arguments.non_negative(lambda_H, "lambda_H")
    with arguments.naming_handles():
        Proximable(g, "Gfun", Linear(A, "Afun", Vector(x)).forward.zeros())  # checks both

    printing.heading("sfista", fields)
    rough, cycles = SimpleNamespace(**vars(fields) | {"eps": ROUGH * fields.eps}), []
    for left in reversed(range(fields.cont_cycles if fields.continuation else 1)):
        width = mu * fields.gamma**left
        smoothed = f + lambda_G * _envelope(g, width).compose(A)
        done = _run_fista("sfista", smoothed, h, "Hfun", lambda_H, x, rough if left else fields)
        x = done.chosen.x.tree
        cycles.append(done.iterations)
        if fields.continuation and fields.print_flag:
            print(f"Cycle {len(cycles)}: mu = {width:g}, {done.iterations} iterations")

    true_objective = f + lambda_G * g.compose(A) + lambda_H * h
    fmin = float(true_objective(x)) if fields.has_values else None
    out, fmin, parout = _outputs(done, fields, np.array(x), fmin, fields.monotone_flag)
    parout["OrigFun"] = fmin
    if fields.continuation:
        parout["CycleIter"] = np.array(cycles)
    return out, fmin, parout
