"""adlpmm, fdpg and nested_fista, as the MATLAB toolbox calls them."""

from __future__ import annotations

import contextlib
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import Scalar, Vector
from fomjax._components.line_search import step_rule
from fomjax._components.operator_norm import estimate_norm
from fomjax._oracles.jacobian import linearisation_oracle
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._solvers.adlpmm.equilibration import Equilibrated
from fomjax._solvers.adlpmm.method import Adlpmm
from fomjax._solvers.fdpg.inner_descent import conjugate_term
from fomjax._solvers.fdpg.method import Fdpg
from fomjax._solvers.nested_fista.method import NestedFista
from fomjax._terms.function import Function
from fomjax._terms.linear import LinearMap
from fomjax.toolbox import _arguments as arguments
from fomjax.toolbox import _printing as printing
from fomjax.toolbox._arguments import COMMON, SEARCH, Handle
from fomjax.toolbox._watch import Outputs, Rules, Run, Snapshot, Watched, run

SPLIT = {"real_valued_flag": False, "feas_check_flag": True}
DENSE_LIMIT = 1000
"""The most rows or columns for which ‖A‖ is computed from the matrix rather than estimated."""


def _keeps_best(par: SimpleNamespace) -> bool:
    return par.real_valued_flag and not par.eco_flag


def _outputs(done: Run, par: SimpleNamespace, dual_sign: int, L: np.ndarray | None) -> Outputs:
    out, fmin = done.answer(done.chosen, par)
    parout = {"iterNum": done.iterations, "funValVec": done.records["value"]}
    columns = {"fun. val.": done.records["value"]}
    if par.feas_check_flag and not par.real_valued_flag:
        parout["feasVal"] = columns["feas. viol."] = done.records["violation"]
    if L is not None:
        parout["LValVec"] = columns["L val."] = L
    printing.table(done, par, columns, all_rows=not par.real_valued_flag)
    printing.ending(par, fmin)
    return out, fmin, parout | {"dualVec": dual_sign * done.chosen.dual.tree}


class _WatchedAdlpmm(Watched):
    def __init__(self, method: Adlpmm, rules: Rules, par: SimpleNamespace) -> None:
        super().__init__(method, rules, par)
        self.rho = par.rho

    def view(self, inner: Any, value: Scalar | None, before: Snapshot | None) -> Snapshot:
        view = super().view(inner, value, before)
        change = 0.0 if before is None else tree.norm(view.dual - before.dual)
        return view._replace(figures={"violation": change / self.rho})  # Δy = ρ(Ax − z)

    def distance(self, new: Snapshot, old: Snapshot) -> Array:
        """x can rest for many steps while y moves, so y must rest too."""
        assert new.figures is not None
        moves = new.figures["violation"] * jnp.maximum(self.rho, 1)
        return jnp.maximum(super().distance(new, old), moves)


def _squared_norm(A: LinearMap, x: Array) -> float:
    with arguments.naming_handles():
        linear = Linear(A, "Afun", Vector(x))
    if max(x.size, tree.size(linear.forward.zeros())) > DENSE_LIMIT:
        norm = jax.jit(lambda A, x: estimate_norm(A.forward, A.adjoint, x))(linear, Vector(x))
        return float(norm) ** 2
    basis = np.eye(x.size, dtype=x.dtype).reshape(x.size, *x.shape)
    images = jax.vmap(linear.forward)(Vector(basis)).tree
    return float(np.linalg.norm(np.reshape(images, (x.size, -1)), 2)) ** 2 or 1.0


