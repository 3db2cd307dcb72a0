"""Batches for a QP layer and a second-order cone layer, with exact solutions and gradients.

The loss is Σ½‖x*‖². Clarabel gives the active set, and Newton steps on it give the solution. With K
the Jacobian of that system and K(u, v) = (x*, 0), the gradient is −∂/∂θ of uᵀ∇ₓL + vᵀg.
"""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np

from benchmarks.method import Problem

NEWTON_STEPS, SAMPLE = 5, 8


class Layer(Problem):
    """An answer is the pair (gradients, solutions). Every instance has its own data."""

    accuracy = 1e-4

    def __init__(self, *arrays: np.ndarray) -> None:
        self.arrays = arrays

    def model(self) -> tuple[Any, list[Any], list[Any]]:
        """The CVXPY problem, its parameters and its variable."""
        import cvxpy as cp

        parameters = [cp.Parameter(array.shape[1:]) for array in self.arrays]
        x = cp.Variable(self.arrays[0].shape[-1])
        return self.problem(cp, x, *parameters), parameters, [x]

    def problem(self, cp: Any, x: Any, *parameters: Any) -> Any:
        raise NotImplementedError

    def conditions(self, x: np.ndarray, y: np.ndarray, *data: Any) -> tuple[Any, ...]:
        """∇f, ∇²L, the constraints g and their Jacobian, and which of them are equations."""
        raise NotImplementedError

    def gradients(self, x: Any, y: Any, u: Any, v: Any, *data: Any) -> list[np.ndarray]:
        raise NotImplementedError

    def _exact(self, x: np.ndarray, y: np.ndarray, data: Any) -> tuple[list[np.ndarray], Any]:
        _, _, g, _, is_equation = self.conditions(x, y, *data)
        active, n = is_equation | (y > -g), len(x)
        y, v = y * active, np.zeros_like(y)
        for _ in range(NEWTON_STEPS):
            slope, H, g, J, _ = self.conditions(x, y, *data)
            K = np.block([[H, J[active].T], [J[active], np.zeros((active.sum(),) * 2)]])
            step = np.linalg.solve(K, np.append(slope + y @ J, g[active]))
            x, y[active] = x - step[:n], y[active] - step[n:]
        if np.any(g[~active] > 0) or np.any(y[~is_equation] < 0) or np.abs(step).max() > 1e-9:
            raise RuntimeError("the reference's active set fails the optimality conditions")
        u, v[active] = np.split(np.linalg.solve(K, np.pad(x, (0, active.sum()))), [n])
        return self.gradients(x, y, u, v, *data), x

    @functools.cached_property
    def exact(self) -> list[np.ndarray]:
        """The gradient in each parameter, and then the solutions."""
        (problem, parameters, (x,)), rows = self.model(), []
        for data in zip(*self.arrays, strict=True):
            for parameter, value in zip(parameters, data, strict=True):
                parameter.value = value
            with warnings.catch_warnings(action="ignore"):  # a rough answer is enough
                problem.solve(solver="CLARABEL")
            y = np.concatenate([np.ravel(c.dual_value) for c in problem.constraints])
            gradients, solution = self._exact(x.value, y, data)
            rows.append([*gradients, solution])
        return [np.array(column) for column in zip(*rows, strict=True)]

    def error(self, answer: Any) -> float:
        """Of the worst instance's gradient or solution, relative to its largest entry."""
        flat = lambda arrays: np.hstack([np.reshape(a, (len(a), -1)) for a in arrays])
        pairs = (flat(answer[0]), flat(self.exact[:-1])), (answer[1], self.exact[-1])
        return float(np.max([np.abs(a - b).max(1) / np.abs(b).max(1) for a, b in pairs]))

    def sample(self) -> tuple[Layer, float]:
        return type(self)(*(a[:SAMPLE] for a in self.arrays)), len(self.arrays[0]) / SAMPLE


