"""What the methods of `Function` build."""

from fomjax._terms.calculus import Composed, Scaled, Shifted, Tilted
from fomjax._terms.sums import Sum

__all__ = ["Composed", "Scaled", "Shifted", "Sum", "Tilted"]
