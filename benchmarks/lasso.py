"""Lasso problems, min ½‖Ax − b‖² + λ‖x‖₁, and their duality gap."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from benchmarks.method import Problem


@dataclasses.dataclass(eq=False)
class Lasso(Problem):
    """One lasso, or a batch of them along the first axis of b, lam and (unless shared) A."""

    A: np.ndarray
    b: np.ndarray
    lam: np.ndarray
    accuracy = 1e-6

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.A, self.b, self.lam

    @property
    def shared(self) -> bool:
        return self.A.ndim == 2

    def part(self, instances: slice) -> Lasso:
        A = self.A if self.shared else self.A[instances]
        return type(self)(A, self.b[instances], self.lam[instances])

    def sample(self) -> tuple[Lasso, float] | None:
        return (self.part(slice(64)), self.lam.size / 64) if self.lam.size > 64 else None

    def error(self, answer: Any) -> float:
        return self.gap(answer)

    def gap(self, x: Any) -> float:
        """The worst relative duality gap, with the scaled residual as the dual point."""
        x = np.reshape(x, (*self.lam.shape, self.A.shape[-1]))
        r = self.b - (self.A @ x[..., None])[..., 0]
        correlation = np.abs(r[..., None, :] @ self.A).max((-2, -1))
        y = r * (self.lam / np.maximum(correlation, self.lam))[..., None]
        primal = 0.5 * np.sum(r**2, -1) + self.lam * np.abs(x).sum(-1)
        dual = np.sum(y * self.b - 0.5 * y**2, -1)
        return float(np.max((primal - dual) / primal))


def batch(count: int, *, shared: bool, tiny: bool = False) -> Lasso:
    """Gaussian 80×100 lassos with λ log-uniform in [2, 20]."""
    rng = np.random.default_rng(0)
    m, n = (16, 20) if tiny else (80, 100)
    lam = np.exp(rng.uniform(np.log(2), np.log(20), count)) * (0.4 if tiny else 1)
    b = rng.standard_normal((count, m))
    return Lasso(rng.standard_normal((m, n) if shared else (count, m, n)), b, lam)


def correlated(*, tiny: bool = False, growth: int = 1) -> Lasso:
    """A 500×2000 lasso whose neighbouring columns are correlated 0.6, at λ = λ_max/100.

    `growth` multiplies the number of entries and keeps the proportions.
    """
    rng = np.random.default_rng(0)
    m = round((20 if tiny else 500) * growth**0.5)
    n, nonzeros = 4 * m, m // 10
    columns = rng.standard_normal((n, m))
    for j in range(1, n):
        columns[j] = 0.6 * columns[j - 1] + 0.8 * columns[j]
    A = np.ascontiguousarray(columns.T)
    x = np.zeros(n)
    x[rng.choice(n, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    b = A @ x + 0.5 * rng.standard_normal(m)
    return Lasso(A, b, np.asarray(np.abs(b @ A).max() / 100))
