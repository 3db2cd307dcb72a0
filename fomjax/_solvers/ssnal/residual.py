"""How near an iterate of `ssnal` is to Kx = z and ∇f(x) + K*y = 0.

Each is measured against the iterate's own sizes. Newton's method ends fast enough that those of the
start, which may be far too large, need not stand in for them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import ROUNDING, SUM_ROUNDING, finite_or_zero, ratio
from fomjax._base.tree import Scalar
from fomjax._components.probing import term_sizes
from fomjax._components.stopping import no_solution
from fomjax._components.stopping.certificates import VANISHING_ROW
from fomjax._components.stopping.primal_dual import Norms
from fomjax._solvers.ssnal.iterate import Iterate
from fomjax._solvers.ssnal.model import Scaled

SETTLED = 0.75
"""A violation that changes its multiplier by less than this power of ε of it counts as none."""
NEAR = 0.5
"""Within this power of ε of the problem's length, an x may be a blurred 0."""
UNOPPOSED = 0.1
"""A cost is left standing if the residual is this share of the terms that might cancel it."""
GROWING = 1.03
"""An x that has grown by this since the last update is held back by σ, and may have far to go."""


class Measured(NamedTuple):
    """What is read from an iterate: its norms, ∇f + K*y, ‖K*y‖ and the objective."""

    norms: Norms
    dual: Any
    pull: Array
    value: Array


def without_rounding(sums: Any, terms: Any, share: float = 0.0) -> Any:
    share = share or ROUNDING * tree.epsilon(sums)
    return no_solution.zero_within(sums, jax.tree.map(lambda t: share * jnp.abs(t), terms))


def measure(model: Scaled, state: Iterate, f_terms: Array) -> Measured:
    """`f_terms` is the size of the terms that add up to ∇²f(x)x."""
    model, state = lax.stop_gradient((model, state))
    terms, Kx, (z, x), (y, of_h) = model.terms, model.forward(state.x), state.z.tree, state.y.tree
    dual = without_rounding(terms.gradient(state.x) + of_h + terms.A.adjoint(y), of_h)
    norms = norms_of(state, Kx, Kx - state.z, y, dual, f_terms)
    return Measured(norms, dual, tree.fast_norm(model.adjoint(state.y)), terms.objective(x, z))


def norms_of(state: Iterate, Kx: Any, miss: Any, of_g: Any, dual: Any, f_terms: Array) -> Norms:
    """From Kx − z, the multiplier of g, and ∇f + K*y.

    What cancels between ∇f and h is left out of the size of y. A huge cost on an entry at its bound
    would otherwise hide all the others.
    """
    shift, settled = state.y / state.subproblem.penalties.rho, tree.epsilon(Kx) ** SETTLED
    primal = without_rounding(miss, shift, settled)
    x_norm, y_norm, primal_norm, dual_norm = map(tree.fast_norm, (Kx, of_g, primal, dual))
    return Norms(x_norm, y_norm + dual_norm + f_terms, primal_norm, dual_norm)


def has_vanished(x_norm: Array, state: Iterate) -> Array:
    """Whether the iterates have come so near 0 that only 0 itself can be their limit."""
    return x_norm <= tree.epsilon(x_norm) ** 2 * state.kept.scales.primal


def is_origin(model: Scaled, state: Iterate, nearness: float = NEAR) -> Array:
    model, state = lax.stop_gradient((model, state))
    terms, (z, x) = model.terms, state.z.tree
    at_zero, value = sum(terms.values(0 * x)), terms.objective(x, z)
    return prefers_origin(state, at_zero, value, model.forward(x) - state.z, nearness)


