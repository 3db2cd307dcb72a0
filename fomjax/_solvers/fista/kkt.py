"""What the dense and the sparse working set share: the pace of their KKT checks, and the answer."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from fomjax._base.scalars import divide
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Method, Result

CHECK_INTERVAL, FALL = 20, 0.1
"""A check is due after this many steps. It comes sooner if the set's own residual reaches `tol`
or, after a change of the set, falls by this factor."""


class OnWorkingSet(Method):
    """`fista`, with the same state and, within `tol`, the same answer. Its own is the `iterate`."""

    name: ClassVar = "fista"
    fista: Any

    def result(self, state: Any) -> Result:
        return self.fista.result(state.iterate)

    @property
    def has_certificate(self) -> bool:
        return self.fista.has_certificate

    def certificate(self, state: Any) -> Certificate:
        return self.fista.certificate(state.iterate)


def full_over_own(move: Array, holds: Array) -> Array:
    """The length of a step with these moduli, over that of its part in the set."""
    move = divide(move, jnp.max(move))
    inside, outside = (jnp.sum(move**2, where=part) for part in (holds, ~holds))
    return jnp.where(outside == 0, 1, jnp.sqrt(1 + outside / inside))
