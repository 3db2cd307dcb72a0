"""Diagonal scaling, for every solver that scales.

Raw data has columns of very different sizes, and a first-order method needs about as many steps
as their ratio. Scaling removes that, wherever the prox can follow it (`blocks`). It comes in two
equivalent forms: *units*, in which a method holds its variables, and a *metric*, the squares of
the units, which multiplies a step and so may change on the way. Both are powers of two, so they
are exact, and constant under small changes of the data.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Map, Scalar, Vector, ones_like, over, times
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.linear import Linear

PROBES = 16
"""How many random vectors estimate the norms of a map's rows."""
MAX_EXPONENT = 30
"""Units lie within 2^±30 of their geometric mean, so that their fourth powers fit float32."""


class Units(NamedTuple):
    """The user's x and Ax are these times the method's. None stands for ones."""

    x: Vector | None = None
    z: Vector | None = None


def norm_in(v: Vector, metric: Vector | None, *, dual: bool = False) -> Array:
    """The length of a point or, with `dual`, of a gradient."""
    return tree.norm(times(v, weights(metric, dual=dual)))


def weights(metric: Vector | None, *, dual: bool = False) -> Vector | None:
    """The factors that turn a length in the metric into a Euclidean one."""
    return jax.tree.map(jnp.sqrt if dual else lax.rsqrt, metric)


def prox_in(g: Any, x: Vector, slope: Vector, t: Scalar, metric: Vector | None) -> Vector:
    """argmin_u g(u) + ⟨slope, u⟩ + ‖u − x‖²/(2t), with the norm of the metric."""
    if metric is None:
        return g.prox(x - t * slope, t)
    return g.block_prox(x - times(slope, t * metric), t * metric)


def term_in(g: Scalable, unit: Vector | None) -> Scalable:
    """u ↦ g(unit·u), for units that are constant on the blocks of g."""
    if unit is None:
        return g

    def prox(u: Vector, alpha: Scalar) -> Vector:
        steps = times(alpha * unit, unit)
        return over(g.block_prox(times(u, unit), steps), unit)

    return g._replace(value=lambda u: g.value(times(u, unit)), prox=prox)


def map_in(A: Linear, units: Units) -> Linear:
    """A between the method's variables."""
    return A._replace(
        forward=lambda x: over(A.forward(times(x, units.x)), units.z),
        adjoint=lambda y: times(A.adjoint(over(y, units.z)), units.x),
    )


def _typical_sizes(draw: Callable[[Array], Vector], like: Vector, count: int) -> Vector:
    """The standard deviation of each entry of `draw(seed)`, from so many seeds."""

    def add(carry: tuple[Vector, Array]) -> tuple[tuple[Vector, Array], None]:
        total, seed = carry
        return (jax.tree.map(lambda t, v: t + jnp.abs(v), total, draw(seed)), seed + 1), None

    start = tree.zeros_like(ones_like(like)), jnp.int32(1)
    return control.scan(add, start, count)[0][0] * (1.25 / count)  # E|N(0, 1)| is 1/1.25


def _row_norms(apply: Map, source: Vector, target: Vector) -> Vector:
    """The norms of a map's rows, to about 20%, as the typical sizes of its results on noise."""
    return _typical_sizes(lambda seed: apply(noise_like(source, seed)), target, PROBES)


def log_sizes(sizes: Vector) -> tuple[Vector, Array, Array]:
    """The log₂ of each positive entry less the mean (0 elsewhere), the mean, and the count."""
    known = jax.tree.map(lambda size: (size > 0) & (size < jnp.inf), sizes)
    logs = jax.tree.map(lambda size, k: jnp.log2(jnp.where(k, size, 1)), sizes, known)
    count = tree.total(jax.tree.map(lambda k, log: k.astype(log.dtype), known, logs))
    mean = tree.total(logs) / jnp.maximum(count, 1)
    return jax.tree.map(lambda log, k: jnp.where(k, log - mean, 0), logs, known), mean, count


def _as_units(sizes: Vector, most: int = MAX_EXPONENT) -> Vector:
    """The sizes over their geometric mean. They are ones if they differ by no more than noise."""
    logs, _, count = log_sizes(sizes)
    uneven = (tree.inner(logs, logs) > count / 4) | (tree.largest(logs) > 2.5)

    def power(log: Array) -> Array:
        exponent = jnp.clip(jnp.round(jnp.where(uneven, log, 0)), -most, most)
        bits = (exponent.astype(jnp.int32) + 127) * 2**23  # exp2 would not be exact
        return lax.bitcast_convert_type(bits, jnp.float32).astype(log.dtype)

    return jax.tree.map(power, logs)


def jacobi_metric(sizes: Vector) -> Vector:
    """The inverse of a Hessian's diagonal. An entry that is not positive gets a typical one."""
    typical = jnp.exp2(jnp.round(log_sizes(sizes)[1]))
    return over(ones_like(sizes) / typical, _as_units(sizes, 2 * MAX_EXPONENT))


def common_sizes(new: Vector, old: Vector) -> Vector:
    """Sizes at the level of `new`, each only as far from the typical one as both sets agree."""
    known = lambda a, b: jax.tree.map(first_usable, a, b)
    (logs, level, _), (others, _, _) = log_sizes(known(new, old)), log_sizes(known(old, new))
    agreed = lambda a, b: jnp.clip(a, jnp.minimum(b, 0), jnp.maximum(b, 0))
    return jax.tree.map(lambda a, b: jnp.exp2(agreed(a, b) + level), logs, others)


def natural_units(draw: Callable[[Array], Vector], like: Vector) -> Vector:
    """Units of x in which random gradients, `draw(seed)`, have entries of one size."""
    return over(ones_like(like), _as_units(_typical_sizes(draw, like, PROBES // 4)))


def column_units(A: Linear, f: Any, x: Vector, z: Vector, floor: Scalar = 0.0) -> Vector:
    """Units of x that even out the columns of A, of which none counts as shorter than `floor`."""
    sizes = f.pool(_row_norms(A.adjoint, z, x))
    return over(ones_like(x), _as_units(jax.tree.map(lambda size: size + floor, sizes)))


def equilibrate(A: Linear, x: Vector, z: Vector, f: Any, g: Any) -> Units:
    """Even out the columns for f(x), the rows for g(Ax), or both in turn."""
    A, x, z = lax.stop_gradient((A, x, z))

    def sweep(units: Units) -> tuple[Units, None]:
        if g:
            sizes = g.pool(_row_norms(map_in(A, Units(x=units.x)).forward, x, z))
            units = units._replace(z=_as_units(sizes))
        if f:
            units = units._replace(x=column_units(map_in(A, Units(z=units.z)), f, x, z))
        return units, None

    if not (f and g):
        return sweep(Units())[0]
    return control.scan(sweep, Units(ones_like(x), ones_like(z)), 2)[0]
