"""Operators that depend on the Euclidean norm alone."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import squared_norm


def _shrink(x: PyTree, knee: Scalar, inner_factor: Scalar, alpha: Scalar) -> PyTree:
    """x·(1 − α/‖x‖) where ‖x‖ ≥ knee, and x·inner_factor elsewhere."""
    # In units of the knee one reduction is enough: if the square overflows or underflows, the
    # factor is still right.
    scale = 1 / lax.stop_gradient(jnp.where(knee >= jnp.finfo(tree.real_dtype(x)).tiny, knee, 1))
    square = squared_norm((Vector(x) * scale).tree)
    inner = square < (knee * scale) ** 2
    inverse = lax.rsqrt(jnp.where(inner | (square == 0), jnp.inf, square))
    return (Vector(x) * jnp.where(inner, inner_factor, 1 - alpha * scale * inverse)).tree


def euclidean_norm(x: PyTree, alpha: Scalar) -> PyTree:
    return _shrink(x, alpha, 0.0, alpha)


def prox_euclidean_norm(x: PyTree, alpha: Scalar) -> PyTree:
    """The prox of α‖x‖₂: (1 − α/max(‖x‖, α))·x.

    Example:
        >>> print(fom.prox_euclidean_norm([6.0, 8.0], 5.0))
        [3. 4.]
    """
    return euclidean_norm(inputs.point(x), inputs.step(alpha))


def huber(x: PyTree, mu: Array, alpha: Scalar) -> PyTree:
    knee = mu + alpha
    return _shrink(x, knee, mu / jnp.where(knee == 0, 1, knee), alpha + 0 * mu)


def prox_huber(x: PyTree, mu: Scalar, alpha: Scalar) -> PyTree:
    """The prox of α·H(x), where H(x) is ‖x‖²/(2μ) if ‖x‖ ≤ μ and ‖x‖ − μ/2 otherwise.

    It is (1 − α/max(‖x‖, μ + α))·x. With μ = 0, H is the Euclidean norm.

    Example:
        >>> print(fom.prox_huber([6.0, 8.0], 15.0, 5.0))
        [4.5 6. ]
    """
    return huber(inputs.point(x), inputs.amount(mu, "mu"), inputs.step(alpha))


def ball(x: PyTree, radius: Array, center: PyTree) -> PyTree:
    c = Vector(shapes.fit(center, x, "center"))
    offset = Vector(x) - c
    distance = tree.norm(offset.tree)
    inside = (distance <= radius) & (radius > 0)
    direction = offset / jnp.where(inside | (distance == 0), 1, distance)
    return tree.where(inside, x, (c + direction * jnp.where(inside, 0, radius)).tree)


def proj_euclidean_ball(x: PyTree, radius: Scalar = 1.0, *, center: PyTree = 0.0) -> PyTree:
    """The projection onto {‖x − center‖₂ ≤ radius}.

    Example:
        >>> print(fom.proj_euclidean_ball([6.0, 8.0], 5.0))
        [3. 4.]
    """
    return ball(inputs.point(x), inputs.ball_radius(radius), inputs.data(center, "center"))


def cone_parts(x: PyTree) -> tuple[Array, Array]:
    """The base and the height of a point of the Lorentz cone's space."""
    checks.require_real(x, "x")
    if not isinstance(x, jax.Array) or x.shape not in ((x.size,), (x.size, 1)) or not x.size:
        raise ValueError(
            f"x must be a vector whose last entry is the height, got shape {shapes.of(x)}"
        )
    return x.ravel()[:-1], x.ravel()[-1]


@jax.jit
def lorentz(x: Array) -> Array:
    base, height = cone_parts(x)
    width = tree.norm(base)
    inside, polar = width <= height, width < -height
    middle = width / 2 + height / 2
    surface = jnp.append(base / jnp.where(inside | (width == 0), 1, width), 1) * middle
    return jnp.where(inside, x, jnp.where(polar, 0, surface.reshape(x.shape)))


def proj_lorentz(x: PyTree) -> Array:
    """The projection onto the Lorentz cone {(u, s): ‖u‖₂ ≤ s}. The last entry of x is s.

    Example:
        >>> print(fom.proj_lorentz([3.0, 4.0, 4.5]))
        [2.85 3.8  4.75]
    """
    return lorentz(inputs.point(x))
