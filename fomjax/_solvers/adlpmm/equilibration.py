"""The scales of the columns and rows in which `adlpmm` holds its variables."""

from __future__ import annotations

from typing import Any, ClassVar, Self

from jax import lax

from fomjax._base.node import Node
from fomjax._base.tree import Vector, ones_like
from fomjax._components.scaling import DiagonalScaling, equilibrate, map_in, term_in
from fomjax._components.three_terms import ThreeTerms
from fomjax._oracles.blocks import Scalable
from fomjax._oracles.linear import Linear
from fomjax._oracles.scaled_quadratic import quadratic_in
from fomjax._terms.function import Function
from fomjax._tracing.capture import traced_once


class Equilibrated(Node):
    """f(x) + g(Ax), to be scaled wherever a prox allows it and the user's numbers leave it `free`.

    Attributes:
        chosen: The scaling, if it was chosen beforehand. f is then in it already.
    """

    _static: ClassVar = ("columns", "rows")

    def __init__(self, f: Any, g: Any, A: Linear, free: bool) -> None:
        self.f, self.g, self.A = f, g, A
        self.columns, self.rows = free and f.has_blocks, free and g.has_blocks
        self.chosen: DiagonalScaling | None = None

    def with_scaled_quadratic(self, f: Function, like: Vector) -> Self:
        """With the scaling chosen now, for an f that must be factored again in it."""
        free = self._replace(f=Scalable(None, "f", like), columns=True)
        chosen = traced_choice(*lax.stop_gradient((free, like)))
        return free._replace(f=quadratic_in(f, chosen.x), chosen=chosen)

    def choose(self, x: Vector) -> DiagonalScaling:
        if self.chosen is not None:
            return self.chosen
        y = self.A.forward.zeros()
        found = equilibrate(self.A, x, y, self.columns and self.f, self.rows and self.g)
        return DiagonalScaling(found.x or ones_like(x), found.z or ones_like(y))

    @property
    def scales_each_column(self) -> bool:
        return self.columns and (self.chosen is not None or self.f.is_entrywise)

    def terms(self, scaling: DiagonalScaling) -> ThreeTerms:
        """The scaled model. Its h is this f."""
        x, z = scaling.x if self.columns else None, scaling.z if self.rows else None
        used = DiagonalScaling(x, z)
        f = term_in(self.f, used.x) if self.chosen is None else self.f
        return ThreeTerms(None, term_in(self.g, used.z), map_in(self.A, used), f)


traced_choice = traced_once(Equilibrated.choose)
