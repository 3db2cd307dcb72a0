"""First-order convex solvers and proximal operators in JAX."""

from fomjax import functions, sets
from fomjax._engine.solution import ConvergenceWarning, History, Solution, Status
from fomjax._function import Function
from fomjax._linear import LinearMap
from fomjax._solvers.fista import fista
from fomjax._solvers.line_search import Backtracking
from fomjax._solvers.prox_gradient import prox_gradient

__all__ = [
    "Backtracking",
    "ConvergenceWarning",
    "Function",
    "History",
    "LinearMap",
    "Solution",
    "Status",
    "fista",
    "functions",
    "prox_gradient",
    "sets",
]
