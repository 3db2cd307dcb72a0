"""The default of `comd`: accelerated dual averaging (Nesterov, 2005; Tseng, 2008).

With a = (k + 1)/2 at step k, z is the mirror step from the anchor by ηΣaᵢdᵢ, where η is the step of
`dowg`. The oracles see a weighted mean of the z's.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import divide
from fomjax._base.tree import Vector
from fomjax._components.dowg import DowgState, first_distance
from fomjax._oracles.mirror_maps import Mirror

CENTRING = 16
"""An entropy is anchored at the logits of the start over this. Tiny weights are slow to recover."""


class Averaging(NamedTuple):
    """What the rule keeps.

    Attributes:
        mean: The weighted mean of the z's.
        anchor: The mirror image from which all steps are taken.
        dowg: Its distance is 2√Θ for an entropy.
        eta: The latest η.
        first_norm, relative_norm: The first ‖f′‖ that was not 0, and the latest such over it.
    """

    mean: Vector
    anchor: Vector
    dowg: DowgState
    eta: Array
    first_norm: Array
    relative_norm: Array

    @classmethod
    def start(cls, x: Vector, image: Vector) -> Averaging:
        zero = jnp.zeros((), tree.real_dtype(x))
        return cls(x, image, DowgState(zero, zero), zero, zero, zero + 1)


def anchor(mirror: Mirror, image: Vector) -> Vector:
    return image if mirror.euclidean else image / CENTRING


def step(mirror: Mirror, state: Any, at_x: Any, d: Vector, constrained: bool) -> tuple[Any, Array]:
    """The next state, and the factor on d."""
    x, old, k = state.x, state.averaging, state.steps + 1
    a = (k.astype(old.eta.dtype) + 1) / 2
    d_norm = grad_norm = mirror.local_norm(d, x, a**-2)
    if constrained:  # a step on a constraint is as long as one on f would be, whatever their units
        slope = tree.where(tree.all_finite(at_x.subgradient), at_x.subgradient, d)
        grad_norm = mirror.local_norm(slope, x, a**-2)
    first_norm = jnp.where(old.first_norm > 0, old.first_norm, grad_norm)
    e = jnp.where(grad_norm > 0, divide(grad_norm, first_norm), old.relative_norm)

    r = jnp.zeros_like(a) + 2 * mirror.radius(x)
    if mirror.euclidean:
        first = first_distance(x, r, divide(jnp.abs(at_x.value), grad_norm))
        r = jnp.where(k == 1, first, old.dowg.max_distance)
    dowg = old.dowg.update(r, a, e)
    eta = dowg.step
    t = divide(eta * a * e, d_norm)

    # As η falls, so does the weight of the past. While it still grows, the past is kept.
    fade = jnp.minimum(divide(eta, old.eta, 1), 1)
    image = old.anchor + fade * (state.image - old.anchor) - t * mirror.dual_direction(d)
    z = mirror.to_primal(image)[0]
    mean = old.mean + (z - old.mean) / a
    if mirror.euclidean:
        dowg = dowg._replace(max_distance=jnp.maximum(r, tree.norm(z - old.anchor)))
    averaging = Averaging(mean, old.anchor, dowg, eta, first_norm, e)
    x = mean + (z - mean) / (a + 0.5)
    return state._replace(x=x, image=image, steps=k, averaging=averaging), t