class Quadratic(Layer):
    """min ½‖Rx‖² + qᵀx subject to Ax = b and Gx ≤ h."""

    @classmethod
    def random(cls, count: int, n: int) -> Quadratic:
        draw = lambda *shape: rng.normal(size=(count, *shape))
        rng = np.random.default_rng(0)
        R, A, G, x = np.eye(n) + draw(n, n) / (2 * n**0.5), draw(n // 4, n), draw(n, n), draw(n)
        times = functools.partial(np.einsum, "kmn,kn->km")
        return cls(R, draw(n), A, times(A, x), G, times(G, x) + np.abs(draw(n)))

    def problem(self, cp: Any, x: Any, *parameters: Any) -> Any:
        R, q, A, b, G, h = parameters
        return cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + q @ x), [A @ x == b, G @ x <= h])

    def conditions(self, x: np.ndarray, y: np.ndarray, *data: Any) -> tuple[Any, ...]:
        R, q, A, b, G, h = data
        J = np.vstack([A, G])
        return R @ x @ R + q, R.T @ R, J @ x - np.append(b, h), J, np.arange(len(J)) < len(A)

    def gradients(self, x: Any, y: Any, u: Any, v: Any, *data: Any) -> list[np.ndarray]:
        R, k = data[0], len(data[2])
        J = -np.outer(y, u) - np.outer(v, x)
        return [-np.outer(R @ u, x) - np.outer(R @ x, u), -u, J[:k], v[:k], J[k:], v[k:]]


class SecondOrder(Layer):
    """min ½‖x − p‖² subject to ‖Fᵢx + gᵢ‖ ≤ cᵢᵀx + dᵢ, with the Fᵢ and the gᵢ stacked."""

    ROWS = 5

    @classmethod
    def random(cls, count: int, n: int) -> SecondOrder:
        draw = lambda *shape: rng.normal(size=(count, *shape))
        rng, k = np.random.default_rng(0), n // 4
        F, g = draw(k * cls.ROWS, n), draw(k * cls.ROWS)
        c = draw(k, n) / n**0.5  # short, so that no solution is at a cone's apex
        d = np.linalg.norm(g.reshape(count, k, -1), axis=2) + np.abs(draw(k))  # so 0 is feasible
        return cls(draw(n), F, g, c, d)

    def problem(self, cp: Any, x: Any, *parameters: Any) -> Any:
        p, F, g, c, d = parameters
        norms = cp.norm(cp.reshape(F @ x + g, (d.size, self.ROWS), order="C"), axis=1)
        return cp.Problem(cp.Minimize(cp.sum_squares(x - p) / 2), [norms <= c @ x + d])

    def _cones(self, x: np.ndarray, y: np.ndarray, F: Any, g: Any) -> tuple[Any, ...]:
        """Each Fᵢ, and the value, the gradient and yᵢ times the Hessian of the norm there."""
        r = (F @ x + g).reshape(-1, self.ROWS)
        norms = np.linalg.norm(r, axis=1)
        w = r / norms[:, None]
        W = (np.eye(self.ROWS) - w[:, :, None] * w[:, None]) * (y / norms)[:, None, None]
        return F.reshape(*r.shape, -1), norms, w, W

    def conditions(self, x: np.ndarray, y: np.ndarray, *data: Any) -> tuple[Any, ...]:
        p, F, g, c, d = data
        F, norms, w, W = self._cones(x, y, F, g)
        H = np.eye(len(x)) + (F.mT @ W @ F).sum(0)
        return (
            x - p,
            H,
            norms - c @ x - d,
            np.einsum("kr,krn->kn", w, F) - c,
            np.zeros(len(d), bool),
        )

    def gradients(self, x: Any, y: Any, u: Any, v: Any, *data: Any) -> list[np.ndarray]:
        F, _, w, W = self._cones(x, y, *data[1:3])
        of_g = -(np.einsum("krs,ks->kr", W, F @ u) + v[:, None] * w).ravel()
        of_F = np.outer(of_g, x) - np.outer(y[:, None] * w, u)
        return [u, of_F, of_g, np.outer(y, u) + np.outer(v, x), v]
