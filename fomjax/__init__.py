"""First-order convex solvers and proximal operators in JAX."""

from fomjax._function import Function
from fomjax._linear import LinearMap


class ConvergenceWarning(UserWarning):
    pass


__all__ = ["ConvergenceWarning", "Function", "LinearMap"]
