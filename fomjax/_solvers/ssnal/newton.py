"""The Newton system (∇²f + K*WK + σI)d = −∇φ, with W = ρ(I − J)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import control, lapack, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import divide, first_usable
from fomjax._base.tree import Map, Vector, ones_like, over, times
from fomjax._components.probing import term_sizes
from fomjax._engine.method import Report
from fomjax._engine.solution import Status
from fomjax._solvers.ssnal.model import Scaled

LARGEST_FACTOR = 2_000
"""The most real variables for a Cholesky factor, which then takes about a tenth of a second."""
LARGEST_IMAGE = 2**25
"""Nor may A as a dense matrix have more entries than this, or than the data have."""
LEAST_DAMPING, DAMPING_GROWTH, MOST_DAMPING = 8, 16, 0.1
"""In units of ε, its rise after a failure, and the value at which f is taken not to be convex."""
FORCING, MAX_PRODUCTS = 0.05, 2_000
"""Conjugate gradients cut the residual by this factor, or stop after so many products."""
PROBES = 8
"""For the diagonal that preconditions them, to about 30%."""


class System(NamedTuple):
    """∇²φ at x, by its parts."""

    model: Scaled
    x: Vector
    hessian: Map
    W: Map
    sigma: Array

    def __call__(self, d: Vector) -> Vector:
        return self.hessian(d) + self.model.adjoint(self.W(self.model.forward(d))) + self.sigma * d

    @property
    def is_factored(self) -> bool:
        forward = self.model.model.A.forward
        size = sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(self.x))
        rows = sum(kind.size for kind in forward.out_types)
        return size <= LARGEST_FACTOR and rows * size <= max(LARGEST_IMAGE, 2 * tree.size(forward))

    def solve(self, b: Vector, damping: Array) -> Vector:
        return (_by_cholesky if self.is_factored else _by_conjugate_gradients)(self, b, damping)


def direction(solve: Callable[[Any, Array], Any], gradient: Any, damping: Array) -> Any:
    """Newton's direction, or 0 if the system proves not to be definite, and the next damping.

    The damping is the share of its diagonal that is added to the system, against rounding.
    """
    damping = jnp.maximum(damping, LEAST_DAMPING * tree.epsilon(gradient))
    d = solve(-gradient, damping)
    is_definite = tree.all_finite(d)
    d = tree.where(is_definite, d, tree.zeros_like(d))
    return d, damping * jnp.where(is_definite, 1 / 2, DAMPING_GROWTH)


def checked(report: Report, gradient: Any, damping: Array) -> Report:
    """The report, unless the step met a gradient that is not finite or an f that is not convex."""
    is_convex = damping <= MOST_DAMPING
    return report._replace(
        residual=jnp.where(tree.all_finite(gradient), report.residual, jnp.nan),
        status=jnp.where(is_convex, report.status, jnp.int32(Status.LINE_SEARCH_FAILED)),
    )


def solve_dense(matrix: Array, b: Array, damping: Array) -> Array:
    units = jnp.eye(len(b), dtype=b.dtype)
    factor = lapack.cholesky(matrix * (1 + damping * units))
    return lapack.solve_lower(factor, lapack.solve_lower(factor, b), transposed=True)


def _flatten(v: Vector) -> Array:
    parts = lambda leaf: (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,)
    return jnp.concatenate([part.ravel() for leaf in jax.tree.leaves(v) for part in parts(leaf)])


def _unflatten(flat: Array, like: Vector) -> Vector:
    leaves, structure = jax.tree.flatten(like)
    sizes = [leaf.size for leaf in leaves for _ in range(1 + jnp.iscomplexobj(leaf))]
    parts = iter(jnp.split(flat, np.cumsum(sizes)[:-1]))
    take = lambda v: lax.complex(next(parts), next(parts)) if jnp.iscomplexobj(v) else next(parts)
    return jax.tree.unflatten(structure, [take(leaf).reshape(leaf.shape) for leaf in leaves])


def _by_cholesky(system: System, b: Vector, damping: Array) -> Vector:
    flat = _flatten(b)
    units = control.vary(jnp.eye(flat.size, dtype=flat.dtype), control.varying_axes(flat))
    matrix = jax.vmap(lambda unit: _flatten(system(_unflatten(unit, b))))(units)
    return _unflatten(solve_dense(matrix, flat, damping), b)


def _diagonal(system: System) -> Vector:
    """That of W is exact where a prox acts entry by entry, and else Hutchinson's estimate."""
    model, like = system.model, system.model.forward(system.x)

    def probe(seed: Array) -> Vector:
        signs = jax.tree.map(jnp.sign, noise_like(like, seed))
        return jax.tree.map(lambda s, w: jnp.real(jnp.conj(s) * w), signs, system.W(signs))

    draws = jax.vmap(probe)(jnp.arange(PROBES))
    weights = jax.tree.map(lambda draw: jnp.abs(jnp.mean(draw, 0)), draws).tree
    roots = tree.cast_like(jax.tree.map(jnp.sqrt, weights.g), like.tree.g)
    columns = term_sizes(model.terms.A.adjoint, roots, PROBES)
    of_f = jax.tree.map(lambda h: first_usable(h, 0), model.hessian_diagonal(system.x))
    return of_f + times(columns, columns) + weights.h + system.sigma * ones_like(system.x)


class _Search(NamedTuple):
    d: Vector
    residual: Vector
    direction: Vector
    square: Array
    products: Array


def _by_conjugate_gradients(system: System, b: Vector, damping: Array) -> Vector:
    diagonal = lax.stop_gradient(_diagonal(system))

    def solve(product: Map, b: Vector) -> Vector:
        size = first_usable(tree.largest(b), 1)  # which keeps the squares in range
        b = b / size
        first = tree.inner(b, over(b, diagonal))

        def step(k: _Search) -> _Search:
            image = product(k.direction)
            curvature = tree.inner(k.direction, image)
            length = jnp.where(curvature > 0, k.square / curvature, jnp.nan)
            residual = k.residual - length * image
            square = tree.inner(residual, over(residual, diagonal))
            direction = over(residual, diagonal) + divide(square, k.square) * k.direction
            return _Search(k.d + length * k.direction, residual, direction, square, k.products + 1)

        is_rough = lambda k: (k.square > FORCING**2 * first) & (k.products < MAX_PRODUCTS)
        start = _Search(tree.zeros_like(b), b, over(b, diagonal), first, jnp.int32(0))
        return size * control.while_loop(is_rough, step, start).d

    damped = lambda d: system(d) + damping * times(d, diagonal)
    return lax.custom_linear_solve(damped, b, solve, symmetric=True)
