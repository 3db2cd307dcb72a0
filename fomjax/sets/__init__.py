"""The catalogue of sets. Each name here builds a `Set`: an indicator function that can project."""

from fomjax._terms.set import Set
from fomjax.sets._cones import exponential_cone
from fomjax.sets._constraints import affine_set, halfspace, product, two_halfspaces
from fomjax.sets._matrices import (
    nuclear_ball,
    psd,
    spectahedron,
    spectahedron_box,
    spectral_ball,
    spectral_box_sym,
)
from fomjax.sets._nonconvex import low_rank, sparse, sphere
from fomjax.sets._ordered import monotone
from fomjax.sets._sections import halfspace_box, hyperplane_box, l1_ball, l1ball_box, simplex
from fomjax.sets._simple import box, euclidean_ball, from_projection, lorentz, nonnegative, point

__all__ = [
    "Set",
    "affine_set",
    "box",
    "euclidean_ball",
    "exponential_cone",
    "from_projection",
    "halfspace",
    "halfspace_box",
    "hyperplane_box",
    "l1_ball",
    "l1ball_box",
    "lorentz",
    "low_rank",
    "monotone",
    "nonnegative",
    "nuclear_ball",
    "point",
    "product",
    "psd",
    "simplex",
    "sparse",
    "spectahedron",
    "spectahedron_box",
    "spectral_ball",
    "spectral_box_sym",
    "sphere",
    "two_halfspaces",
]