def adlpmm(
    Ffun: Handle,
    Ffun_prox: Handle,
    Gfun: Handle,
    Gfun_prox: Handle,
    Afun: Handle,
    Atfun: Handle,
    lam: float,
    startx: Any,
    L: float | None = None,
    par: dict[str, Any] | None = None,
) -> Outputs:
    """Minimise f(x) + lam·g(Ax) by the linearised ADMM, with a fixed rho and no restarts.

    Args:
        Ffun, Ffun_prox: f, and (x, a) ↦ prox_{af}(x).
        Gfun, Gfun_prox: g and its prox.
        Afun, Atfun: A and its adjoint.
        lam: The weight of g.
        startx: The start.
        L: A bound on ‖A‖². By default it is computed.
        par: Any of max_iter, eco_flag, print_flag, rho, eps, real_valued_flag and feas_check_flag.

    Returns:
        The last point (the best with real_valued_flag), its value, and a dict of iterNum,
        funValVec, dualVec and, with feas_check_flag, feasVal.
    """
    if isinstance(L, dict):
        raise TypeError("L must be a number or None, got a dict: par comes after L")
    fields = arguments.read_par(
        "adlpmm", par, COMMON | {"rho": 1, "eps": 1e-10} | SPLIT, Ffun, Gfun
    )
    f, x0 = arguments.proximable(Ffun, Ffun_prox, "Ffun"), arguments.start(startx)
    g = arguments.non_negative(lam, "lam") * arguments.proximable(Gfun, Gfun_prox, "Gfun")
    if arguments.is_empty(L):
        L = _squared_norm(arguments.linear_map(Afun, Atfun), x0)
    L = arguments.positive(L, "L")
    A = arguments.linear_map(Afun, Atfun, L**0.5)

    def build(x: Vector) -> Watched:
        linear, rho = Linear(A, "Afun", x), np.asarray(fields.rho, tree.real_dtype(x))
        terms = Proximable(f, "Ffun", x), Proximable(g, "Gfun", linear.forward.zeros())
        # An indicator may be given as 0, so a start that no prox has seen must not be returned.
        rules = Rules(_keeps_best(fields), start_competes=False, calm_steps=2)
        return _WatchedAdlpmm(
            Adlpmm(Equilibrated(*terms, linear, False), rho, False), rules, fields
        )

    done = run("adlpmm", build, x0, fields)
    printing.heading("adlpmm", fields, f"L = {L:.6f}")
    return _outputs(done, fields, 1, None)


class _WatchedFdpg(Watched):
    def view(self, inner: Any, value: Scalar | None, before: Snapshot | None) -> Snapshot:
        return self.method.snapshot(inner)


def _primal_zero(f: Function, A: LinearMap, y: Array) -> Array:
    """A point of the space of x, which the arguments of fdpg give only indirectly."""
    guesses = (
        lambda: A.adjoint(y),
        lambda: f.grad_conj(0.0),  # data in f usually broadcast a number to the shape of x
        lambda: y,
    )
    for guess in guesses:
        with arguments.naming_handles(), contextlib.suppress(TypeError, ValueError, IndexError):
            x = jax.eval_shape(guess)
            if jax.eval_shape(A, x).shape == y.shape:
                return jnp.zeros(x.shape, x.dtype)
    raise ValueError(
        f"the shape of x cannot be told from starty, of shape {y.shape}: give Atfun, and check "
        "that starty has the shape of Afun's result"
    )


def fdpg(
    Ffun: Handle,
    F_grad_conj: Handle,
    Gfun: Handle,
    Gfun_prox: Handle,
    Afun: Handle,
    Atfun: Handle,
    lam: float,
    starty: Any,
    par: dict[str, Any] | None = None,
) -> Outputs:
    """Minimise f(x) + lam·g(Ax), for a strongly convex f, by FISTA with restarts on the dual.

    Args:
        Ffun, F_grad_conj: f, and the gradient y ↦ argmax ⟨u, y⟩ − f(u) of its conjugate.
        Gfun, Gfun_prox: g, and (z, a) ↦ prox_{ag}(z).
        Afun, Atfun: A and its adjoint.
        lam: The weight of g.
        starty: The dual start, shaped as Ax. The dual y gives x = ∇f*(Aᵀy).
        par: The fields of `prox_gradient`, and real_valued_flag and feas_check_flag.

    Returns:
        The last point (the best with real_valued_flag), its value, and a dict of iterNum,
        funValVec, dualVec, feasVal with feas_check_flag, and LValVec without const_flag.
    """
    fields = arguments.read_par("fdpg", par, COMMON | SEARCH | SPLIT, Ffun, Gfun)
    conjugate = arguments.handle(F_grad_conj, "F_grad_conj")
    if conjugate is None and arguments.is_empty(Ffun):
        raise TypeError("Ffun and F_grad_conj are both None: give at least one")
    f = Function(arguments.value_handle(Ffun, "Ffun"), grad_conj=conjugate)
    g = arguments.non_negative(lam, "lam") * arguments.proximable(Gfun, Gfun_prox, "Gfun")
    A, y = arguments.linear_map(Afun, Atfun), arguments.start(starty, "starty")

    def build(x: Vector) -> Watched:
        linear = Linear(A, "Afun", x)
        zero = linear.forward.zeros()
        rule = step_rule(arguments.step_option(fields), tree.real_dtype(x))
        terms = conjugate_term(f, "Ffun", x), Proximable(g, "Gfun", zero)
        method = Fdpg(*terms, linear, zero - Vector(y), rule, restart=True)
        return _WatchedFdpg(method, Rules(_keeps_best(fields), calm_steps=2), fields)

    done = run("fdpg", build, _primal_zero(f, A, y), fields)
    if fields.real_valued_flag:
        done.records["value"] = np.minimum.accumulate(done.records["value"])
    printing.heading("fdpg", fields)
    return _outputs(done, fields, -1, None if fields.const_flag else 1 / done.records["step"])


