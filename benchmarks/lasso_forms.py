"""The ways in which fomjax and its peers solve a `Lasso`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import fomjax as fom
from benchmarks import peers
from benchmarks.lasso import Lasso
from benchmarks.method import Form, Run, fomjax_form, jax_form

# With each contender's name, its f(A, b) and its label.
SMOOTH_TERMS = {
    "fomjax": (lambda A, b: fom.functions.least_squares(A, b), "least_squares"),
    "fomjax-lambda": (lambda A, b: lambda x: 0.5 * jnp.sum((A @ x - b) ** 2), "bare lambda"),
}
JAXOPT_METHODS = (
    "ISTA with line search",
    "FISTA with line search",
    "FISTA with step 1/L",
    "coordinate descent",
)


def fista(
    A: Array, b: Array, lam: Array, tol: Any, contender: str = "fomjax", **options: Any
) -> Any:
    """fomjax's solution of one lasso."""
    f = SMOOTH_TERMS[contender][0](A, b)
    return fom.fista(f, lam * fom.functions.l1(), jnp.zeros(A.shape[1]), tol=tol, **options)


def fomjax_program(
    contender: str = "fomjax", vmap: Callable[..., Any] = jax.vmap, **options: Any
) -> Callable[..., Array]:
    """(A, b, lam, tol) ↦ x, for the arrays of any `Lasso`."""

    def program(A: Array, b: Array, lam: Array, tol: Any) -> Array:
        solve = lambda A, b, lam, tol: fista(A, b, lam, tol, contender, **options).x
        if lam.ndim:
            solve = vmap(solve, in_axes=(0 if A.ndim == 3 else None, 0, 0, None))
        return solve(A, b, lam, tol)

    return program


def fomjax_forms() -> list[Form]:
    return [
        fomjax_form(name, f"fista, {label}", fomjax_program(name))
        for name, (_, label) in SMOOTH_TERMS.items()
    ]


def jaxopt_solver(method: str, A: Array, tol: Any, **options: Any) -> Callable[..., Array]:
    """(b, lam) ↦ x by one of `JAXOPT_METHODS`. Finding L is timed, once for each A."""
    jaxopt = peers.import_jaxopt()
    options = {"tol": tol, "maxiter": peers.MAX_ITER, "unroll": False, **options}
    x0 = jnp.zeros(A.shape[1])
    if method == "coordinate descent":
        loss = peers.summed(jaxopt.objective.least_squares)
        solver = jaxopt.BlockCoordinateDescent(loss, jaxopt.prox.prox_lasso, **options)
        return lambda b, lam: solver.run(x0, lam, (A, b)).params
    if method.endswith("1/L"):
        step = 1 / peers.squared_norm(A)
        options["stepsize"] = lambda _: step
    f = lambda x, A, b: 0.5 * jnp.sum((A @ x - b) ** 2)
    accelerated = method.startswith("FISTA")
    solver = jaxopt.ProximalGradient(f, jaxopt.prox.prox_lasso, acceleration=accelerated, **options)
    return lambda b, lam: solver.run(x0, lam, A, b).params


def jaxopt_forms(batched: bool) -> list[Form]:
    def form(method: str, how: str | None) -> Form:
        def program(A: Array, b: Array, lam: Array, tol: Any) -> Array:
            solver = lambda A: jaxopt_solver(method, A, tol, implicit_diff=False)
            if how is None:
                return solver(A)(b, lam)
            if A.ndim == 2:
                return peers.each(how, solver(A), b, lam)
            return peers.each(how, lambda A, b, lam: solver(A)(b, lam), A, b, lam)

        label = f"{method}, {how}" if how else method
        return jax_form(
            "jaxopt", label, program, needs="jaxopt", screened=peers.is_predictable(how)
        )

    if not batched:
        return [form(method, None) for method in JAXOPT_METHODS]
    return [
        *(form(method, "lax.map") for method in JAXOPT_METHODS),
        *(form(method, "vmap") for method in JAXOPT_METHODS[:3]),
    ]


