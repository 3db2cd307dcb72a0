"""B7: a cross-validated path of min Σ log(1 + exp(−yᵢ(Ax)ᵢ)) + λ‖x‖₁, with no intercept."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import fomjax as fom
from benchmarks import peers
from benchmarks.method import Form, Problem, Run, Settings, compare, fomjax_form, jax_form
from benchmarks.report import Section, Target, comparison

MAX_ITER = 100_000  # the small penalties are ill-conditioned


@dataclasses.dataclass(eq=False)
class LogisticPath(Problem):
    """Each fold's training set, and falling penalties. An answer is (folds, penalties, n)."""

    A: np.ndarray
    y: np.ndarray
    lams: np.ndarray
    accuracy = 1e-6

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.A, self.y, self.lams

    def sample(self) -> tuple[LogisticPath, float]:
        return LogisticPath(self.A[:1], self.y[:1], self.lams), len(self.A)

    @functools.cached_property
    def lower_bounds(self) -> np.ndarray:
        """Dual values, certified to be within 1e-9 of the optima."""
        x = np.array([_newton_path(B, self.lams) for B in self.y[..., None] * self.A])
        p = _sigmoid(-self._margins(x))
        correlation = np.abs((p * self.y[:, None]) @ self.A).max(-1)
        p = p * np.minimum(1, self.lams / correlation)[..., None]
        dual = -np.sum(p * np.log(p) + (1 - p) * np.log1p(-p), -1)
        if not np.all(self.objective(x) <= dual * (1 + 1e-9)):
            raise RuntimeError("the reference for the logistic path did not converge")
        return dual

    def objective(self, x: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, -self._margins(x)).sum(-1) + self.lams * np.abs(x).sum(-1)

    def error(self, answer: Any) -> float:
        return float(np.max(self.objective(np.asarray(answer)) / self.lower_bounds - 1))

    def _margins(self, x: np.ndarray) -> np.ndarray:
        return self.y[:, None] * (x @ self.A.mT)


def _sigmoid(z: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -z))


def _newton_path(B: np.ndarray, lams: np.ndarray) -> list[np.ndarray]:
    """Solutions by Newton's method on a support that changes by one entry at a time. B = y·A."""
    x, path = np.zeros(B.shape[1]), []
    for lam in lams:
        for _ in range(500):
            p = _sigmoid(-B @ x)
            gradient, signs = -p @ B, np.sign(x)
            if np.all(np.abs(gradient + lam * signs)[x != 0] <= 1e-11 * lam):
                j = np.argmax(np.abs(gradient) * (x == 0))
                if x[j] != 0 or abs(gradient[j]) <= lam:
                    break
                signs[j] = -np.sign(gradient[j])
            S = signs != 0
            step = np.zeros_like(x)
            hessian = (B[:, S].T * (p * (1 - p))) @ B[:, S]
            step[S] = -np.linalg.solve(hessian, (gradient + lam * signs)[S])
            to_zero = np.divide(-x, step, out=np.full_like(x, np.inf), where=x * step < 0)
            length = min(1, to_zero.min())
            x = np.where(to_zero <= length, 0, x + length * step)
        path.append(x)
    return path


