"""A unit for each entry of x and of Ax, chosen so that the columns and rows of A are alike.

Raw data has columns of very different sizes, and a first-order method needs about as many steps
as their ratio. A change of units removes that, wherever the prox can follow it. Units are powers
of two, so the change is exact, and constant under small changes of the data.
"""

from __future__ import annotations

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._solvers.entrywise import entrywise_prox
from fomjax._solvers.operator_norm import noise_like
from fomjax._solvers.terms import Linear, Proximable
from fomjax._tree import Map, Scalar, Vector

PROBES = 16
MAX_EXPONENT = 24


class Units(NamedTuple):
    """The user's x and Ax are these times the method's. None stands for ones."""

    x: Vector | None = None
    z: Vector | None = None


def times(v: Vector, unit: Vector | None) -> Vector:
    return v if unit is None else jax.tree.map(operator.mul, v, unit)


def over(v: Vector, unit: Vector | None) -> Vector:
    return v if unit is None else jax.tree.map(operator.truediv, v, unit)


def ones_like(v: Vector) -> Vector:
    return jax.tree.map(lambda leaf: jnp.ones_like(leaf, tree.real_dtype(leaf)), v)


def term_in(g: Proximable, unit: Vector | None) -> Proximable:
    """u ↦ g(unit·u), for an entrywise g."""
    if unit is None:
        return g

    def prox(u: Vector, alpha: Scalar) -> Vector:
        steps = times(alpha * unit, unit)
        return over(entrywise_prox(g.prox, times(u, unit), steps), unit)

    return g._replace(value=lambda u: g.value(times(u, unit)), prox=prox)


def map_in(A: Linear, units: Units) -> Linear:
    """A between the method's variables."""
    return A._replace(
        forward=lambda x: over(A.forward(times(x, units.x)), units.z),
        adjoint=lambda y: times(A.adjoint(over(y, units.z)), units.x),
    )


def _row_norms(apply: Map, source: Vector, target: Vector) -> Vector:
    """The norms of a map's rows, to about 20%, as the typical sizes of its results on noise."""

    def add(carry: tuple[Vector, Array]) -> tuple[tuple[Vector, Array], None]:
        total, seed = carry
        image = apply(noise_like(source, seed))
        return (jax.tree.map(lambda t, v: t + jnp.abs(v), total, image), seed + 1), None

    start = tree.zeros_like(ones_like(target)), jnp.int32(1)
    return control.scan(add, start, PROBES)[0][0] * (1.25 / PROBES)  # E|N(0, 1)| is 1/1.25


def log_sizes(sizes: Vector) -> tuple[Vector, Array, Array]:
    """The log₂ of each positive entry less the mean (0 elsewhere), the mean, and the count."""
    known = jax.tree.map(lambda size: (size > 0) & (size < jnp.inf), sizes)
    logs = jax.tree.map(lambda size, k: jnp.log2(jnp.where(k, size, 1)), sizes, known)
    count = tree.total(jax.tree.map(lambda k, log: k.astype(log.dtype), known, logs))
    mean = tree.total(logs) / jnp.maximum(count, 1)
    return jax.tree.map(lambda log, k: jnp.where(k, log - mean, 0), logs, known), mean, count


def _as_units(sizes: Vector) -> Vector:
    """The sizes over their geometric mean. They are ones if they differ by no more than noise."""
    logs, _, count = log_sizes(sizes)
    uneven = (tree.inner(logs, logs) > count / 4) | (tree.largest(logs) > 2.5)

    def power(log: Array) -> Array:
        exponent = jnp.clip(jnp.round(jnp.where(uneven, log, 0)), -MAX_EXPONENT, MAX_EXPONENT)
        bits = (exponent.astype(jnp.int32) + 127) * 2**23  # exp2 would not be exact
        return lax.bitcast_convert_type(bits, jnp.float32).astype(log.dtype)

    return jax.tree.map(power, logs)


def column_units(A: Linear, x: Vector, z: Vector, floor: Scalar = 0.0) -> Vector:
    """Units of x that even out the columns of A, of which none counts as shorter than `floor`."""
    sizes = _row_norms(A.adjoint, z, x)
    return over(ones_like(x), _as_units(jax.tree.map(lambda size: size + floor, sizes)))


def equilibrate(A: Linear, x: Vector, z: Vector, columns: bool, rows: bool) -> Units:
    """Even out the columns, the rows, or both in turn."""
    A, x, z = lax.stop_gradient((A, x, z))

    def sweep(units: Units) -> tuple[Units, None]:
        if rows:
            sizes = _row_norms(map_in(A, Units(x=units.x)).forward, x, z)
            units = units._replace(z=_as_units(sizes))
        if columns:
            units = units._replace(x=column_units(map_in(A, Units(z=units.z)), x, z))
        return units, None

    if not (rows and columns):
        return sweep(Units())[0]
    return control.scan(sweep, Units(ones_like(x), ones_like(z)), 2)[0]
