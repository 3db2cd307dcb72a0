"""Diagonal scaling, for every solver that scales.

Raw data has columns of very different sizes, and a first-order method needs about as many steps
as their ratio. Scaling removes that, wherever the prox can follow it (`blocks`). It comes in two
equivalent forms: *scales*, in which a method holds its variables, and a *metric*, the squares of
the scales, which multiplies a step and so may change on the way. Both are powers of two, so they
are exact, and constant under small changes of the data.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import GRID_OFFSET, divide, first_usable
from fomjax._base.tree import Map, Scalar, Vector, ones_like, over, times
from fomjax._engine.method import Splitting
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.linear import Linear

PROBES, FEW_PROBES = 16, 4
"""How many random vectors estimate the norms of a map's rows: to 20%, and to a factor of 2."""
NOISE_VARIANCE, NOISE_PEAK = 1 / 4, 2.5
"""In octaves, how far those estimates scatter where the true norms are equal."""
SWEEPS = 2
"""Of equilibration. The estimates are too rough for more to help."""
ADAGRAD_RANGE = 1e-6
"""The least share of the largest gradient that an entry's is taken to be."""
MAX_EXPONENT = 30
"""Scales lie within 2^±30 of their geometric mean, so that their fourth powers fit float32."""


class DiagonalScaling(NamedTuple):
    """The user's x and Ax are these times the method's. None stands for ones."""

    x: Vector | None = None
    z: Vector | None = None


def norm_in(v: Vector, metric: Vector | None, *, dual: bool = False) -> Array:
    """The length of a point or, with `dual`, of a gradient."""
    return tree.norm(times(v, weights(metric, dual=dual)))


def weights(metric: Vector | None, *, dual: bool = False) -> Vector | None:
    """The factors that turn a length in the metric into a Euclidean one."""
    return jax.tree.map(jnp.sqrt if dual else lax.rsqrt, metric)


def prox_in(g: Any, x: Vector, gradient: Vector, t: Scalar, metric: Vector | None) -> Vector:
    """argmin_u g(u) + ⟨gradient, u⟩ + ‖u − x‖²/(2t), with the norm of the metric."""
    if metric is None:
        return g.prox(x - t * gradient, t)
    return g.block_prox(x - times(gradient, t * metric), t * metric)


def term_in(g: Scalable, scale: Vector | None) -> Scalable:
    """u ↦ g(scale·u), for scales that are constant on the blocks of g."""
    if scale is None:
        return g

    def prox(g: Scalable, scale: Vector, u: Vector, alpha: Scalar) -> Vector:
        return over(g.block_prox(times(u, scale), times(alpha * scale, scale)), scale)

    value = lambda g, scale, u: g.value(times(u, scale))
    return g._replace(value=Partial(value, g, scale), prox=Partial(prox, g, scale))


def map_in(A: Linear, scaling: DiagonalScaling) -> Linear:
    """A between the method's variables."""
    forward = lambda A, s, x: over(A.forward(times(x, s.x)), s.z)
    adjoint = lambda A, s, y: times(A.adjoint(over(y, s.z)), s.x)
    return A._replace(forward=Partial(forward, A, scaling), adjoint=Partial(adjoint, A, scaling))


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


def as_scales(sizes: Vector, most: int = MAX_EXPONENT) -> Vector:
    """The sizes over their geometric mean. They are ones if they differ by no more than noise."""
    logs, _, count = log_sizes(sizes)
    uneven = (tree.inner(logs, logs) > NOISE_VARIANCE * count) | (tree.largest(logs) > NOISE_PEAK)

    def power(log: Array) -> Array:
        exponent = jnp.clip(jnp.round(jnp.where(uneven, log, 0)), -most, most)
        bits = (exponent.astype(jnp.int32) + 127) * 2**23  # exp2 would not be exact
        return lax.bitcast_convert_type(bits, jnp.float32).astype(log.dtype)

    return jax.tree.map(power, logs)