def looped(solver: Callable[[np.ndarray, float], Callable[..., Any]]) -> Callable[[Lasso], Run]:
    """A `Form.prepare` for coordinate descent, which wants columns contiguous and α = λ/m.

    `solver(A, tol)` gives (b, α) ↦ x, and is called once for each distinct A.
    """

    def prepare(problem: Lasso) -> Run:
        m, n = problem.A.shape[-2:]
        matrices = [np.asfortranarray(A) for A in problem.A.reshape(-1, m, n)]
        instances = list(zip(problem.b.reshape(-1, m), problem.lam.ravel() / m, strict=True))

        def run(tol: float) -> np.ndarray:
            with peers.unchecked():
                if problem.shared:
                    solve = solver(matrices[0], tol)
                    return np.array([solve(*instance) for instance in instances])
                pairs = zip(matrices, instances, strict=True)
                return np.array([solver(A, tol)(*instance) for A, instance in pairs])

        return run

    return prepare


def _lasso_fit(A: np.ndarray, tol: float) -> Callable[..., np.ndarray]:
    from sklearn import linear_model

    options = {"fit_intercept": False, "copy_X": False, "tol": tol, "max_iter": peers.MAX_ITER}
    return lambda b, alpha: linear_model.Lasso(alpha, **options).fit(A, b, check_input=False).coef_


def _lasso_path(
    A: np.ndarray, tol: float, *, gram: bool = False, screening: bool = True, penalties: int = 1
) -> Callable[..., np.ndarray]:
    from sklearn.linear_model import lasso_path

    options = {
        "precompute": A.T @ A if gram else False,
        "do_screening": screening,
        "check_input": False,
        "copy_X": False,
        "tol": tol,
        "max_iter": peers.MAX_ITER,
    }
    descent = 3.0 ** np.arange(penalties)[::-1]

    def solve(b: np.ndarray, alpha: float) -> np.ndarray:
        Xy = b @ A if gram else None
        return lasso_path(A, b, alphas=alpha * descent, Xy=Xy, **options)[1][:, -1]

    return solve


def sklearn_forms(batched: bool) -> list[Form]:
    variants: dict[str, dict[str, Any]] = {"screening": {}, "no screening": {"screening": False}}
    if batched:
        variants["Gram matrix, screening"] = {"gram": True}
        variants["Gram matrix, no screening"] = {"gram": True, "screening": False}
    else:
        variants["warm starts from 27λ, 9λ and 3λ"] = {"penalties": 4}
    paths = [
        Form("lasso_path", label, looped(functools.partial(_lasso_path, **how)), needs="sklearn")
        for label, how in variants.items()
    ]
    return [*paths, Form("Lasso.fit", "checks off", looped(_lasso_fit), needs="sklearn")]


def _celer(A: np.ndarray, tol: float, *, prune: bool, p0: int) -> Callable[..., np.ndarray]:
    from celer import celer_path

    options = {"tol": tol, "max_iter": 100, "prune": prune, "p0": p0}
    return lambda b, alpha: celer_path(A, b, "lasso", alphas=[alpha], **options)[1][:, 0]


def _skglm(A: np.ndarray, tol: float, *, p0: int) -> Callable[..., np.ndarray]:
    from skglm import datafits, penalties, solvers

    solver = solvers.AndersonCD(tol=tol, p0=p0, max_iter=100, fit_intercept=False)
    return lambda b, alpha: solver.solve(A, b, datafits.Quadratic(), penalties.L1(alpha))[0]


@functools.cache
def _compile_skglm() -> None:
    """A loose tolerance returns before Numba has met the inner solver, so solve one tightly."""
    A = np.asfortranarray(np.random.default_rng(0).standard_normal((20, 30)))
    _skglm(A, 1e-10, p0=10)(np.ones(20), 0.01)


def working_set_forms() -> list[Form]:
    """celer and skglm, with their default first working set and a larger one."""

    def skglm(A: np.ndarray, tol: float, p0: int) -> Callable[..., np.ndarray]:
        _compile_skglm()
        return _skglm(A, tol, p0=p0)

    forms = []
    for p0 in (10, 100):
        for prune in (True, False):
            prepare = looped(functools.partial(_celer, prune=prune, p0=p0))
            forms.append(Form("celer", f"p0={p0}, prune={prune}", prepare, needs="celer"))
        prepare = looped(functools.partial(skglm, p0=p0))
        forms.append(Form("skglm", f"AndersonCD, p0={p0}", prepare, needs="skglm", compiles="once"))
    return forms
