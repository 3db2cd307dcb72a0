"""B13: one lasso on a sparse matrix of word counts, and its growth with the non-zeros."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

import fomjax as fom
from benchmarks import growth, peers
from benchmarks.method import Form, Problem, Run, Settings, calibrate, compare, fomjax_form
from benchmarks.report import Section, Target, at_most, comparison, duration, table

PEERS = ("skglm", "celer", "lasso_path")


@dataclasses.dataclass(eq=False)
class SparseLasso(Problem):
    """min ½‖Ax − b‖² + λ‖x‖₁, where A is stored by rows, as a vectoriser of text gives it."""

    A: scipy.sparse.csr_array
    b: np.ndarray
    lam: float
    accuracy = 1e-6

    @functools.cached_property
    def arrays(self) -> tuple[Any, ...]:
        return BCOO.from_scipy_sparse(self.A), self.b, np.asarray(self.lam)

    def error(self, answer: Any) -> float:
        """The relative duality gap, with the scaled residual as the dual point."""
        x = np.asarray(answer, float)
        r = self.b - self.A @ x
        y = r * self.lam / np.maximum(np.abs(r @ self.A).max(), self.lam)
        primal = r @ r / 2 + self.lam * np.abs(x).sum()
        return float((primal - y @ self.b + y @ y / 2) / primal)


def problem(tiny: bool, factor: int = 1) -> SparseLasso:
    """Word j is drawn with a frequency ∝ 1/(j + 10). `factor` multiplies the documents."""
    rng = np.random.default_rng(0)
    m, n, used = (60, 2400, 6) if tiny else (10_000, 40_000, 300)
    m, frequency = m * factor, 1 / (np.arange(n) + 10)
    draws = m * (8 if tiny else 80)
    places = rng.integers(m, size=draws), rng.choice(n, draws, p=frequency / frequency.sum())
    A = scipy.sparse.csr_array((np.ones(draws), places), shape=(m, n))
    A.sum_duplicates()
    x = np.zeros(n)
    x[rng.choice(n // 10, used, replace=False)] = rng.standard_normal(used)
    b = A @ x + 0.5 * rng.standard_normal(m)
    return SparseLasso(A, b, np.abs(b @ A).max() / (10 if tiny else 300))


def fomjax_program(A: BCOO, b: Array, lam: Array, tol: Any) -> Array:
    terms = [fom.functions.least_squares(A, b), lam * fom.functions.l1()]
    return fom.minimize(terms, jnp.zeros(A.shape[1]), tol=tol).x


def _by_columns(solve: Callable[..., np.ndarray], **options: Any) -> Callable[[SparseLasso], Run]:
    """A `Form.prepare` for coordinate descent, from `solve(A, b, α, tol)` with α = λ/m."""

    def prepare(problem: SparseLasso) -> Run:
        A = scipy.sparse.csc_matrix(problem.A)
        A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)

        def run(tol: float) -> np.ndarray:
            with peers.unchecked():
                return solve(A, problem.b, problem.lam / len(problem.b), tol, **options)

        return run

    return prepare


def _lasso_path(A: Any, b: np.ndarray, alpha: float, tol: float, **options: Any) -> np.ndarray:
    from sklearn.linear_model import lasso_path

    options |= {"check_input": False, "copy_X": False, "max_iter": peers.MAX_ITER}
    return lasso_path(A, b, alphas=[alpha], tol=tol, precompute=False, **options)[1][:, 0]


def _celer(A: Any, b: np.ndarray, alpha: float, tol: float, **options: Any) -> np.ndarray:
    from celer import celer_path

    return celer_path(A, b, "lasso", alphas=[alpha], tol=tol, max_iter=100, **options)[1][:, 0]


def _anderson(A: Any, b: np.ndarray, alpha: float, tol: float, p0: int) -> np.ndarray:
    from skglm import datafits, penalties, solvers

    solver = solvers.AndersonCD(tol=tol, p0=p0, max_iter=100, fit_intercept=False)
    return solver.solve(A, b, datafits.Quadratic(), penalties.L1(alpha))[0]


@functools.cache
def _compile_skglm() -> None:
    """A loose tolerance returns before Numba has met the inner solver, so solve one tightly."""
    _by_columns(_anderson, p0=10)(problem(tiny=True))(1e-10)


def _skglm(*arguments: Any, p0: int) -> np.ndarray:
    _compile_skglm()
    return _anderson(*arguments, p0=p0)


def forms() -> list[Form]:
    result = [fomjax_form("fomjax", "minimize, BCOO", fomjax_program)]
    for p0 in (10, 100, 1000):
        prepare = _by_columns(_skglm, p0=p0)
        result.append(
            Form("skglm", f"AndersonCD, p0={p0}", prepare, needs="skglm", compiles="once")
        )
        for prune in (True, False):
            prepare = _by_columns(_celer, p0=p0, prune=prune)
            result.append(Form("celer", f"p0={p0}, prune={prune}", prepare, needs="celer"))
    for label, screens in (("screening", True), ("no screening", False)):
        prepare = _by_columns(_lasso_path, do_screening=screens)
        result.append(Form("lasso_path", label, prepare, needs="sklearn"))
    return result


@jax.jit
def _products(A: BCOO, b: Array) -> Array:
    return (A @ (b @ A)) @ A


def _growth(settings: Settings) -> Section:
    """The work is that of products with the matrix, whose larger size no longer fits the cache."""
    costs, memory, sizes = [], [], []
    for factor in (1, growth.GROWTH):
        data = problem(settings.tiny, factor)
        entry = calibrate(forms()[0], data, factor * settings.cap)
        if entry.failure:
            raise RuntimeError(f"fomjax is {entry.failure} on B13 at {factor} times the size")
        A, b, lam = jax.device_put(data.arrays)
        costs += [growth.Cost(entry.run), growth.Cost(growth._bound(_products, A, b))]
        plan = jax.jit(fomjax_program).lower(A, b, lam, entry.setting).compile().memory_analysis()
        memory.append(
            plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
        )
        sizes.append(data.A.nnz)
    times = np.reshape(growth.measure(costs, min(settings.repeats, 3)), (2, 2))
    lines = [
        (f"{size:,}", *map(duration, pair), f"{planned / 1e6:,.1f} MB")
        for size, pair, planned in zip(sizes, times, memory, strict=True)
    ]
    head = ("non-zeros", "fomjax", "three products", "compiler's plan of memory")
    (ours, products), work = times[1] / times[0], sizes[1] / sizes[0]
    verdicts = [
        at_most("growth of time", ours, max(products, work)),
        at_most("growth of memory", memory[1] / memory[0], work),
    ]
    return Section("B13 growth", "ten times the documents", table(head, lines), verdicts)


def row(settings: Settings) -> list[Section]:
    data = problem(settings.tiny)
    title = (
        f"a lasso of word counts, {data.A.shape[0]:,}×{data.A.shape[1]:,} with {data.A.nnz:,} "
        "non-zeros, to a relative gap of 1e-6"
    )
    results = compare(data, forms(), settings)
    section = comparison("B13", title, results, [Target("fomjax", PEERS, 0.5)])
    return [section, _growth(settings)] if settings.wants("fomjax") else [section]