def jacobi_metric(sizes: Vector) -> Vector:
    """The inverse of a Hessian's diagonal. An entry that is not positive gets a typical one."""
    typical = jnp.exp2(jnp.round(log_sizes(sizes)[1]))
    return over(ones_like(sizes) / typical, as_scales(sizes, 2 * MAX_EXPONENT))


def common_sizes(new: Vector, old: Vector) -> Vector:
    """Sizes at the level of `new`, each only as far from the typical one as both sets agree."""
    known = lambda a, b: jax.tree.map(first_usable, a, b)
    (logs, level, _), (others, _, _) = log_sizes(known(new, old)), log_sizes(known(old, new))
    agreed = lambda a, b: jnp.clip(a, jnp.minimum(b, 0), jnp.maximum(b, 0))
    return jax.tree.map(lambda a, b: jnp.exp2(agreed(a, b) + level), logs, others)


def natural_scales(draw: Callable[[Array], Vector], like: Vector) -> Vector:
    """Scales of x in which random gradients, `draw(seed)`, have entries of one size."""
    return over(ones_like(like), as_scales(_typical_sizes(draw, like, FEW_PROBES)))


def column_scales(A: Linear, f: Any, x: Vector, z: Vector, floor: Scalar = 0.0) -> Vector:
    """Scales of x that even out the columns of A, of which none counts as shorter than `floor`."""
    sizes = f.pool(_row_norms(A.adjoint, z, x))
    return over(ones_like(x), as_scales(jax.tree.map(lambda size: size + floor, sizes)))


def equilibrate(A: Linear, x: Vector, z: Vector, f: Any, g: Any) -> DiagonalScaling:
    """Even out the columns for f(x), the rows for g(Ax), or both in turn (Ruiz, 2001)."""
    A, x, z = lax.stop_gradient((A, x, z))

    def sweep(scaling: DiagonalScaling) -> tuple[DiagonalScaling, None]:
        if g:
            sizes = g.pool(_row_norms(map_in(A, DiagonalScaling(x=scaling.x)).forward, x, z))
            scaling = scaling._replace(z=as_scales(sizes))
        if f:
            by_rows = map_in(A, DiagonalScaling(z=scaling.z))
            scaling = scaling._replace(x=column_scales(by_rows, f, x, z))
        return scaling, None

    if not (f and g):
        return sweep(DiagonalScaling())[0]
    return control.scan(sweep, DiagonalScaling(ones_like(x), ones_like(z)), SWEEPS)[0]


def adagrad_scales(root_sums: Vector) -> Vector:
    """From each entry's √Σ gradient² (Duchi, Hazan and Singer, 2011). The largest and 0 give 1."""
    top = tree.largest(root_sums)
    scale = lambda h: jnp.sqrt(divide(top, jnp.maximum(h, ADAGRAD_RANGE * top) * (h > 0), 1))
    return jax.tree.map(scale, root_sums)


def block_scale(row_norm: Array) -> Array:
    """One scale for a whole block of rows, of this typical norm."""
    return jnp.exp2(jnp.ceil(jnp.log2(first_usable(row_norm, 1)) - GRID_OFFSET))


def splitting_in(splitting: Splitting, scaling: DiagonalScaling) -> Splitting:
    """The optimality condition of a scaled problem, in the user's units."""
    inward = lambda x, y: (over(x, scaling.x), times(y, scaling.z))
    outward = lambda x, y: (times(x, scaling.x), over(y, scaling.z))
    tau, rho = splitting.steps
    of_x, of_y = (jax.tree.map(jnp.square, scales) for scales in scaling)
    return Splitting(
        lambda x, y: inward(*splitting.forward(*inward(x, y))),
        lambda v, w: outward(*splitting.backward(*inward(v, w))),
        (tau * of_x, over(rho * ones_like(of_y), of_y)),
    )
