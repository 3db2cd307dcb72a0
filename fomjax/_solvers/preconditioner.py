"""The metric in which `prox_gradient` and `fista` step: Jacobi's, from the Hessian's diagonal.

A quadratic's is taken once. Any other is taken again at growing intervals, since the curvature at a
start can be wrong by many orders of magnitude, as that of an exponential is.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._node import Node
from fomjax._solvers.blocks import Scalable
from fomjax._solvers.curvature import Curvature, curvature_of
from fomjax._solvers.scaling import jacobi_metric, log_sizes, over, times
from fomjax._solvers.smooth import Point, Smooth
from fomjax._tree import Vector

FIRST_UPDATE = 32
"""The steps before the metric is taken again, and more if it costs more than a step. Each later
interval is a quarter of all steps longer."""
MOST_CHANGE = 2.0**12
"""The largest factor on an entry at one update. The curvature may vanish at a single point."""


class Metric(NamedTuple):
    """The factors on the step, the steps taken, and the count at which the factors are next due."""

    factors: Vector
    steps: Array
    due: Array

    @property
    def typical(self) -> Array:
        """The geometric mean of the factors."""
        return jnp.exp2(log_sizes(self.factors)[1])


class Preconditioner(Node):
    def __init__(self, curvature: Curvature) -> None:
        self.curvature = curvature

    def start(self, f: Smooth, g: Scalable, point: Point, steps: Array) -> Metric:
        curvature, f, g, point = lax.stop_gradient((self.curvature, f, g, point))
        due = steps + steps // 4 + FIRST_UPDATE + 2 * curvature.cost
        return Metric(jacobi_metric(g, curvature.diagonal(f, point)), steps, due)

    def update(self, f: Smooth, g: Scalable, point: Point, old: Metric) -> tuple[Metric, Array]:
        """The metric for the next step, and whether it has changed."""
        fixed, f, g, point = lax.stop_gradient((self, f, g, point))

        def renew(_: object) -> tuple[Metric, Array]:
            new = fixed.start(f, g, point, old.steps)
            limit = lambda change: jnp.clip(change, 1 / MOST_CHANGE, MOST_CHANGE)
            change = jax.tree.map(limit, over(new.factors, old.factors))
            # Rounding to powers of two alone moves an entry by a factor of 2.
            changed = tree.largest(jax.tree.map(lambda c: c + 1 / c, change)) > 3
            factors = tree.where(changed, times(old.factors, change), old.factors)
            return new._replace(factors=factors), changed

        return control.repair(old.steps >= old.due, renew, (old, jnp.bool_(False)))


def preconditioner_for(f: Smooth, g: Scalable, like: Vector) -> Preconditioner | None:
    """None if the prox of g takes only one step length, or f has no second derivative."""
    curvature = curvature_of(f, like) if g.has_blocks and tree.size(like) > 1 else None
    return None if curvature is None else Preconditioner(curvature)
