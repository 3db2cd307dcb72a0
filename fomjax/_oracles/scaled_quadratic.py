"""A catalogue quadratic in other units.

Its prox mixes entries, so it takes no step for each. But it is a quadratic in any units, and one
more factorisation gives its prox there.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import control, lapack
from fomjax._base.tree import Vector
from fomjax._operators import factored
from fomjax._operators.common.spectral import finite_part
from fomjax._oracles.proximable import Proximable
from fomjax._terms.calculus import Scaled, Shifted, Tilted
from fomjax._terms.function import Entry, Function
from fomjax._tracing.capture import Layout, call_compiled


def is_dense_quadratic(f: Any, like: Vector) -> bool:
    """Whether f is `functions.quadratic` of a real vector, perhaps scaled, shifted or tilted."""
    while isinstance(f, Scaled | Shifted | Tilted):
        f = f._f
    x = like.tree
    is_vector = isinstance(x, Array) and x.ndim == 1 and x.dtype.kind == "f"
    is_plain = is_vector and not control.is_split(x)
    return is_plain and isinstance(f, Entry) and f._recipe.prox is factored.quadratic


def _factor(layout: Layout, leaves: list[Any]) -> tuple[Array, Array]:
    values, vectors = lapack.factor(jnp.linalg.eigh, finite_part(layout.unpack(leaves))[0])
    return jnp.maximum(values, 0), vectors


@control.full_precision()
def quadratic_in(f: Function, scale: Vector) -> Proximable:
    """u ↦ f(scale·u)."""
    d = scale.tree
    linear, curve = jax.linearize(lambda u: d * f._grad(d * u), 0 * d)
    hessian = jax.vmap(curve)(jnp.diag(jnp.ones_like(d)))
    factors = call_compiled(_factor, jax.lax.stop_gradient(hessian))
    prox = lambda u, alpha: factored.quadratic(u, hessian, linear, *factors, alpha)
    return Proximable(Function(lambda u: f._value(d * u), prox=prox), "f", scale)
