"""B12: a path of min Σ log(1 + exp(−yᵢ(Xw + b)ᵢ)) + λ‖w‖₁, on columns in their own units."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import fomjax as fom
from benchmarks import peers
from benchmarks.method import Form, Problem, Run, Settings, compare, fomjax_form
from benchmarks.report import Section, Target, comparison

SKGLM_LIMITS = {"max_iter": 100, "max_pn_iter": 20}
"""A run cannot be interrupted at the time cap, and these keep one within a few times of it."""


@dataclasses.dataclass(eq=False)
class RawPath(Problem):
    """The penalties fall. An answer has a row for each: w, and then the intercept b."""

    X: np.ndarray
    y: np.ndarray
    lams: np.ndarray
    accuracy = 1e-6

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.X, self.y, self.lams

    @functools.cached_property
    def signed(self) -> np.ndarray:
        """The matrix that takes (w, b) to the margins."""
        return self.y[:, None] * np.column_stack([self.X, np.ones(len(self.y))])

    @functools.cached_property
    def lower_bounds(self) -> np.ndarray:
        """Dual values, certified to be within 1e-8 of the optima."""
        x = np.array(_newton_path(self.signed, self.lams))
        p, positive = _misfit(x @ self.signed.T), self.y > 0
        # A dual point weighs both classes alike, and no column's correlation with it exceeds λ.
        p[:, positive] *= (p[:, ~positive].sum(1) / p[:, positive].sum(1))[:, None]
        p *= np.minimum(1, self.lams / np.abs(p @ self.signed).max(1))[:, None]
        dual = -np.sum(p * np.log(p) + (1 - p) * np.log1p(-p), 1)
        if not np.all(self.objective(x) <= dual * (1 + 1e-8)):
            raise RuntimeError("the reference for the raw path did not converge")
        return dual

    def objective(self, x: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, -x @ self.signed.T).sum(1) + self.lams * np.abs(x[:, :-1]).sum(1)

    def error(self, answer: Any) -> float:
        return float(np.max(self.objective(np.asarray(answer, float)) / self.lower_bounds - 1))


def _misfit(margins: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, margins))


def _newton_path(B: np.ndarray, lams: np.ndarray) -> list[np.ndarray]:
    """Solutions by damped Newton steps on a support that changes by one entry at a time."""
    x, path = np.zeros(B.shape[1]), []
    is_weight, sizes = np.arange(x.size) < x.size - 1, np.abs(B).sum(0)
    for lam in lams:
        for _ in range(1000):
            p, signs = _misfit(B @ x), np.sign(x) * is_weight
            gradient, used = -p @ B, (x != 0) | ~is_weight
            if np.all(np.abs(gradient + lam * signs)[used] <= 1e-15 * sizes[used]):
                j = np.argmax(np.abs(gradient) * ~used)
                if used[j] or abs(gradient[j]) <= lam:
                    break
                signs[j], used[j] = -np.sign(gradient[j]), True
            step, slope = np.zeros_like(x), gradient + lam * signs
            step[used] = -np.linalg.solve((B[:, used].T * (p * (1 - p))) @ B[:, used], slope[used])
            crosses = is_weight & (x * step < 0)
            to_zero = np.divide(-x, step, out=np.full_like(x, np.inf), where=crosses)
            length = min(1 / (1 + np.sqrt(abs(slope @ step))), to_zero.min())
            x = np.where(to_zero <= length, 0, x + length * step)
        path.append(x)
    return path


def problem(tiny: bool) -> RawPath:
    """The breast-cancer data, whose columns range in size from 0.004 to 900."""
    from sklearn.datasets import load_breast_cancer

    X, labels = load_breast_cancer(return_X_y=True)
    rows, columns, penalties = (80, 5, 3) if tiny else (*X.shape, 20)
    return RawPath(X[:rows, :columns], 2.0 * labels[:rows] - 1, np.geomspace(100, 0.1, penalties))


def fomjax_program(contender: str, how: str) -> Any:
    def program(X: Array, y: Array, lams: Array, tol: Any) -> Array:
        scores = lambda p: X @ p["w"] + p["b"]
        loss: Any = lambda p: jnp.sum(jax.nn.softplus(-y * scores(p)))
        if contender == "fomjax":
            loss = fom.functions.logistic(None, y).compose(scores)
        l1 = fom.functions.l1().compose(lambda p: p["w"])

        def solve(start: Any, lam: Array) -> tuple[Any, Array]:
            p = fom.minimize([loss, lam * l1], start, tol=tol).x
            return p, jnp.append(p["w"], p["b"])

        zero = {"w": jnp.zeros(X.shape[1], X.dtype), "b": jnp.zeros((), X.dtype)}
        if how == "vmap":
            return jax.vmap(lambda lam: solve(zero, lam)[1])(lams)
        return jax.lax.scan(solve, zero, lams)[1]

    return program


def _glum(problem: RawPath, *, order: str) -> Run:
    from glum import GeneralizedLinearRegressor

    X, labels = np.array(problem.X, order=order), (problem.y + 1) / 2
    options = {"family": "binomial", "l1_ratio": 1, "alpha_search": True, "check_input": False}

    def run(tol: float) -> np.ndarray:
        alphas = problem.lams / len(labels)
        with peers.unchecked():
            model = GeneralizedLinearRegressor(alphas=alphas, gradient_tol=tol, **options)
            model.fit(X, labels)
        return np.column_stack([model.coef_path_, model.intercept_path_])

    return run


def _skglm(problem: RawPath) -> Run:
    from skglm import datafits, penalties, solvers

    X, y = np.asfortranarray(problem.X), problem.y

    def path(lams: np.ndarray, tol: float) -> np.ndarray:
        solver = solvers.ProxNewton(tol=tol, fit_intercept=True, **SKGLM_LIMITS)
        xs = [np.zeros(X.shape[1] + 1)]
        for lam in lams:
            terms, x = (datafits.Logistic(), penalties.L1(lam / len(y))), xs[-1].copy()
            xs.append(solver.solve(X, y, *terms, x, X @ x[:-1] + x[-1], run_checks=False)[0])
        return np.array(xs[1:])

    # A loose tolerance may return before Numba has met the inner solver.
    compile_once = functools.cache(lambda: path(problem.lams[:1], 1e-2))

    def run(tol: float) -> np.ndarray:
        with peers.unchecked():
            compile_once()
            return path(problem.lams, tol)

    return run


def forms() -> list[Form]:
    ours = [
        fomjax_form(name, f"minimize, {label}, {how}", fomjax_program(name, how))
        for name, label in (("fomjax", "logistic"), ("fomjax-lambda", "bare lambda"))
        for how in ("warm starts", "vmap")
    ]
    glum = [
        Form("glum", f"alpha_search, {label}", functools.partial(_glum, order=order), needs="glum")
        for order, label in (("F", "by columns"), ("C", "by rows"))
    ]
    skglm = Form("skglm", "ProxNewton, warm starts", _skglm, needs="skglm", compiles="once")
    return [*ours, *glum, skglm]


def row(settings: Settings) -> list[Section]:
    data = problem(settings.tiny)
    title = (
        "ℓ1-logistic regression with an intercept on the raw breast-cancer data, "
        f"{len(data.lams)} penalties, to a relative objective error of 1e-6"
    )
    targets = [Target(name, ("glum",), 1) for name in ("fomjax", "fomjax-lambda")]
    targets.append(Target("fomjax", ("skglm",)))
    return [comparison("B12", title, compare(data, forms(), settings), targets)]
