"""The metric in which `prox_gradient` and `fista` step: Jacobi's, from the Hessian's diagonal.

A quadratic's is taken once. For any other f, the diagonal at one point mixes the units of x, which
are wanted, with a local curvature that may be off by any factor, as an exponential's is. So only as
much scaling is kept as all the points seen agree on: 0, x₀, and iterates at growing intervals. An
f with edges has no curvature at 0, and is followed as it is.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.node import Node
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Vector, ones_like, over, times
from fomjax._components.hessian_diagonal import HessianDiagonal, hessian_diagonal
from fomjax._components.scaling import common_sizes, jacobi_metric, log_sizes
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.smooth import Point, Smooth

INTERVAL = 16
"""The steps between updates while the metric keeps changing, for each product that one costs."""
SPACING = 8
"""They also grow by one in this many of the steps so far, so that changes thin out."""
BACK_OFF = 4
"""After an update that changed nothing, the next waits for this many times the steps so far. In a
pool, all lanes pay for the update of one."""
WORTHWHILE = 8
"""The factor on an entry that is worth the loss of momentum. Tuned on raw logistic regressions.
Near an edge, any factor counts but the 2 that rounding to powers of two can make."""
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
    def __init__(self, hessian: HessianDiagonal) -> None:
        self.hessian = hessian

    def _diagonal(self, f: Smooth, g: Scalable, point: Point) -> Vector:
        diagonal = self.hessian.diagonal(f, point)
        return g.pool(jax.tree.map(lambda entry: first_usable(entry, 0), diagonal))

    def _metric(self, diagonal: Vector, steps: Array) -> Metric:
        due = steps + steps // SPACING + INTERVAL * min(self.hessian.cost, tree.size(diagonal))
        return Metric(jacobi_metric(diagonal), steps, due)

    def start(self, f: Smooth, g: Scalable, point: Point) -> Metric:
        fixed, f, g, point = lax.stop_gradient((self, f, g, point))
        if f.is_quadratic or f.has_edges:
            return self._metric(fixed._diagonal(f, g, point), jnp.int32(0))

        def at_multiple(carry: tuple[Array, Vector, Vector]) -> tuple[tuple, None]:
            factor, latest, _ = carry
            multiple = jax.tree.map(lambda leaf: factor * leaf, point)
            return (factor + 1, fixed._diagonal(f, g, multiple), latest), None

        ones = ones_like(point.x)
        first = jnp.zeros((), tree.real_dtype(ones)), ones, ones
        _, *diagonals = control.scan(at_multiple, first, 2)[0]
        return self._metric(common_sizes(*diagonals), jnp.int32(0))

    def update(self, f: Smooth, g: Scalable, point: Point, old: Metric) -> tuple[Metric, Array]:
        """The metric for the next step, and the greatest factor on an entry, or 0 if unchanged."""
        fixed, f, g, point = lax.stop_gradient((self, f, g, point))

        def renew(_: object) -> tuple[Metric, Array]:
            diagonal = fixed._diagonal(f, g, point)
            if not f.has_edges:
                diagonal = common_sizes(diagonal, over(ones_like(diagonal), old.factors))
            new = self._metric(diagonal, old.steps)
            change = over(new.factors, old.factors)
            if not f.has_edges:  # the line search has followed any change that all entries share
                change /= jnp.exp2(jnp.round(log_sizes(change)[1]))
            change = jax.tree.map(lambda c: jnp.clip(c, 1 / MOST_CHANGE, MOST_CHANGE), change)
            least = 2 if f.has_edges else WORTHWHILE
            changed = tree.largest(jax.tree.map(lambda c: jnp.maximum(c, 1 / c), change)) > least
            new = new._replace(factors=times(old.factors, change))
            kept = old._replace(due=BACK_OFF * old.steps)
            return tree.where(changed, new, kept), changed * tree.largest(change)

        unchanged = old, jnp.zeros((), tree.real_dtype(point.x))
        return control.lazy_cond(old.steps >= old.due, renew, unchanged)


def preconditioner_for(f: Smooth, g: Scalable, like: Vector) -> Preconditioner | None:
    """None if the prox of g takes only one step length, or f has no second derivative."""
    hessian = hessian_diagonal(f, like) if g.has_blocks and tree.size(like) > 1 else None
    return None if hessian is None else Preconditioner(hessian)
