"""The error of an answer, (F − F*)/|F*|, which every `CONVERGED` and `STALLED` is held to.

A method's residual is cheap, and may be small at a poor point: beside ‖∇f(0)‖, a weak penalty is
invisible. So before a solve ends, the method gives a `Certificate`, and this is the one rule by
which that is judged.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import control, tree
from fomjax._base.scalars import ROUNDING, ratio
from fomjax._base.tree import Scalar
from fomjax._engine.options import tolerance

SLACK = 256
"""The error that a `tol` allows, over that `tol`. At the defaults it is 2.6e-6 and 2.6e-3, which
leaves a margin to the promised 1e-4 and 1e-2."""
GOOD = 2.5e-3
"""The largest error of a solve that may stall: a quarter of the promised 1e-2."""
VANISHING = 0.8
"""F counts as 0 within this power of ε of the terms that cancel in it. The manual says ¾, which
leaves a margin for the rounding of F itself."""
RESIDUAL_ROOM = 8
"""How far above `tol` a true relative residual may be, since a method's scales are estimates."""


class Certificate(NamedTuple):
    """What a method can say of its answer.

    Attributes:
        value: F(x).
        gap: A bound on |F(x) − F*|, with its own rounding error.
        sizes: Gives the size of the objective's data, and that of the terms, linear in x, that
            cancel in F. It is called only if the gap is large beside F.
        violation: The worst violation of a constraint, over the size of that row's terms.
    """

    value: Scalar
    gap: Scalar
    sizes: Callable[[], tuple[Array, Array]]
    violation: Scalar = 0.0

    def unless_run_away(self) -> Certificate:
        """Far along a flat direction, rounding swamps the data and any F would pass for 0."""

        def sizes() -> tuple[Array, Array]:
            data, cancelled = self.sizes()
            is_swamped = (data > 0) & (tree.epsilon(cancelled) * cancelled > data)
            return data, jnp.where(is_swamped, 0, cancelled)

        return self._replace(sizes=sizes)


def error(certificate: Certificate, tol: Array, stalled: Array) -> Array:
    """The gap over |F|, or over the objective's terms where the dtype cannot tell F from 0."""
    value, gap, sizes, violation = certificate
    eps = tree.epsilon(tol)
    # A smooth F falls as the square of the residual, and a computed one no further than ε.
    least = (RESIDUAL_ROOM * jnp.maximum(tol, tolerance(None, tol.dtype))) ** 2
    least = jnp.where(stalled, jnp.maximum(least, ROUNDING * eps), least)

    def or_terms(size: Array) -> Array:
        data, cancelled = sizes()
        vanishes = size <= least * data + eps**VANISHING * cancelled
        return jnp.where(vanishes, data + cancelled, size).astype(size.dtype)

    size = control.lazy_cond(
        as_residual(ratio(gap, jnp.abs(value))) > tol, or_terms, jnp.abs(value)
    )
    relative = jnp.maximum(ratio(gap, size), violation)
    return jnp.where(jnp.isnan(relative), jnp.inf, relative)


def as_residual(error: Array) -> Array:
    """The least `tol` that allows this error. No `tol` allows more than its own square root."""
    return jnp.maximum(error / SLACK, error * error)
