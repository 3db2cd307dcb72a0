"""The quadratic programs of B9 to B11, and their solutions and gradients by NumPy."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from benchmarks.method import Problem

MOST_FORCE, MOST_POSITION, TIME_STEP, FORCE_COST = 0.5, 1.5, 0.5, 0.05


class Programs(Problem):
    """A batch of min ½xᵀPx + qᵀx with Ax = b and Gx ≤ h. Shared matrices have no batch axis."""

    accuracy = 1e-5

    def __init__(self, *arrays: np.ndarray) -> None:
        self.arrays = arrays

    def standard(self) -> tuple[np.ndarray, ...]:
        """P, q, A, b, G and h."""
        return self.arrays

    def instances(self) -> list[tuple[np.ndarray, ...]]:
        P, q, A, b, G, h = self.standard()
        P, A, G = (np.broadcast_to(M, (len(q), *M.shape[-2:])) for M in (P, A, G))
        return list(zip(P, q, A, b, G, h, strict=True))

    @functools.cached_property
    def exact(self) -> np.ndarray:
        return np.array([_solve(*instance)[0] for instance in self.instances()])

    def error(self, answer: Any) -> float:
        return float(np.max(_errors(answer, self.exact)))


class Control(Programs):
    """Its arrays are P, q, C and the bounds of Cx, and each |xᵢ| ≤ `MOST_FORCE`."""

    def standard(self) -> tuple[np.ndarray, ...]:
        P, q, C, lower, upper = self.arrays
        identity, force = np.eye(len(P)), np.full_like(q, MOST_FORCE)
        G, h = np.vstack([identity, -identity, C, -C]), np.hstack([force, force, upper, -lower])
        return P, q, C[:0], q[:, :0], G, h


class Gradients(Programs):
    """An answer is the gradient of ½‖x*‖² in each of the six arrays, with P kept symmetric."""

    @functools.cached_property
    def exact(self) -> Any:
        return [*map(np.array, zip(*(_gradient(*one) for one in self.instances()), strict=True))]

    def error(self, answer: Any) -> float:
        of_P, *others = map(np.asarray, answer)
        return float(
            np.max([*map(_errors, [(of_P + of_P.swapaxes(1, 2)) / 2, *others], self.exact)])
        )

    def roughly_accepts(self, answer: Any) -> bool:
        return bool(np.median(_errors(answer[1], self.exact[1])) <= self.accuracy)


def _errors(answer: Any, exact: np.ndarray) -> np.ndarray:
    """That of each instance, relative to its largest entry, or absolute if that is 0."""
    largest = lambda v: np.abs(v).reshape(len(v), -1).max(1)
    sizes = largest(exact)
    return largest(np.asarray(answer) - exact) / np.where(sizes > 0, sizes, 1)


def _solve(*instance: np.ndarray) -> tuple[np.ndarray, ...]:
    """x, the multipliers of the active rows, which inequalities those are, and their KKT matrix.

    The rows come from the least-distance problem, by non-negative least squares.
    """
    P, q, A, b, G, h = instance
    L, rows, sides = np.linalg.cholesky(P), np.vstack([G, A, -A]), np.r_[h, b, -b]
    distances = np.vstack([np.linalg.solve(L, rows.T), sides + rows @ np.linalg.solve(P, q)])
    active = scipy.optimize.nnls(-distances, np.eye(len(q) + 1)[-1])[0][: len(h)] > 0
    K = np.vstack([A, G[active]])
    matrix = np.block([[P, K.T], [K, np.zeros((len(K), len(K)))]])
    x, y = np.split(np.linalg.solve(matrix, np.r_[-q, b, h[active]]), [len(q)])
    if np.any(y[len(b) :] < 0) or np.any(G @ x > h + 1e-10):
        raise RuntimeError("the reference's active set fails the optimality conditions")
    return x, y, active, matrix


def _gradient(*instance: np.ndarray) -> tuple[np.ndarray, ...]:
    x, y, active, matrix = _solve(*instance)
    u, v = np.split(np.linalg.solve(matrix, np.r_[x, 0 * y]), [len(x)])
    of_rows, p = -np.outer(y, u) - np.outer(v, x), len(y) - active.sum()
    of_G, of_h = np.zeros((len(active), len(x))), np.zeros(len(active))
    of_G[active], of_h[active] = of_rows[p:], v[p:]
    return -(np.outer(u, x) + np.outer(x, u)) / 2, -u, of_rows[:p], v[:p], of_G, of_h


def control(tiny: bool, growth: int = 1) -> Control:
    """B9: 4 unit masses between two walls, joined by unit springs, with 3 forces between them."""
    count, horizon, masses = (4, 3, 4) if tiny else (512, 15, 4)
    states, forces = 2 * masses, masses - 1
    rates = np.zeros((states + forces,) * 2)
    rates[:masses, masses:states] = np.eye(masses)
    rates[masses:states, :masses] = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    rates[masses:states, states:] = np.eye(masses, forces) - np.eye(masses, forces, k=-1)
    A, B = np.hsplit(scipy.linalg.expm(TIME_STEP * rates)[:states], [states])
    powers, steps = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)], range(horizon)
    S = np.block([[powers[i - j] @ B if j <= i else 0 * B for j in steps] for i in steps])
    starts = np.random.default_rng(0).uniform(-0.9, 0.9, (count, states))
    free = np.tile(starts, (growth, 1)) @ np.vstack(powers[1:]).T
    is_position = np.arange(len(S)) % states < masses
    P, drift = S.T @ S + 2 * FORCE_COST * np.eye(S.shape[1]), free[:, is_position]
    return Control(P, free @ S, S[is_position], -MOST_POSITION - drift, MOST_POSITION - drift)


def dense(tiny: bool) -> Programs:
    """B10: Gaussian data, with a random point that meets the inequalities with room to spare."""
    count, n, p, m = (4, 8, 2, 6) if tiny else (256, 50, 10, 40)
    rng = np.random.default_rng(0)
    M, A, G, x = (rng.normal(size=(count, *shape)) for shape in [(n, n), (p, n), (m, n), (n, 1)])
    P, q = M @ M.swapaxes(1, 2) / n + 1e-3 * np.eye(n), rng.normal(size=(count, n))
    return Programs(P, q, A, (A @ x)[..., 0], G, (G @ x)[..., 0] + rng.uniform(size=(count, m)))