def nested_fista(
    Phifun: Handle,
    Phifun_prox: Handle,
    Ffun: Handle,
    Ffun_grad: Handle,
    Gfun: Handle,
    Gfun_prox: Handle,
    Afun: Handle,
    Atfun: Handle,
    lam: float,
    startx: Any,
    par: dict[str, Any] | None = None,
) -> Outputs:
    """Minimise φ(f(x)) + lam·g(Ax) by nested FISTA.

    Args:
        Phifun, Phifun_prox: φ, which is Lipschitz and non-decreasing, and (z, a) ↦ prox_{aφ}(z).
        Ffun, Ffun_grad: The vector of the smooth fᵢ, and their gradients side by side.
        Gfun, Gfun_prox: g and its prox.
        Afun, Atfun: A and its adjoint.
        lam: The weight of g.
        startx: The start.
        par: Any of max_iter, print_flag, Lstart, eta, stuck_iter, inner_eps, inner_max_iter and
            inner_Lstart. The inner problem is rescaled, so inner_eps is relative, and inner_Lstart
            has no effect.

    Returns:
        The last point, its value, and a dict of iterNum, funValVec and LValVec.
    """
    outer = {"max_iter": 1000, "print_flag": True, "Lstart": 1, "eta": 2, "stuck_iter": 100}
    inner = {"inner_eps": 1e-5, "inner_max_iter": 50, "inner_Lstart": 1}
    fields = arguments.read_par("nested_fista", par, outer | inner)
    phi = arguments.proximable(arguments.required(Phifun, "Phifun"), Phifun_prox, "Phifun")
    f = arguments.by_columns(arguments.required(Ffun, "Ffun"), Ffun_grad, "Ffun_grad")
    g = arguments.proximable(arguments.required(Gfun, "Gfun"), Gfun_prox, "Gfun")
    g, A = arguments.non_negative(lam, "lam") * g, arguments.linear_map(Afun, Atfun)

    def build(x: Vector) -> Watched:
        dtype, linear = tree.real_dtype(x), Linear(A, "Afun", x)
        linearise = linearisation_oracle(f, "Ffun", x)
        method = NestedFista(
            Proximable(phi, "Phifun", linearise.zeros().value),
            linearise,
            Proximable(g, "Gfun", linear.forward.zeros()),
            linear,
            step_rule(arguments.step_option(fields), dtype),
            g_role="prox" if arguments.is_empty(Afun) else "block",
            restart=True,
            inner_max_iter=fields.inner_max_iter,
            inner_tol=np.asarray(fields.inner_eps, dtype),
            supplied=f._has("grad"),
        )
        return Watched(method, Rules(best=False, start_competes=False, stop="stuck"), fields)

    done = run("nested_fista", build, arguments.start(startx), fields)
    (out, fmin), records = done.answer(done.latest, fields), done.records
    values, L = records["value"], 1 / records["step"]
    parout = {"iterNum": done.iterations, "funValVec": values, "LValVec": L}
    columns = {"fun. val.": values, "L val.": L, "inner L val.": 1 / records["inner_step"]}
    columns["inner iternu."] = records["inner_steps"].astype(int)
    printing.heading("nested-fista", fields)
    printing.table(done, fields, columns, all_rows=True)
    printing.ending(fields, fmin)
    return out, fmin, parout
