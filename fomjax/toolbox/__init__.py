"""The MATLAB toolbox FOM, name for name and argument for argument, for porting its scripts.

Each solver returns `(out, fmin, parout)`. `par` and `parout` are dicts, and None stands for [].
Function handles must be JAX functions. A gradient or an adjoint that is None comes from automatic
differentiation. The solvers run the steps and the loop of the main interface, and are called
eagerly, not under `jax.jit`.
"""

from fomjax._operators import (
    proj_affine_set,
    proj_box,
    proj_halfspace,
    proj_product,
    proj_two_halfspaces,
    prox_l1,
    prox_l1_squared,
    prox_linf,
    prox_max,
    prox_neg_sum_log,
    prox_norm2_linear,
    prox_nuclear,
    prox_quadratic,
    prox_spectral,
    prox_sum_k_largest,
    prox_sum_k_largest_abs,
)
from fomjax._operators import proj_lorentz as proj_Lorentz
from fomjax._operators import prox_euclidean_norm as prox_Euclidean_norm
from fomjax._operators import prox_huber as prox_Huber
from fomjax._operators import prox_ky_fan as prox_Ky_Fan
from fomjax.toolbox._gradient import fista, prox_gradient, sfista
from fomjax.toolbox._linear_models import adlpmm, fdpg, nested_fista
from fomjax.toolbox._operators import (
    proj_Euclidean_ball,
    proj_halfspace_box,
    proj_hyperplane_box,
    proj_l1_ball,
    proj_l1ball_box,
    proj_nuclear_ball,
    proj_psd,
    proj_simplex,
    proj_spectahedron,
    proj_spectahedron_box,
    proj_spectral_ball,
    proj_spectral_box_sym,
    prox_max_eigenvalue,
    prox_neg_log_det,
    prox_sum_k_largest_eigenvalues,
)
from fomjax.toolbox._subgradient import comd, prox_subgradient

__all__ = [
    "adlpmm",
    "comd",
    "fdpg",
    "fista",
    "nested_fista",
    "proj_Euclidean_ball",
    "proj_Lorentz",
    "proj_affine_set",
    "proj_box",
    "proj_halfspace",
    "proj_halfspace_box",
    "proj_hyperplane_box",
    "proj_l1_ball",
    "proj_l1ball_box",
    "proj_nuclear_ball",
    "proj_product",
    "proj_psd",
    "proj_simplex",
    "proj_spectahedron",
    "proj_spectahedron_box",
    "proj_spectral_ball",
    "proj_spectral_box_sym",
    "proj_two_halfspaces",
    "prox_Euclidean_norm",
    "prox_Huber",
    "prox_Ky_Fan",
    "prox_gradient",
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
    "sfista",
]
