"""Ruiz's scaling (2001) of the columns of ∇²f and A together, and of the rows of A."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.scalars import finite_or_zero
from fomjax._base.tree import Vector, ones_like, over, times
from fomjax._components.probing import term_sizes
from fomjax._components.scaling import PROBES, DiagonalScaling, as_scales, log_sizes
from fomjax._solvers.ssnal.model import Model

SWEEPS = 4
"""Newton's steps do not depend on the scales, so rough ones serve to weigh the penalties."""


def relative(sizes: Any) -> Any:
    """The sizes over their geometric mean."""
    return sizes / jnp.exp2(log_sizes(sizes)[1])


def equilibrate(model: Model, x: Vector) -> tuple[DiagonalScaling, Array]:
    """Scales in which the rows of A have about norm 1, and the mean curvature of f in them.

    Neither the units of the objective nor those of x change how ∇²f is weighed against A.
    """
    model, x = lax.stop_gradient((model, x))
    A, image = model.A, model.A.forward.zeros()
    roots = jax.tree.map(lambda h: jnp.sqrt(jnp.abs(finite_or_zero(h))), model.hessian_diagonal(x))

    def sweep(carry: tuple[Vector, Vector]) -> tuple[tuple[Vector, Vector], DiagonalScaling]:
        columns = over(carry[0], as_scales(model.h.pool(carry[1])))
        sizes = model.g.pool(term_sizes(A.forward, tree.cast_like(columns, x), PROBES))
        level = jnp.ldexp(
            jnp.ones_like(tree.largest(sizes)), jnp.round(log_sizes(sizes)[1]).astype(int)
        )
        rows = as_scales(sizes) * level
        weights = tree.cast_like(over(ones_like(image), rows), image)
        of_A, of_f = (times(v, columns) for v in (term_sizes(A.adjoint, weights, PROBES), roots))
        sizes = jax.tree.map(jnp.maximum, relative(of_A), relative(of_f))
        return (columns, sizes), DiagonalScaling(columns, rows)

    scalings = control.scan(sweep, (ones_like(x), roots), 1 + SWEEPS)[1]  # from Jacobi's
    scaling = jax.tree.map(lambda each: each[-1], scalings)
    return scaling, tree.norm(times(roots, scaling.x)) ** 2 / max(tree.size(x), 1)