def problem(tiny: bool) -> LogisticPath:
    """The standardised breast-cancer data in equal folds, with λ from λ_max to λ_max/1000."""
    from sklearn.datasets import load_breast_cancer

    A, labels = load_breast_cancer(return_X_y=True)
    A, y = (A - A.mean(0)) / A.std(0), 2.0 * labels - 1
    count, size, penalties, depth = (2, 40, 4, 1e-1) if tiny else (5, len(y) // 5, 50, 1e-3)
    folds = np.random.default_rng(0).permutation(len(y))[: count * size].reshape(count, size)
    training = np.array([np.delete(folds, k, 0).ravel() for k in range(count)])
    A, y = A[training], y[training]
    largest = np.abs(y[:, None] @ A).max() / 2
    return LogisticPath(A, y, largest * np.geomspace(1, depth, penalties))


def _program(solver: Callable[..., Any], how: str) -> Callable[..., Array]:
    """All folds and penalties, from `solver(A, y, tol)`, which gives (x0, λ) ↦ x."""

    def program(A: Array, y: Array, lams: Array, tol: Any) -> Array:
        def path(A: Array, y: Array) -> Array:
            solve, x0 = solver(A, y, tol), jnp.zeros(A.shape[1])
            if how.startswith("warm"):
                return jax.lax.scan(lambda x, lam: (solve(x, lam),) * 2, x0, lams)[1]
            return peers.each(how, lambda lam: solve(x0, lam), lams)

        return peers.each("vmap" if how == "vmap" else "lax.map", path, A, y)

    return program


def _loss(x: Array, A: Array, y: Array) -> Array:
    return jnp.sum(jax.nn.softplus(-y * (A @ x)))


def _fomjax(contender: str, how: str, method: str = "fista") -> Form:
    catalogue = contender == "fomjax"

    def solver(A: Array, y: Array, tol: Any) -> Callable[..., Array]:
        f = fom.functions.logistic(A, y) if catalogue else lambda x: _loss(x, A, y)
        l1 = fom.functions.l1()
        if method == "minimize":
            return lambda x0, lam: fom.minimize([f, lam * l1], x0, tol=tol).x
        return lambda x0, lam: fom.fista(f, lam * l1, x0, tol=tol, max_iter=MAX_ITER).x

    label = f"{method}, {'logistic' if catalogue else 'bare lambda'}, {how}"
    return fomjax_form(contender, label, _program(solver, how))


def _jaxopt(method: str, how: str) -> Form:
    def solver(A: Array, y: Array, tol: Any) -> Callable[..., Array]:
        jaxopt = peers.import_jaxopt()
        prox = jaxopt.prox.prox_lasso
        options = {"tol": tol, "maxiter": MAX_ITER, "implicit_diff": False, "unroll": False}
        run = jaxopt.ProximalGradient(_loss, prox, acceleration=method == "FISTA", **options).run
        return lambda x0, lam: run(x0, lam, A, y).params

    program, screened = _program(solver, how), peers.is_predictable(how)
    return jax_form("jaxopt", f"{method}, {how}", program, needs="jaxopt", screened=screened)


def _liblinear(problem: LogisticPath) -> Run:
    from sklearn.linear_model import LogisticRegression

    def fit(A: np.ndarray, y: np.ndarray, lam: float, tol: float) -> np.ndarray:
        options = {"fit_intercept": False, "tol": tol, "max_iter": 1000, "random_state": 0}
        model = LogisticRegression(C=1 / lam, l1_ratio=1, solver="liblinear", **options)
        return model.fit(A, y).coef_[0]

    def run(tol: float) -> np.ndarray:
        folds = zip(problem.A, problem.y, strict=True)
        with peers.unchecked():
            return np.array([[fit(A, y, lam, tol) for lam in problem.lams] for A, y in folds])

    return run


def _newton_cd(problem: LogisticPath) -> Run:
    from sklearn.linear_model import LogisticRegression

    def path(A: np.ndarray, y: np.ndarray, tol: float) -> list[np.ndarray]:
        options = {"fit_intercept": False, "tol": tol, "max_iter": 1000, "warm_start": True}
        model, xs = LogisticRegression(l1_ratio=1, solver="newton-cd-gram", **options), []
        for lam in problem.lams:
            model.alpha = lam
            xs.append(model.fit(A, y).coef_[0].copy())
        return xs

    folds = [(np.asfortranarray(A), y) for A, y in zip(problem.A, problem.y, strict=True)]

    def run(tol: float) -> np.ndarray:
        with peers.unchecked():
            return np.array([path(A, y, tol) for A, y in folds])

    return run


def _sklearn_forms() -> list[Form]:
    """Release 1.10 adds a solver that is meant to replace liblinear."""
    from sklearn.linear_model import LogisticRegression

    result = [Form("liblinear", "LogisticRegression.fit", _liblinear, needs="sklearn")]
    if hasattr(LogisticRegression(), "alpha"):
        result.append(Form("newton-cd", "newton-cd-gram, warm starts", _newton_cd, needs="sklearn"))
    return result


def _skglm(problem: LogisticPath) -> Run:
    from skglm import datafits, penalties, solvers

    folds = [(np.asfortranarray(A), y) for A, y in zip(problem.A, problem.y, strict=True)]

    def path(A: np.ndarray, y: np.ndarray, lams: np.ndarray, tol: float) -> list[np.ndarray]:
        solver = solvers.ProxNewton(tol=tol, max_iter=100, fit_intercept=False)
        xs = [np.zeros(A.shape[1])]
        for lam in lams:
            terms = datafits.Logistic(), penalties.L1(lam / len(y))
            xs.append(solver.solve(A, y, *terms, xs[-1].copy(), A @ xs[-1], run_checks=False)[0])
        return xs[1:]

    # A loose tolerance returns before Numba has met the inner solver.
    compile_once = functools.cache(lambda: path(*folds[0], problem.lams[:3], 1e-8))

    def run(tol: float) -> np.ndarray:
        with peers.unchecked():
            compile_once()
            return np.array([path(A, y, problem.lams, tol) for A, y in folds])

    return run


def forms() -> list[Form]:
    warm = "warm starts, folds by lax.map"
    return [
        _fomjax("fomjax", "vmap"),
        _fomjax("fomjax", warm),
        _fomjax("fomjax", warm, "minimize"),
        _fomjax("fomjax-lambda", "vmap"),
        _fomjax("fomjax-lambda", warm),
        _fomjax("fomjax-lambda", warm, "minimize"),
        *(_jaxopt(method, warm) for method in ("FISTA", "ISTA")),
        *(_jaxopt("FISTA", how) for how in ("lax.map", "vmap")),
        *_sklearn_forms(),
        Form("skglm", "ProxNewton, warm starts", _skglm, needs="skglm", compiles="once"),
    ]


def row(settings: Settings) -> list[Section]:
    data = problem(settings.tiny)
    title = (
        f"ℓ1-logistic regression on the breast-cancer data, {len(data.lams)} penalties × "
        f"{len(data.A)} folds, to a relative objective error of 1e-6"
    )
    targets = [Target("fomjax", (peer,), 1) for peer in ("jaxopt", "liblinear")]
    targets.append(Target("fomjax", ("skglm",), 5))
    targets.append(Target("fomjax", ("newton-cd",)))
    targets.append(Target("fomjax-lambda", ("skglm",), 3))
    return [comparison("B7", title, compare(data, forms(), settings), targets)]
