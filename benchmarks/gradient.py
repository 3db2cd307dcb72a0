"""B6: the derivative of ½‖x*‖² in λ, for lassos that share a matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks import lasso, lasso_forms, peers
from benchmarks.method import Form, Settings, compare, fomjax_form, jax_form
from benchmarks.report import Section, Target, comparison

REFERENCE_STEPS, RESTART = 2_000, 100
"""Enough to find every support, which the optimality conditions then confirm."""


class Slopes(lasso.Lasso):
    """An answer is the pair (derivatives, solutions), and both must be accurate."""

    accuracy = 1e-5

    @functools.cached_property
    def exact(self) -> np.ndarray:
        """On the support S with signs s, x = G⁻¹(A_Sᵀb − λs) for G = A_SᵀA_S: so −xᵀG⁻¹s."""
        A, slopes = self.A, []
        for b, lam, guess in zip(self.b, self.lam, self._guesses(), strict=True):
            signs, columns = np.sign(guess[guess != 0]), A[:, guess != 0]
            gram = columns.T @ columns
            x = np.linalg.solve(gram, b @ columns - lam * signs)
            correlations = np.abs((b - columns @ x) @ A[:, guess == 0])
            if np.any(np.sign(x) != signs) or np.any(correlations >= lam):
                raise RuntimeError("the reference's support fails the optimality conditions")
            slopes.append(-x @ np.linalg.solve(gram, signs))
        return np.array(slopes)

    def _guesses(self) -> np.ndarray:
        """Points with the solutions' supports, by FISTA with restarts in NumPy."""
        gram, correlations = self.A.T @ self.A, self.b @ self.A
        step, x = 1 / np.linalg.norm(gram, 2), np.zeros_like(correlations)
        y, level = x, step * self.lam[:, None]
        for k in range(REFERENCE_STEPS):
            v = y - step * (y @ gram - correlations)
            previous, x, age = x, v - np.clip(v, -level, level), k % RESTART
            y = x + age / (age + 3) * (x - previous)
        return x

    def error(self, answer: Any) -> float:
        """The worst relative error; absolute where x* = 0 and so the derivative is."""
        scale = np.where(self.exact == 0, 1, np.abs(self.exact))
        return float(np.max(np.abs(answer[0] - self.exact) / scale))

    def solves(self, answer: Any) -> bool:
        return self.gap(answer[1]) <= self.accuracy / 10

    def accepts(self, answer: Any) -> bool:
        return super().accepts(answer) and self.solves(answer)


def problem(tiny: bool) -> Slopes:
    whole = lasso.batch(8 if tiny else 1024, shared=True, tiny=tiny)
    return Slopes(*whole.part(slice(256)).arrays)


def _slope(solve: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Any]:
    def loss(b: Array, lam: Array) -> tuple[Array, Array]:
        x = solve(b, lam)
        return 0.5 * jnp.sum(x**2), x

    return jax.grad(loss, argnums=1, has_aux=True)


def _fomjax(contender: str, label: str) -> Form:
    def program(A: Array, b: Array, lam: Array, tol: Any) -> Any:
        solve = lambda b, lam: lasso_forms.fista(A, b, lam, tol, contender).x
        return jax.vmap(_slope(solve))(b, lam)

    return fomjax_form(contender, f"fista, {label}", program)


def _jaxopt(contender: str, method: str, how: str, linear: str) -> Form:
    def program(A: Array, b: Array, lam: Array, tol: Any) -> Any:
        solvers = peers.import_jaxopt().linear_solve
        linear_solve = {
            "default linear solve": None,
            # The normal equations square the condition number.
            "tight CG": functools.partial(solvers.solve_normal_cg, tol=1e-2 * tol),
            "BiCGSTAB": functools.partial(solvers.solve_bicgstab, tol=tol),
        }[linear]
        solve = lasso_forms.jaxopt_solver(method, A, tol, implicit_diff_solve=linear_solve)
        return peers.each(how, _slope(solve), b, lam)

    return jax_form(
        contender,
        f"{method}, {linear}, {how}",
        program,
        needs="jaxopt",
        screened=peers.is_predictable(how),
        accepts=Slopes.solves if contender == "jaxopt-gap" else None,
    )


def forms() -> list[Form]:
    """jaxopt runs twice: held to the derivative's accuracy, and (jaxopt-gap) only to the gap."""
    ista, fista = lasso_forms.JAXOPT_METHODS[:2]
    return [
        *(_fomjax(name, label) for name, (_, label) in lasso_forms.SMOOTH_TERMS.items()),
        _jaxopt("jaxopt", ista, "lax.map", "tight CG"),
        _jaxopt("jaxopt", ista, "lax.map", "BiCGSTAB"),
        _jaxopt("jaxopt", fista, "lax.map", "tight CG"),
        _jaxopt("jaxopt", ista, "vmap", "tight CG"),
        _jaxopt("jaxopt-gap", ista, "lax.map", "default linear solve"),
        _jaxopt("jaxopt-gap", ista, "lax.map", "BiCGSTAB"),
    ]


def row(settings: Settings) -> list[Section]:
    data = problem(settings.tiny)
    title = (
        f"derivative of ½‖x*‖² in λ for {data.lam.size} lassos of B2, to a relative error of 1e-5 "
        "and a gap of 1e-6 (jaxopt-gap is held only to the gap)"
    )
    targets = [
        Target("fomjax", ("jaxopt",), 3),
        Target("fomjax", ("jaxopt-gap",), 3),
        Target("fomjax-lambda", ("jaxopt",)),
    ]
    return [comparison("B6", title, compare(data, forms(), settings), targets)]
