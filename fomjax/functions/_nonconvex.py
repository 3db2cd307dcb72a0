"""Penalties that favour sparsity and are not convex."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import PyTree
from fomjax._operators import nonconvex
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import modulus
from fomjax._terms.function import Entry, Function, Recipe


def _l0_value(x: PyTree) -> Array:
    return tree.total(jax.tree.map(lambda v: jnp.sign(jnp.abs(v)), x))


_L0 = Recipe("l0", _l0_value, nonconvex.l0, entrywise=True, nonconvex=True)


def l0() -> Function:
    """The number of entries that are not 0. Its prox sets those with |xᵢ| < √(2α) to 0.

    It is not convex: `prox_gradient` and `fista` take it, and find a stationary point.

    Example:
        >>> print(functions.l0().prox([3.0, 1.0, -2.5], 2.0))
        [ 3.   0.  -2.5]
    """
    return Entry(_L0)


def _gamma(gamma: PyTree, least: int) -> PyTree:
    message = f"gamma must be greater than {least} and finite"
    return inputs.checked(
        inputs.real(gamma, "gamma"), lambda g: (g > least) & (g < np.inf), message
    )


def _capped_modulus(v: Array, knee: Array) -> Array:
    size = modulus(v)
    return jnp.where(size > knee, knee, size)


def _mcp_value(x: PyTree, lam: PyTree, gamma: PyTree) -> Array:
    def penalty(v: Array, lam: Array, gamma: Array) -> Array:
        size = _capped_modulus(v, gamma * lam)
        return size * (lam - size / (2 * gamma))

    return tree.total(nonconvex.over_entries(penalty, x, lam, gamma))


_MCP = Recipe("mcp", _mcp_value, nonconvex.mcp, entrywise=True, nonconvex=True)


def mcp(lam: PyTree, gamma: PyTree) -> Function:
    """The minimax concave penalty (Zhang 2010): Σ of λ|xᵢ| − |xᵢ|²/(2γ) up to γλ, then γλ²/2.

    It is not convex: `prox_gradient` and `fista` take it, and find a stationary point.

    Args:
        lam: λ ≥ 0, the slope at 0. A number, an array or a pytree, as is `gamma`.
        gamma: γ > 0. The penalty tends to λ‖x‖₁ as γ grows. 3 is usual for a mean loss over
            standardised columns.

    Example:
        >>> print(functions.mcp(1.0, 3.0).prox([0.5, 2.0, 4.0], 1.0))
        [0.  1.5 4. ]
    """
    return Entry(_MCP, inputs.weights(lam, "lam"), _gamma(gamma, 0))


def _scad_value(x: PyTree, lam: PyTree, gamma: PyTree) -> Array:
    def penalty(v: Array, lam: Array, gamma: Array) -> Array:
        size = _capped_modulus(v, gamma * lam)
        excess = jnp.where(size > lam, size - lam, 0)
        return lam * size - excess * (excess / (2 * (gamma - 1)))

    return tree.total(nonconvex.over_entries(penalty, x, lam, gamma))


_SCAD = Recipe("scad", _scad_value, nonconvex.scad, entrywise=True, nonconvex=True)


def scad(lam: PyTree, gamma: PyTree) -> Function:
    """The smoothly clipped absolute deviation (Fan and Li 2001), summed over the entries.

    It is λ|xᵢ| up to λ, then (2γλ|xᵢ| − |xᵢ|² − λ²)/(2(γ − 1)) up to γλ, then λ²(γ + 1)/2.
    It is not convex: `prox_gradient` and `fista` take it, and find a stationary point.

    Args:
        lam: λ ≥ 0, the slope at 0. A number, an array or a pytree, as is `gamma`.
        gamma: γ > 1. 3.7 is usual for a mean loss over standardised columns.

    Example:
        >>> print(functions.scad(1.0, 4.0).prox([0.5, 1.5, 3.0, 5.0], 1.0))
        [0.  0.5 2.5 5. ]
    """
    return Entry(_SCAD, inputs.weights(lam, "lam"), _gamma(gamma, 1))
