"""The catalogue of sets. Each name here builds a `Set`: an indicator function that can project."""

from fomjax._set import Set
from fomjax.sets._sections import halfspace_box, hyperplane_box, l1_ball, l1ball_box, simplex
from fomjax.sets._simple import box, euclidean_ball, from_projection, lorentz, nonnegative, point

__all__ = [
    "Set",
    "box",
    "euclidean_ball",
    "from_projection",
    "halfspace_box",
    "hyperplane_box",
    "l1_ball",
    "l1ball_box",
    "lorentz",
    "nonnegative",
    "point",
    "simplex",
]