def prefers_origin(
    state: Iterate, at_zero: Scalar, value: Array, miss: Any, nearness: float = NEAR
) -> Array:
    """Whether to answer with 0 itself, beside which no error of x is relatively small.

    It must be as good as an iterate, with this value and Kx − z, that is within this power of ε of
    the problem's length.
    """
    size, eps = tree.fast_norm((state.z, state.x)), tree.epsilon(state.x)
    doubt = tree.absolute_inner(state.y, miss)
    doubt += SUM_ROUNDING * eps * tree.absolute_inner(state.y, state.z)
    is_as_good = (at_zero == 0) & (value >= -2 * doubt)
    is_near = size <= eps**nearness * state.kept.scales.primal
    return (has_vanished(size, state) & jnp.isfinite(at_zero)) | (is_near & is_as_good)


def false_multiplier(model: Scaled, state: Iterate) -> Array:
    """How far y is from ∂G(z), relatively, if z is near 0.

    There a short step is lost in the rounding of a prox's own data, and y may be anything. A true
    subgradient leaves z where it is for a step as long as the problem.
    """
    scales, z = state.kept.scales, state.z
    t = scales.primal / (tree.fast_norm(state.y) + scales.dual)
    moved = tree.fast_norm(model.prox(z + t * state.y, t) - z) / scales.primal
    is_near = tree.fast_norm(z) <= tree.epsilon(z) ** 0.5 * scales.primal
    return jnp.where(is_near, finite_or_zero(moved), 0)


def rounding_error(norms: Norms, state: Iterate) -> Array:
    """Near 0, the terms that cancel in x are out of sight, and all of it may be rounding."""
    eps = tree.epsilon(norms.x)
    return jnp.where(norms.x <= eps**0.5 * state.kept.scales.primal, 1, SUM_ROUNDING * eps)


def _hidden_terms(x_norm: Array, state: Iterate) -> Array:
    """What may cancel inside y or ∇f, where those are 0 at the solution."""
    scales, balance = state.kept.scales, state.subproblem.penalties.balance
    of_f = tree.epsilon(x_norm) ** 0.25 * state.start.curvature * scales.primal
    return jnp.minimum(balance * x_norm, scales.dual) + of_f


def column_violation(model: Scaled, state: Iterate) -> Array:
    (y, of_h), A = state.y.tree, model.terms.A
    of_f, H = model.linearised_gradient(state.x)
    dual = without_rounding(of_f + of_h + A.adjoint(y), of_h)
    of_H = term_sizes(H, state.x, no_solution.PROBES)
    sizes = term_sizes(A.adjoint, y, no_solution.PROBES) + of_H
    return worst_column(state, dual, sizes, of_h, of_f, of_H)


def worst_column(state: Iterate, dual: Any, sizes: Any, of_h: Any, of_f: Any, of_H: Any) -> Array:
    """The worst entry of ∇f + K*y over its own terms, as `row_violation` is for the rows.

    `of_H` has the terms of ∇²f(x)x, and `sizes` those and the terms of A*y. A variable with small
    terms may have a slope that no norm shows, and a long way to go. So a linear cost that nothing
    opposes is a violation however small it is.
    """
    whole = tree.fast_norm(sizes) + _hidden_terms(tree.fast_norm(state.x), state)
    least = VANISHING_ROW * whole / max(tree.size(sizes), 1) ** 0.5

    def share(miss: Array, size: Array, own: Array, slope: Array, curved: Array) -> Array:
        miss, terms = jnp.abs(miss), size + jnp.abs(own)
        is_standing = (curved == 0) & (UNOPPOSED * terms < miss) & (miss <= 2 * jnp.abs(slope))
        return jnp.where(is_standing, 1, ratio(miss, terms + least))

    return tree.largest(jax.tree.map(share, dual, sizes, of_h, of_f, of_H))


def residual(norms: Norms, state: Iterate) -> Array:
    eps, sub = tree.epsilon(state.x), state.subproblem
    primal = ratio(norms.primal, norms.x + norms.primal)
    primal = jnp.where(has_vanished(norms.x + norms.primal, state), 0, primal)
    dual = ratio(norms.dual, norms.y + _hidden_terms(norms.x, state))
    error = jnp.maximum(primal, dual) + eps
    return jnp.where(norms.x > GROWING * sub.norms.x, jnp.maximum(error, 1), error)
