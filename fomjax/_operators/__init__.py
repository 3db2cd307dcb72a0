"""Prox maps and projections: pure array code."""

from fomjax._operators.eigenvalues import (
    proj_psd,
    proj_spectahedron,
    proj_spectahedron_box,
    proj_spectral_box_sym,
    prox_max_eigenvalue,
    prox_neg_log_det,
    prox_sum_k_largest_eigenvalues,
)
from fomjax._operators.entrywise import proj_box, prox_l1, prox_neg_sum_log
from fomjax._operators.euclidean import (
    proj_euclidean_ball,
    proj_lorentz,
    prox_euclidean_norm,
    prox_huber,
)
from fomjax._operators.factored import proj_affine_set, prox_norm2_linear, prox_quadratic
from fomjax._operators.halfspaces import proj_halfspace, proj_two_halfspaces
from fomjax._operators.largest import (
    prox_l1_squared,
    prox_linf,
    prox_max,
    prox_sum_k_largest,
    prox_sum_k_largest_abs,
)
from fomjax._operators.product import proj_product
from fomjax._operators.sections import (
    proj_halfspace_box,
    proj_hyperplane_box,
    proj_l1_ball,
    proj_l1ball_box,
    proj_simplex,
)
from fomjax._operators.singular_values import (
    proj_nuclear_ball,
    proj_spectral_ball,
    prox_ky_fan,
    prox_nuclear,
    prox_spectral,
)

__all__ = [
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
    "prox_sum_k_largest",
    "prox_sum_k_largest_abs",
    "prox_sum_k_largest_eigenvalues",
]
