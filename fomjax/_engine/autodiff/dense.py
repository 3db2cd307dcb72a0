"""The symmetric form of a small quadratic program, solved with one Cholesky factor.

Where the proxes are piecewise linear, J is a projection and W is the KKT matrix of the active set,

    Hx + Bᵀy = c,   Bx = d,

once H is given the identity on what J removes from x. The method of multipliers solves this with a
factor of H + ρBᵀB, also where H is singular or the active rows are dependent. Each of its steps is
one of iterative refinement, so the last change shows the error.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree

from fomjax._base import control, lapack, tree
from fomjax._base.random import noise_like
from fomjax._base.tree import Vector
from fomjax._engine.autodiff.fixed_point import Jacobian, negate_dual, primal
from fomjax._engine.autodiff.tolerances import tolerances
from fomjax._engine.cpu import fusion, triangular
from fomjax._tracing.capture import Layout, compiled, pack

PENALTY = 0.45
"""ρ, as a power of 1/ε. A step leaves 1/ρ of the error of y, and the factor ερ of that of x."""
MOST_STEPS = 8
"""Well-posed systems take 2 in float64, and up to 4 in float32."""
MARGIN = 1 / 16
"""The last change may be this share of the error that a linear solve is allowed."""


class _Iterate(NamedTuple):
    x: Array
    y: Array
    steps: Array
    has_settled: Array


def solve(M: Jacobian, rhs: Vector) -> tuple[Vector, Array]:
    """The w with Ww = rhs, and whether that is its only x and the steps have settled there."""
    layout, leaves = pack((M, rhs))
    one = compiled(_solve, layout)
    in_turn = sequential_vmap(lambda leaves: fusion.fused(compiled(_on_cpu, layout), leaves))
    if control.is_manual():
        return one(leaves)
    return lax.platform_dependent(leaves, cpu=in_turn, default=one)


def _on_cpu(layout: Layout, leaves: list[Any]) -> tuple[Vector, Array]:
    return _solve(layout, leaves, on_cpu=True)


def _solve(layout: Layout, leaves: list[Any], on_cpu: bool = False) -> tuple[Vector, Array]:
    M, rhs = layout.unpack(leaves)
    (c, as_x), (d, as_y) = map(ravel_pytree, rhs.tree)
    no_dual, eps = as_y(jnp.zeros_like(d)), tree.epsilon(c)

    def column(unit: Array) -> tuple[Array, Array]:
        free = M.J(Vector((as_x(unit), no_dual)))
        of_x, of_y = negate_dual(M.J(M.K(Vector((primal(free), no_dual))))).tree
        return ravel_pytree(of_x)[0] + (unit - ravel_pytree(primal(free))[0]), ravel_pytree(of_y)[0]

    units = control.vary(jnp.eye(len(c), dtype=c.dtype), control.varying_axes(c))
    (H, B), rho = jax.vmap(column, out_axes=1)(units), eps**-PENALTY
    L = lapack.cholesky(H + rho * (B.T @ B))
    inverse = triangular.inverse(L, on_cpu=on_cpu)
    allowed = MARGIN * tolerances(c).error

    def refine(c: Array, d: Array) -> _Iterate:
        def step(old: _Iterate) -> _Iterate:
            miss = B @ old.x - d
            dx = (inverse @ (c - H @ old.x - (old.y + rho * miss) @ B)) @ inverse
            dy = rho * (miss + B @ dx)
            x, y = old.x + dx, old.y + dy
            dx, dy, x_size, size = map(tree.largest, (dx, dy, x, (x, y)))
            has_settled = (dx <= allowed * x_size + eps * size) & (dy <= allowed * size)
            return _Iterate(x, y, old.steps + 1, has_settled)

        start = _Iterate(jnp.zeros_like(c), jnp.zeros_like(d), jnp.int32(0), jnp.bool_(False))
        return control.while_loop(lambda k: ~k.has_settled & (k.steps < MOST_STEPS), step, start)

    # If x is not unique the system is singular, and a random right side then has no solution.
    found, probe = refine(c, d), refine(noise_like(Vector(c)).tree, jnp.zeros_like(d))
    return Vector((as_x(found.x), as_y(found.y))), found.has_settled & probe.has_settled
