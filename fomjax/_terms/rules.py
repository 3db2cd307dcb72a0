"""What the methods of `Function` build."""

from __future__ import annotations

from typing import Any

import jax

from fomjax._terms.calculus import Composed, Scaled, Shifted, Tilted
from fomjax._terms.conjugate import conjugate
from fomjax._terms.envelope import Envelope
from fomjax._terms.function import Function
from fomjax._terms.linear import LinearMap
from fomjax._terms.set import ComposedSet, Set
from fomjax._terms.sums import Sum

__all__ = ["Composed", "Envelope", "Scaled", "Shifted", "Sum", "Tilted", "conjugate"]


def compose(f: Function, A: LinearMap) -> Function:
    return (ComposedSet if isinstance(f, Set) and A._tight is not None else Composed)(f, A)


def why_no_prox(f: Function) -> str | None:
    """Advice, if it was a sum or a composition inside f that lost the prox."""

    def is_cause(part: Any) -> bool:
        return isinstance(part, Sum | Composed) and not part._has("prox")

    cause = next(filter(is_cause, jax.tree.leaves(f, is_cause)), None)
    if isinstance(cause, Sum):
        return (
            "none is known for this sum. Give it to fom.minimize, which splits it, or give its "
            "terms one by one to adlpmm or sfista"
        )
    if isinstance(cause, Composed):
        return (
            "a composition keeps one only through LinearMap(..., tight=c). Give it to "
            "fom.minimize, or give the function and its map apart to adlpmm or sfista"
        )
    return None
