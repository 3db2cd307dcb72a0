"""What messages call a function."""

from __future__ import annotations

from typing import Any

from fomjax._terms.calculus import Composed, Tilted
from fomjax._terms.conjugate import Conjugate
from fomjax._terms.envelope import Distance, Envelope
from fomjax._terms.function import Entry
from fomjax._terms.separable import Separable
from fomjax._terms.sums import Pair
from fomjax.functions._ordered import ForwardDifferences


def name_of(f: Any) -> str:
    """The entries and callables that f is made of, without its factors, shifts and maps."""
    if isinstance(f, Entry):
        return "least_squares" if dict(f._options).get("image") else f._recipe.name
    if isinstance(f, Composed) and isinstance(f._A, ForwardDifferences):
        return "total_variation"
    if isinstance(f, Pair | Separable):
        names = map(name_of, f._terms if isinstance(f, Separable) else (f._f, f._h))
        return " + ".join(dict.fromkeys(name for name in names if name != "zero")) or "zero"
    if isinstance(f, Tilted) and name_of(f._f) == "zero":
        return "a linear cost"
    if isinstance(f, Conjugate):
        return f"conjugate of {name_of(f._primal)}"
    if isinstance(f, Envelope):
        return f"envelope of {name_of(f._f)}"
    if isinstance(f, Distance):
        return f"distance to {name_of(f._set)}"
    if hasattr(f, "_f"):
        return name_of(f._f)
    value = f._given["value"]
    value = getattr(value, "function", value)
    return getattr(value, "__name__", type(value).__name__).strip("<>")
