"""Ruiz's scaling (2001) of the columns of ∇²f and A together, and of the rows of A."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.scalars import finite_or_zero, first_usable
from fomjax._base.tree import Vector, ones_like, over, times
from fomjax._components.probing import term_sizes
from fomjax._components.scaling import MAX_EXPONENT, DiagonalScaling, log_sizes
from fomjax._solvers.ssnal.model import Model

SWEEPS, PROBES = 4, 8
"""Newton's steps do not depend on the scales, so rough ones serve to weigh the penalties."""


def _powers_of_two(sizes: Vector, *, centred: bool) -> Vector:
    """A size of 0 gets the typical one, which is 1 if they are `centred`."""
    logs, level, _ = log_sizes(sizes)

    def power(log: Array) -> Array:
        exponent = jnp.round(jnp.clip(log, -MAX_EXPONENT, MAX_EXPONENT) + (0 if centred else level))
        bits = (jnp.clip(exponent, -126, 127).astype(jnp.int32) + 127) * 2**23  # exp2 is not exact
        return lax.bitcast_convert_type(bits, jnp.float32).astype(log.dtype)

    return jax.tree.map(power, logs)


def _relative(sizes: Vector) -> Vector:
    return sizes / jnp.exp2(log_sizes(sizes)[1])


def equilibrate(model: Model, x: Vector) -> tuple[DiagonalScaling, Array]:
    """Scales in which the rows of A have about norm 1, and the mean curvature of f in them.

    Neither the units of the objective nor those of x change how ∇²f is weighed against A.
    """
    model, x = lax.stop_gradient((model, x))
    A, image = model.A, model.A.forward.zeros()
    roots = jax.tree.map(lambda h: jnp.sqrt(jnp.abs(finite_or_zero(h))), model.hessian_diagonal(x))

    def rows_for(columns: Vector) -> Vector:
        sizes = term_sizes(A.forward, tree.cast_like(columns, x), PROBES)
        return _powers_of_two(model.g.pool(sizes), centred=False)

    def sweep(scaling: DiagonalScaling) -> tuple[DiagonalScaling, None]:
        weights = tree.cast_like(over(ones_like(image), scaling.z), image)
        of_A, of_f = (times(v, scaling.x) for v in (term_sizes(A.adjoint, weights, PROBES), roots))
        sizes = model.h.pool(jax.tree.map(jnp.maximum, _relative(of_A), _relative(of_f)))
        sizes = jax.tree.map(lambda size: first_usable(size, 1), sizes)
        columns = _powers_of_two(over(scaling.x, sizes), centred=True)  # type: ignore[arg-type]
        return DiagonalScaling(columns, rows_for(columns)), None

    jacobi = over(ones_like(x), _powers_of_two(model.h.pool(roots), centred=True))
    scaling = control.scan(sweep, DiagonalScaling(jacobi, rows_for(jacobi)), SWEEPS)[0]
    curvature = tree.norm(times(roots, scaling.x)) ** 2 / max(tree.size(x), 1)
    return scaling, curvature
