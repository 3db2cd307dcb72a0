"""What a step of `adlpmm` shows: its residual, and whether its steps are stable."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import lax

from fomjax._base import tree
from fomjax._base.scalars import finite_or_zero, first_usable
from fomjax._base.tree import Vector
from fomjax._components.stopping import primal_dual


def measured(old: Any, new: Any, subgradient: Vector, adapts: bool) -> Any:
    """The new state with its measurements. `subgradient` is the one of f that the prox found."""
    old, seen, subgradient = lax.stop_gradient((old, new, subgradient))
    rho, eta, norm, last = seen.anchor.steps.rho, seen.anchor.steps.eta, seen.norm, old.norms
    # Dividing by the last step's size keeps the squares in range without a pass for the peak.
    length = first_usable(last.x + last.primal + (last.y + last.dual) / rho, 1)
    slope = rho * length
    x, dx = (v * (norm / length) for v in (seen.x, seen.x - old.x))
    y, dy = (v * (1 / slope) for v in (seen.y, seen.y - old.y))
    primal, dAx = (v * (1 / length) for v in (seen.Ax - seen.z, seen.Ax - old.Ax))
    dual = (subgradient + seen.ATy) * (1 / (norm * slope))
    *squares, link = tree.inner_products((y, y), (primal, primal), (dy, dy), (dy, dAx))
    squares += tree.inner_products((x, x), (dual, dual), (dx, dx))
    of_y, of_primal, of_dy, of_x, of_dual, of_dx = map(jnp.sqrt, squares)

    norms = primal_dual.Norms(length * of_x, slope * of_y, length * of_primal, slope * of_dual)
    residual = primal_dual.residual(seen.kept, norms, rho)
    # Moves that are rounding errors do not show what is stable, so then all of A counts.
    share = jnp.minimum(finite_or_zero(jnp.abs(link) / of_dx / of_dy), 1)
    coupling = jnp.where(residual.is_rounding, 1, share) * norm if adapts else 0 * norm
    coupling = jnp.where(old.restarts.due, 0, jnp.maximum(old.coupling, coupling))
    error = jnp.hypot(norms.primal, norms.dual / rho * (norm / eta))
    restarts = old.restarts.update(error, coupling > eta)
    return new._replace(norms=norms, residual=residual, coupling=coupling, restarts=restarts)
