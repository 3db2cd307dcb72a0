"""The projection onto the exponential cone, by the root of one equation (Friberg 2023).

A point (r, s, t) whose projection is on the curved part of the boundary is, for one ratio ρ,

    a·(ρ, 1, exp ρ) + b·(1, 1 − ρ, −exp(−ρ)),    with a > 0 and b > 0:

a ray of the cone plus the normal to it. The first two entries give a and b, and the third gives ρ.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, shapes, tree
from fomjax._base.tree import PyTree
from fomjax._operators.common.pieces import flatten, implicit_root, tolerance

_BISECTIONS = 11
"""They leave ρ within 0.05, where each Newton step squares the error."""
_NEWTON_STEPS = {4: 3, 8: 5}
"""By the bytes in a number."""


def _largest_ratio(v: Array) -> float:
    """The |ρ| at which ρ³·exp(−|ρ|) has fallen to ε², so that the boundary is flat beyond it."""
    return -2.75 * math.log(tree.epsilon(v))


def _entries(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    checks.require_real(x, "x")
    if tree.size(x) != 3:
        raise ValueError(
            f"x must have 3 entries for the exponential cone, got shape {shapes.of(x)}: for a "
            "cone in each row of a matrix, use functions.along(sets.exponential_cone(), axis=1)"
        )
    return flatten(x)


def _normalised(v: Array) -> tuple[Array, Array, Array, Array]:
    """The three entries in a unit in which the largest is about 1, and that unit."""
    r, s, t = v
    size = lax.stop_gradient(jnp.maximum(jnp.maximum(jnp.abs(r), jnp.abs(s)), jnp.abs(t)))
    tiny = float(jnp.finfo(v.dtype).tiny)
    size = jnp.clip(size, tiny, 1 / tiny)
    # Not three quotients: XLA would turn their ratios into products, which overflow.
    inverse = 1 / size
    return r * inverse, s * inverse, t * inverse, size


def _is_inside(r: Array, s: Array, t: Array) -> Array:
    return (s > 0) & (s * jnp.exp(r / s) <= t)


def contains(x: PyTree) -> Array:
    """Whether a step of the size of rounding, toward the interior, takes x into the cone."""
    (r, s, t, _), slack = _normalised(_entries(x)[0]), tolerance(x)
    return _is_inside(r - slack, s + slack, t + slack)


def _excess(rho: Array, r: Array, s: Array, t: Array) -> Array:
    """a·exp ρ − b·exp(−ρ) − t, which increases with ρ while a and b are positive."""
    growth = jnp.exp(rho)
    excess = ((rho - 1) * r + s) * growth - (r - rho * s) * jnp.exp(-rho)
    # The constant factor keeps the powers of the slope, which derivatives take, in range.
    return (excess / (rho * (rho - 1) + 1) - t) * lax.stop_gradient(jnp.minimum(growth, 1 / growth))


def _ratio(r: Array, s: Array, t: Array) -> Array:
    """The root of `_excess`, in a fixed number of steps, so that no cone waits for another."""
    limit = _largest_ratio(r)
    lower = jnp.maximum(jnp.where(r > 0, 1 - s / r, -limit), -limit)
    upper = jnp.minimum(jnp.where(s > 0, r / s, limit), limit)
    narrow = 2 * limit / 2 ** (_BISECTIONS - 0.5)

    def step(carry: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], None]:
        lower, rho, upper = carry
        excess, slope = jax.jvp(lambda rho: _excess(rho, r, s, t), (rho,), (jnp.ones_like(rho),))
        lower, upper = jnp.where(excess < 0, rho, lower), jnp.where(excess < 0, upper, rho)
        newton = jnp.clip(rho - excess / slope, lower, upper)
        return (lower, jnp.where(upper - lower < narrow, newton, (lower + upper) / 2), upper), None

    steps = _BISECTIONS - 1 + _NEWTON_STEPS[r.dtype.itemsize]
    return control.scan(step, (lower, (lower + upper) / 2, upper), steps)[0][1]


def _onto_curved_part(r: Array, s: Array, t: Array) -> tuple[Array, Array, Array]:
    rho = implicit_root(_excess, _ratio(*lax.stop_gradient((r, s, t))), r, s, t)
    # The formula for a cancels. The projection onto the ray does not, and is in the cone for any ρ.
    decay = jnp.exp(jnp.where(rho < 0, rho, -rho))
    y, z = jnp.where(rho < 0, 1, decay), jnp.where(rho < 0, decay, 1)
    x = rho * y
    length = (r * x + s * y + t * z) / (x * x + y * y + z * z)
    length = jnp.where(length < 0, 0, length)
    return length * x, length * y, length * z


@jax.jit
def project(x: PyTree) -> PyTree:
    v, restore = _entries(x)
    (r, s, t, size), limit = _normalised(v), _largest_ratio(v)
    inside = _is_inside(r, s, t)
    polar = (r > 0) & (r * jnp.exp(s / r - 1) <= -t)
    flat = jnp.where(r > 0, s <= (1 - limit) * r, r <= -limit * s)
    on_axis = ~flat & (jnp.maximum(jnp.abs(r), jnp.abs(s)) < tree.epsilon(v) ** 2)
    polar |= on_axis & (t < 0)
    known = inside | polar | flat | on_axis
    curved = _onto_curved_part(
        jnp.where(known, 1, r), jnp.where(known, 1, s), jnp.where(known, 1, t)
    )
    # Where the boundary is flat, the cone is the orthant {r ≤ 0, s ≥ 0, t ≥ 0}.
    signs = (v[0] > 0, v[1] < 0, v[2] < 0)
    entries = (
        jnp.where(known, jnp.where(~inside & (polar | wrong), 0, entry), size * nearest)
        for entry, wrong, nearest in zip(v, signs, curved, strict=True)
    )
    return restore(jnp.stack(list(entries)))
