"""How near a step of `fdpg` is to optimal.

Each step gives x, v and y with −A*y ∈ ∂f(x) and y ∈ ∂g(v), so all that is missing is Ax = v. The
residual is the larger of ‖Ax − v‖ over the size of Ax, and the gap over the size of the objective.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import LONG_SUM_ROUNDING, SUM_ROUNDING, first_usable, ratio
from fomjax._base.tree import Scalar, Vector, normalise
from fomjax._components.stopping import gap
from fomjax._components.stopping.origin import Start
from fomjax._oracles.conjugate import Dual, InnerState

PROBE = 16
"""The curvature of f* is taken over one part in this of p, which moves x by a fair share."""
IMAGE_FLOOR = 0.125
"""Where Ax vanishes, twice this power of ε of its terms stands in for it."""
TYPICAL = 8
"""The bound on rounding is so many times the typical error."""


class Lipschitz(NamedTuple):
    """Rough constants along a generic direction, of A and of ∇f*."""

    of_A: Array
    of_conjugate: Array

    @property
    def step(self) -> Array:
        return 1 / (self.of_A * self.of_conjugate) / self.of_A

    def primal_scale(self, point: Dual) -> Array:
        """The size of the terms of x = ∇f*(p), which is not 0 where x is."""
        return tree.fast_norm(point.x) + self.of_conjugate * tree.fast_norm(point.p)


def estimate_lipschitz(method: Any, point: Dual, inner: InnerState) -> Lipschitz:
    (y, p, x), f, norm = point, method.f, tree.fast_norm
    direction = method.A.adjoint(normalise(noise_like(y))[0])
    of_A = first_usable(norm(direction), 1)
    values = [first_usable(jnp.abs(f.value(v)), 0) for v in (x, 0 * x)]
    change = first_usable(norm(p) + first_usable(sum(values) / norm(x), 0), PROBE) / PROBE
    moved, _ = f.minimiser(p + direction / of_A * change, x, inner)
    return Lipschitz(of_A, first_usable(norm(moved - x) / change, norm(x) / change, 1))


class Check(NamedTuple):
    """The latest residual and its rounding error, with ‖y‖ and the size of the terms of Ax.

    Attributes:
        vanishes: Whether x is only a rounding error about the solution 0.
    """

    residual: Scalar
    rounding_error: Scalar
    y_norm: Array
    image_terms: Array
    vanishes: Scalar


def check(
    method: Any, point: Dual, v: Vector, s: Array, lipschitz: Lipschitz, start: Start
) -> Check:
    (y, _, x), eps, small = point, tree.epsilon(s), gap.excusable(s)
    image, f_value = method.A.forward(x), method.f.value(x)
    g_value, minorant, bound = gap.split(method.g, image, v, y)
    mismatch, y_norm, image_norm, x_norm = map(tree.fast_norm, (image - v, y, image, x))
    # Ax and the objective may both be 0 at the solution, but their terms are not.
    x_terms = lipschitz.primal_scale(point)
    terms = image_norm + lipschitz.of_A * x_terms
    f_terms = x_terms * (x_terms / lipschitz.of_conjugate)
    rounding = eps * (terms + y_norm / s)
    value, gap_scale = jnp.abs(f_value) + jnp.abs(g_value), start.gap_scale(f_value + g_value)

    # Once Ax meets v to rounding, the gap is excused if it is small or the objective is 0.
    met = mismatch <= SUM_ROUNDING * rounding
    # Near the solution 0, Ax is all error, and no constraint holds to a share of its own terms.
    is_error = start.is_attained(f_value + minorant) & (image_norm <= gap.GUARD * mismatch)
    vanishes = is_error | (met & start.is_optimal(f_value + minorant, bound))
    vanishes &= x_norm <= small * x_terms
    excused = (bound <= small * value) | (value + bound <= LONG_SUM_ROUNDING * eps * f_terms)
    excused = vanishes | (excused & met & (bound <= small * gap_scale))
    by_gap = jnp.where(excused, 0, ratio(bound, gap.GUARD * jnp.minimum(value, gap_scale)))
    residual = jnp.maximum(ratio(mismatch, image_norm + 2 * eps**IMAGE_FLOOR * terms), by_gap)
    return Check(residual, ratio(rounding * residual, mismatch) / TYPICAL, y_norm, terms, vanishes)
