"""A term that is used through its prox."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.node import Node
from fomjax._base.tree import Scalar, Vector
from fomjax._oracles.user import capture, convex_function, same_space, scalar_like, value_oracle
from fomjax._terms.function import as_function, require_oracle


def negligible_step(like: Vector) -> float:
    """Not 0, since a user's prox may divide by its step, and with room for x over it."""
    return float(jnp.finfo(tree.real_dtype(like)).tiny) ** 0.75


class Proximable(Node):
    """A term that is used through its prox.

    Attributes:
        value: x ↦ g(x).
        prox: (x, α) ↦ prox_{αg}(x).
    """

    _static: ClassVar = ("is_convex",)
    may_be_nonconvex: ClassVar = False

    def __init__(self, g: Any, name: str, like: Vector) -> None:
        g = as_function(g, name) if self.may_be_nonconvex else convex_function(g, name)
        self.is_convex, label = not g._has("nonconvex"), f"the prox of {name}"
        require_oracle(g, "prox", name)
        self.value = value_oracle(g, name, like)
        prox = lambda x, alpha: same_space(g._prox(x.tree, alpha), label, x)
        self.prox = capture(label, prox, like, scalar_like(like))

    def into_domain(self, v: Vector) -> Vector:
        """The nearest point at which g is finite. A value may hide an indicator; a prox cannot."""
        return self.prox(v, negligible_step(v))

    def value_near(self, image: Vector, z: Vector) -> Array:
        """g(image), or g(z) if the image is outside the domain."""
        inside = jnp.isfinite(self.value(lax.stop_gradient(image)))
        return self.value(tree.where(inside, image, z))

    def conjugate_prox(self, v: Vector, step: Scalar) -> Vector:
        """prox_{step·g*}(v), by Moreau's identity. Its slope is exactly 0 where g's prox has 1."""
        q = v / step
        return step * (q - self.prox(q, 1 / step))

    def envelope(self, v: Vector, alpha: Scalar) -> Array:
        """The Moreau envelope min_u g(u) + ‖u − v‖²/(2α), which is smooth in g's data too."""
        p = self.prox(v, alpha)
        return self.value(p) + tree.inner(p - v, (p - v) / (2 * alpha))
