"""Matrix-free iterations for a linear system."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._engine import schedule
from fomjax._engine.capture import Oracle, call_compiled
from fomjax._engine.loop import Problem
from fomjax._engine.method import RUNNING, Method, Report, Result
from fomjax._engine.options import Options
from fomjax._engine.solution import Status
from fomjax._scalars import divide
from fomjax._tree import Map, Vector


def length(v: Vector) -> Array:
    return jnp.sqrt(tree.inner(v, v))


class _Iterate(NamedTuple):
    u: Vector
    r: Vector
    p: Vector
    rho: Array
    best: Vector
    least: Array
    steps: Array
    fell_at: Array


class _Bicgstab(Method):
    """A method like any other, so that a batch of systems shares a pool of lanes."""

    name: ClassVar = "BiCGStab"

    def __init__(self, forward: Oracle, b: Vector) -> None:
        self.forward, self.b = forward, b

    def init(self, x0: Vector, memory: None) -> _Iterate:
        size, none = length(self.b), jnp.int32(0)
        return _Iterate(x0, self.b, self.b, size**2, x0, size, none, none)

    def step(self, k: _Iterate) -> tuple[_Iterate, Report]:
        v = self.forward(k.p)
        alpha = k.rho / tree.inner(self.b, v)
        s = k.r - v * alpha
        t = self.forward(s)
        omega = divide(*tree.inner_products((t, s), (t, t)))
        u, r = k.u + k.p * alpha + s * omega, s - t * omega
        rho, square = tree.inner_products((self.b, r), (r, r))
        p, error = r + (k.p - v * omega) * (rho / k.rho * alpha / omega), jnp.sqrt(square)
        best, least = tree.where(error < k.least, (u, error), (k.best, k.least))
        fell_at = jnp.where(error < 0.9 * k.least, k.steps, k.fell_at)

        patience = min(2 * tree.size(self.b), 200) + 10
        status = jnp.where(k.steps < 2 * fell_at + patience, RUNNING, int(Status.STALLED))
        new = _Iterate(u, r, p, rho, best, least, k.steps + 1, fell_at)
        return new, Report(0.0, error, 0.0, alpha, True, status)

    def result(self, state: _Iterate) -> Result:
        return Result(state.best, state.least, None)


def bicgstab(forward: Oracle, b: Vector, target: float, options: Options) -> Vector:
    """The iterate of least residual. It gives up once that has stopped falling."""
    method, tol = _Bicgstab(forward, b), jnp.asarray(target, tree.real_dtype(b))
    start = control.vary(tree.zeros_like(b), control.varying_axes((method, forward.out_types)))
    return call_compiled(schedule.run, Problem(method, start, None, tol, options)).x


class _Bidiagonal(NamedTuple):
    solution: Vector
    left: Vector
    right: Vector
    direction: Vector
    alpha: Array
    rho: Array
    error: Array
    norm: Array
    found: Array
    steps: Array


def lsqr(
    forward: Map, transposed: Map, b: Vector, target: float, limit: int
) -> tuple[Vector, Array]:
    """Paige and Saunders' LSQR for ‖b‖ = 1: the least-squares solution, and whether it was met."""

    def normalise(v: Vector) -> tuple[Vector, Array]:
        size = length(v)
        return v * divide(1, size), size

    def step(k: _Bidiagonal) -> _Bidiagonal:
        left, beta = normalise(forward(k.right) - k.left * k.alpha)
        right, alpha = normalise(transposed(left) - k.right * beta)
        rho = jnp.hypot(k.rho, beta)
        cos, sin = k.rho / rho, beta / rho
        solution = k.solution + k.direction * (cos * k.error / rho)
        direction = right - k.direction * (sin * alpha / rho)
        error, norm = sin * k.error, jnp.maximum(k.norm, jnp.hypot(alpha, beta))
        # ‖Mᵀr‖ is error·alpha·|cos|, so the second test is that of the normal equations.
        found = (error <= target) | (alpha * jnp.abs(cos) <= target * norm)
        return _Bidiagonal(
            solution, left, right, direction, alpha, -cos * alpha, error, norm, found, k.steps + 1
        )

    right, alpha = normalise(transposed(b))
    zero, size = tree.zeros_like(b), length(b)
    start = _Bidiagonal(zero, b, right, right, alpha, alpha, size, alpha, alpha == 0, jnp.int32(0))
    end = control.while_loop(
        lambda k: ~k.found & (k.steps < limit) & jnp.isfinite(k.error), step, start
    )
    return end.solution, end.found
