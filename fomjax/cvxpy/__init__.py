"""CVXPY models as JAX functions, and fomjax as a solver for CVXPY. They need the extra `cvxpy`."""

try:
    from cvxpy.constraints import SvecPSD as _SvecPSD  # noqa: F401 (it is new in CVXPY 1.9)
except ImportError as error:
    raise ImportError(
        "fomjax.cvxpy needs CVXPY 1.9 or later: pip install 'fomjax[cvxpy]'"
    ) from error

from fomjax.cvxpy._layer import layer
from fomjax.cvxpy._solver import Solver

__all__ = ["Solver", "layer"]
