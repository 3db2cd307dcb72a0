"""A term that is used through its prox."""

from __future__ import annotations

from typing import Any

from jax import Array

from fomjax._base import tree
from fomjax._base.node import Node
from fomjax._base.tree import Scalar, Vector
from fomjax._oracles.user import capture, same_space, scalar_like, value_oracle
from fomjax._terms.function import as_function, require_oracle


class Proximable(Node):
    """A term that is used through its prox.

    Attributes:
        value: x ↦ g(x).
        prox: (x, α) ↦ prox_{αg}(x).
    """

    def __init__(self, g: Any, name: str, like: Vector) -> None:
        g, label = as_function(g, name), f"the prox of {name}"
        require_oracle(g, "prox", name)
        self.value = value_oracle(g, name, like)
        prox = lambda x, alpha: same_space(g._prox(x.tree, alpha), label, x)
        self.prox = capture(label, prox, like, scalar_like(like))

    def envelope(self, v: Vector, alpha: Scalar) -> Array:
        """The Moreau envelope min_u g(u) + ‖u − v‖²/(2α), which is smooth in g's data too."""
        p = self.prox(v, alpha)
        return self.value(p) + tree.inner(p - v, (p - v) / (2 * alpha))
