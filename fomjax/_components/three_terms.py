"""The model f(x) + g(Ax) + h(x), with all that a method for it needs but its recurrence.

f is smooth, and g and h are used through their proxes. The point x comes from the prox of h, and
z ≈ Ax from that of g, whose multiplier is y. A step τ in x goes with a step ρ ≈ 1/(τ‖A‖²) in y.
"""

from __future__ import annotations

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.node import Node
from fomjax._base.random import noise_like
from fomjax._base.scalars import finite_or_zero, first_usable
from fomjax._base.tree import Scalar, Vector, times
from fomjax._components.scaling import natural_scales
from fomjax._components.stopping import certificates, gap, primal_dual
from fomjax._components.stopping.origin import has_vanished
from fomjax._components.stopping.scales import distance_to_argmin, domain_radius, subgradient_scale
from fomjax._engine.accuracy import Certificate
from fomjax._engine.method import Splitting
from fomjax._oracles.linear import Linear
from fomjax._oracles.proximable import Proximable
from fomjax._oracles.smooth import Plain, Smooth, smooth_term

BEYOND_DOMAIN = 256
"""How many times a bounded domain's radius a length may be, as x is free in the null space of A.
It is a guess, and the adapted steps make up for far more."""


class ThreeTerms(Node):
    """The terms as oracles. f may be None."""

    def __init__(self, f: Smooth | None, g: Proximable, A: Linear, h: Proximable) -> None:
        self.f, self.g, self.A, self.h = f, g, A, h

    @classmethod
    def of(
        cls, like: Vector, *, f: Any = None, g: Any = None, A: Any = None, h: Any = None
    ) -> Self:
        """From a user's arguments, checked. None is zero, or the identity."""
        smooth, linear = None if f is None else smooth_term(f, "f", like), Linear(A, "A", like)
        g = Proximable(g, "g", linear.forward.zeros())
        return cls(smooth, g, linear, Proximable(h, "h", like))

    def gradient(self, x: Vector) -> Vector:
        """∇f(x)."""
        return tree.zeros_like(x) if self.f is None else self.f.gradient(self.f.at(x))[0]

    def _plus_gradient(self, v: Vector, x: Vector) -> Vector:
        return v if self.f is None else v + self.gradient(x)

    def _smooth_value(self, x: Vector) -> list[Array]:
        return [] if self.f is None else [self.f.value(self.f.at(x))]

    def values(self, x: Vector) -> list[Array]:
        return [self.h.value(x), self.g.value(self.A.forward(x)), *self._smooth_value(x)]

    def objective(self, x: Vector, z: Vector, Ax: Vector | None = None) -> Array:
        """F(x), with g taken at its last prox z if Ax is outside its domain."""
        Ax = self.A.forward(x) if Ax is None else Ax
        return sum(self._smooth_value(x), self.h.value(x) + self.g.value_near(Ax, z))

    def estimate_scales(self, x: Vector, norm: Scalar = 1.0) -> primal_dual.State:
        """The scales of the residual, as seen from the start x, for ‖A‖ = `norm`."""
        model, x = lax.stop_gradient((self, x))
        g, h, Ax = model.g, model.h, model.A.forward(x)
        to_h, edge_h = distance_to_argmin(h.prox, x)
        to_g, edge_g = distance_to_argmin(g.prox, Ax)
        # A term's own minimiser is no length of the problem if the other keeps x far from it.
        radius = jnp.minimum(norm * domain_radius(h.prox, x), domain_radius(g.prox, Ax))
        most = BEYOND_DOMAIN * first_usable(radius, jnp.inf)
        to_h, to_g = jnp.fmin(to_h, most / norm), jnp.fmin(to_g, most)
        edge = jnp.fmin(first_usable(edge_g, norm * edge_h), most)
        primal = first_usable(jnp.maximum(norm * (tree.norm(x) + to_h), to_g), edge)
        probe = first_usable(primal, 1)
        of_h = subgradient_scale(h.prox, x, probe / norm) / norm
        dual = first_usable(subgradient_scale(g.prox, Ax, probe), of_h)
        if self.f is not None:
            dual = jnp.maximum(dual, finite_or_zero(tree.norm(model.gradient(x)) / norm))
        return primal_dual.start(primal, edge, dual, *model.values(x))

    def certificate(
        self,
        x: Vector,
        y: Vector,
        z: Vector,
        state: primal_dual.State,
        *,
        norm: Scalar = 1.0,
        row_scales: Vector | None = None,
        is_scaled: bool = False,
    ) -> Certificate:
        """A method that scales gives its `row_scales`, and says if each column `is_scaled`."""
        g, A, h, Ax = self.g, self.A, self.h, self.A.forward(x)
        slope, value = self._plus_gradient(A.adjoint(y), x), self.objective(x, z, Ax)
        of_g, z = certificates.split_gap(g, Ax, y, value)

        def random_slope(seed: Array) -> Vector:
            if self.f is None:
                return A.adjoint(noise_like(y, seed))
            change = self.gradient(certificates.nearby(x, seed)) - self.gradient(x)
            return change + A.adjoint(noise_like(y, seed)) * tree.largest(y)

        scales = None if is_scaled else natural_scales(random_slope, x)
        if self.f is None:
            of_h = certificates.linearised_gap(h, x, slope, value, scales)
        else:
            ATy = A.adjoint(y)
            both: Any = lambda x: (None, self._plus_gradient(ATy, x))
            tilted = Plain(both, supplied=False)
            of_h = certificates.smooth_gap(tilted, h, tilted.at(x), value, scales, None)
        in_rows = lambda v: times(v, row_scales)  # the promise is in the user's units
        forward = lambda x: in_rows(A.forward(x))
        # The problem's length is an estimate, so the multipliers must vouch for the origin too:
        # a step that they would take as far as the proxes' own data must come back to it.
        length, x_norm = first_usable(state.edge, state.scales.primal, 1), norm * tree.norm(x)
        t = length / first_usable(tree.norm(y) + state.scales.dual, 1)
        tau = t / norm / norm
        moved = tree.norm(g.prox(t * y, t)) + norm * tree.norm(h.prox(-tau * slope, tau))
        at_origin = moved <= gap.excusable(x) * length
        return certificates.certificate(
            value,
            of_h + of_g,
            x,
            self.values,
            [(x, slope), (Ax, y)],
            domain=h,
            vanished=has_vanished(x_norm, state.scales.primal) & at_origin,
            value_scale=state.scales.value,
            violation=certificates.row_violation(forward, x, in_rows(Ax), in_rows(z)),
        )

    def split(self, x: Vector, y: Vector, rho: Scalar) -> Vector:
        return self.g.prox(self.A.forward(x) + y / rho, 1 / rho)

    def splitting(self, tau: Scalar, rho: Scalar) -> Splitting:
        return Splitting(
            lambda x, y: (self._plus_gradient(self.A.adjoint(y), x), -self.A.forward(x)),
            lambda v, w: (self.h.prox(v, tau), self.g.conjugate_prox(w, rho)),
            (tau, rho),
        )

    def lagrangian(self, fixed: Self, x: Vector, y: Vector, tau: Scalar, rho: Scalar) -> Array:
        """Each prox is taken where it gives back x or Ax, if (x, y) is optimal."""
        of_h = self.h.envelope(x - tau * fixed._plus_gradient(fixed.A.adjoint(y), x), tau)
        of_g = self.g.envelope(fixed.A.forward(x) + y / rho, 1 / rho)
        return sum(self._smooth_value(x), of_h + of_g + tree.inner(y, self.A.forward(x)))
