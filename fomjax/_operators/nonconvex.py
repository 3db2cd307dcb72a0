"""Proxes of non-convex penalties, and projections onto non-convex sets.

Each is a global minimiser at every step. Where a penalty's prox jumps it takes the larger of the
two minimisers, and a projection breaks ties in favour of the earlier entry.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, shapes, tree
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import modulus, phase, soft_threshold
from fomjax._operators.common.spectral import on_singular_values
from fomjax._operators.singular_values import singular_rank


def l0(x: PyTree, alpha: Scalar) -> PyTree:
    """Hard thresholding at √(2α)."""
    level = jnp.sqrt(2 * alpha)
    return jax.tree.map(lambda v: jnp.where(jnp.abs(v) < level, 0, v), x)


def over_entries(formula: Callable[..., Array], x: PyTree, lam: PyTree, gamma: PyTree) -> PyTree:
    return jax.tree.map(formula, x, shapes.fit(lam, x, "lam"), shapes.fit(gamma, x, "gamma"))


def _taper(size: Array, knee: Array, alpha: Scalar, convex_until: Array) -> Array:
    """How far a stationary point on the concave piece is shrunk. That falls to 0 at the knee."""
    margin = jnp.where(alpha >= convex_until, 1, convex_until - alpha)
    return alpha * (jnp.where(size >= knee, 0, knee - size) / margin)


def mcp(x: PyTree, lam: PyTree, gamma: PyTree, alpha: Scalar) -> PyTree:
    """Firm thresholding for α < γ. From there on, hard thresholding at λ√(αγ)."""

    def prox(v: Array, lam: Array, gamma: Array) -> Array:
        size = modulus(v)
        level = lam * jnp.where(alpha < gamma, alpha, jnp.sqrt(alpha) * jnp.sqrt(gamma))
        shrinkage = _taper(size, gamma * lam, alpha, gamma)
        # With α next to γ, rounding could carry the result past 0.
        return jnp.where((size < level) | (shrinkage > size), 0, v - shrinkage * phase(v))

    return over_entries(prox, x, lam, gamma)


def scad(x: PyTree, lam: PyTree, gamma: PyTree, alpha: Scalar) -> PyTree:
    """Soft thresholding up to a level, then a taper to the identity or, for α ≥ γ − 1, a jump.

    The jump is where the Moreau envelope of λ|·| reaches the flat value, λ²(γ + 1)/2.
    """

    def prox(v: Array, lam: Array, gamma: Array) -> Array:
        size, soft = modulus(v), alpha * lam
        from_zero = jnp.sqrt(alpha) * jnp.sqrt(gamma + 1)
        jump = jnp.where(alpha < gamma + 1, (alpha + gamma + 1) / 2, from_zero)
        level = lam * jnp.where(alpha < gamma - 1, 1 + alpha, jump)
        shrinkage = _taper(size, gamma * lam, alpha, gamma - 1)
        # With α next to γ − 1, rounding could shrink by more than soft thresholding does.
        is_soft = (size < level) | (shrinkage > soft)
        return jnp.where(is_soft, soft_threshold(v, soft), v - shrinkage * phase(v))

    return over_entries(prox, x, lam, gamma)


def _kth_largest(keys: Array, k: Array, bits: int) -> Array:
    """Of non-negative integers below 2**bits, found one bit at a time.

    That allows a traced k and sharded keys, and on a CPU it beats a sort on long vectors.
    """

    def try_bit(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        kth, bit = carry
        is_reached = jnp.sum(keys >= kth + bit, dtype=jnp.int32) >= k
        return (jnp.where(is_reached, kth + bit, kth), bit >> 1), None

    start = jnp.zeros((), keys.dtype), jnp.asarray(1 << (bits - 1), keys.dtype)
    (kth, _), _ = control.scan(try_bit, start, bits)
    return kth


def _largest_entries(moduli: Array, k: Array) -> Array:
    """A mask with exactly k entries set."""
    # Non-negative floats are ordered as their bits are.
    width, n = jnp.finfo(moduli.dtype).bits, len(moduli)
    keys = lax.bitcast_convert_type(lax.stop_gradient(moduli), jnp.dtype(f"int{width}"))
    kth = _kth_largest(keys, k, width - 1)
    priority = (keys == kth) * jnp.arange(n, 0, -1, dtype=jnp.int32)
    priority = jnp.where(keys > kth, n + 1, priority)
    return priority >= _kth_largest(priority, k, (n + 1).bit_length())


def _nan_if_invalid(k: Array, result: PyTree) -> PyTree:
    """k enters only comparisons, which would drop the NaN that marks it as invalid."""
    return checks.nan_unless(checks.is_concrete(k) or k >= 1, result)


def sparse(x: PyTree, k: Array) -> PyTree:
    flat, restore = inputs.vector(x)
    k = inputs.rank_within(k, flat.size, "entries")
    kept = _largest_entries(jnp.abs(flat), k.astype(jnp.int32)) | jnp.isnan(flat)
    return restore(_nan_if_invalid(k, jnp.where(kept, flat, 0)))


def _truncate(ascending: Array, k: Array) -> Array:
    return jnp.where(jnp.arange(len(ascending), 0, -1) <= k, ascending, 0)


def low_rank(X: Array, k: Array) -> Array:
    """The truncated singular value decomposition (Eckart and Young 1936)."""
    k = singular_rank(k, X)
    return _nan_if_invalid(k, on_singular_values(_truncate, X, k))


def sphere(x: PyTree, radius: Array) -> PyTree:
    flat, restore = inputs.vector(x)
    peak = lax.stop_gradient(tree.largest(flat))
    at_centre = peak < jnp.finfo(peak.dtype).tiny
    first_axis = jnp.arange(flat.size) == 0
    direction = flat / jnp.where(at_centre, jnp.inf, peak) + (at_centre & first_axis)
    return restore(radius * (direction / jnp.sqrt(tree.inner(direction, direction))))
