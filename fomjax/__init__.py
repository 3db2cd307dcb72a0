"""First-order convex solvers and proximal operators in JAX."""

import importlib as _importlib
import importlib.util as _importlib_util
import typing as _typing

from fomjax import functions, sets
from fomjax._components.line_search import Backtracking
from fomjax._engine.batching.devices import shard_vmap
from fomjax._engine.solution import ConvergenceWarning, History, Solution, Status
from fomjax._model import explain, minimize
from fomjax._operators import (
    proj_affine_set,
    proj_box,
    proj_euclidean_ball,
    proj_halfspace,
    proj_halfspace_box,
    proj_hyperplane_box,
    proj_l1_ball,
    proj_l1ball_box,
    proj_lorentz,
    proj_nuclear_ball,
    proj_product,
    proj_psd,
    proj_simplex,
    proj_spectahedron,
    proj_spectahedron_box,
    proj_spectral_ball,
    proj_spectral_box_sym,
    proj_two_halfspaces,
    prox_euclidean_norm,
    prox_huber,
    prox_ky_fan,
    prox_l1,
    prox_l1_squared,
    prox_linf,
    prox_max,
    prox_max_eigenvalue,
    prox_neg_log_det,
    prox_neg_sum_log,
    prox_norm2_linear,
    prox_nuclear,
    prox_quadratic,
    prox_spectral,
    prox_sum_k_largest,
    prox_sum_k_largest_abs,
    prox_sum_k_largest_eigenvalues,
)
from fomjax._solvers.adlpmm import adlpmm
from fomjax._solvers.comd import comd
from fomjax._solvers.fdpg import fdpg
from fomjax._solvers.fista import fista
from fomjax._solvers.nested_fista import nested_fista
from fomjax._solvers.prox_gradient import prox_gradient
from fomjax._solvers.prox_subgradient import prox_subgradient
from fomjax._solvers.sfista import sfista
from fomjax._solvers.ssnal import ssnal
from fomjax._terms.function import Function
from fomjax._terms.linear import LinearMap

__all__ = [
    "Backtracking",
    "ConvergenceWarning",
    "Function",
    "History",
    "LinearMap",
    "Solution",
    "Status",
    "adlpmm",
    "comd",
    "explain",
    "fdpg",
    "fista",
    "functions",
    "minimize",
    "nested_fista",
    "proj_affine_set",
    "proj_box",
    "proj_euclidean_ball",
    "proj_halfspace",
    "proj_halfspace_box",
    "proj_hyperplane_box",
    "proj_l1_ball",
    "proj_l1ball_box",
    "proj_lorentz",
    "proj_nuclear_ball",
    "proj_product",
    "proj_psd",
    "proj_simplex",
    "proj_spectahedron",
    "proj_spectahedron_box",
    "proj_spectral_ball",
    "proj_spectral_box_sym",
    "proj_two_halfspaces",
    "prox_euclidean_norm",
    "prox_gradient",
    "prox_huber",
    "prox_ky_fan",
    "prox_l1",
    "prox_l1_squared",
    "prox_linf",
    "prox_max",
    "prox_max_eigenvalue",
    "prox_neg_log_det",
    "prox_neg_sum_log",
    "prox_norm2_linear",
    "prox_nuclear",
    "prox_quadratic",
    "prox_spectral",
    "prox_subgradient",
    "prox_sum_k_largest",
    "prox_sum_k_largest_abs",
    "prox_sum_k_largest_eigenvalues",
    "sets",
    "sfista",
    "shard_vmap",
    "ssnal",
]

# These load on first use, and stay out of `__all__` so that a star import cannot shadow optax.
_FRONT_ENDS = ("cvxpy", "optax", "plot", "toolbox")

if _typing.TYPE_CHECKING:
    from fomjax import cvxpy as cvxpy
    from fomjax import optax as optax
    from fomjax import plot as plot
    from fomjax import toolbox as toolbox
else:

    def __getattr__(name: str) -> object:
        if name not in _FRONT_ENDS:
            raise AttributeError(f"module 'fomjax' has no attribute {name!r}")
        return _importlib.import_module(f"fomjax.{name}")


def __dir__() -> list[str]:
    # `help` reads every name that is listed here, so one that cannot load is left out.
    has_cvxpy = _importlib_util.find_spec("cvxpy") is not None
    return [*__all__, *(name for name in _FRONT_ENDS if has_cvxpy or name != "cvxpy")]
