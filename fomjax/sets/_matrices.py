"""Sets of matrices, which constrain eigenvalues or singular values."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import Scalar
from fomjax._operators import eigenvalues as eigen
from fomjax._operators import singular_values as singular
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import adjoint, tolerance
from fomjax._operators.common.spectral import eigenvalues, singular_values
from fomjax._operators.sections import simplex_parameters
from fomjax._terms.set import Set, SetEntry, set_recipe


def _in_spectral_box(X: Array, lower: Scalar, upper: Scalar) -> Array:
    values = eigenvalues(X)
    slack = tolerance(X) * tree.largest(values)
    symmetric = tree.largest(X - adjoint(X)) <= slack
    return symmetric & (values[0] >= lower - slack) & (values[-1] <= upper + slack)


_PSD = set_recipe("psd", lambda X: _in_spectral_box(X, 0.0, np.inf), eigen.psd)


def psd() -> Set:
    """{X ⪰ 0}, the symmetric positive semidefinite matrices."""
    return SetEntry(_PSD)


_SPECTRAL_BOX = set_recipe("spectral_box_sym", _in_spectral_box, eigen.spectral_box_sym)


def spectral_box_sym(lower: Scalar, upper: Scalar) -> Set:
    """The symmetric matrices with lower·I ⪯ X ⪯ upper·I."""
    return SetEntry(_SPECTRAL_BOX, *eigen.eigenvalue_bounds(lower, upper))


def _in_spectahedron(
    X: Array, radius: Array, lower: Scalar, upper: Scalar, *, equality: bool, plain: bool
) -> Array:
    in_box, size = _in_spectral_box(X, lower, upper), jnp.sum(jnp.abs(eigenvalues(X)))
    excess = jnp.trace(X).real - radius
    return in_box & ((jnp.abs(excess) if equality else excess) <= 3 * tolerance(X) * size)


_SPECTAHEDRON_BOX = set_recipe(
    "spectahedron_box", _in_spectahedron, eigen.spectahedron_box, bounded=True
)


def spectahedron_box(
    radius: Scalar = 1.0, lower: Scalar = 0.0, upper: Scalar = np.inf, equality: bool = True
) -> Set:
    """{lower·I ⪯ X ⪯ upper·I, tr X = radius}, or with tr X ≤ radius if `equality` is False."""
    bounds = eigen.eigenvalue_bounds(lower, upper)
    parameters, options = simplex_parameters(radius, *bounds, equality)
    return SetEntry(_SPECTAHEDRON_BOX, *parameters, **options)


def _from_zero(oracle: Any) -> Any:
    return lambda X, radius, upper, **options: oracle(X, radius, 0.0, upper, **options)


_SPECTAHEDRON = set_recipe(
    "spectahedron", _from_zero(_in_spectahedron), _from_zero(eigen.spectahedron_box), bounded=True
)


def spectahedron(radius: Scalar = 1.0, *, equality: bool = True, upper: Scalar = np.inf) -> Set:
    """{0 ⪯ X ⪯ upper·I, tr X = radius}, or with tr X ≤ radius if `equality` is False."""
    lower, upper = eigen.eigenvalue_bounds(0.0, inputs.limit(upper, "upper"))
    (radius, *_), options = simplex_parameters(radius, lower, upper, equality)
    return SetEntry(_SPECTAHEDRON, radius, upper, **options)


_SPECTRAL_BALL = set_recipe(
    "spectral_ball",
    lambda X, radius: singular_values(X)[-1] <= radius * (1 + tolerance(X)),
    singular.spectral_ball,
    bounded=True,
)


def spectral_ball(radius: Scalar = 1.0) -> Set:
    """{σ₁(X) ≤ radius}."""
    return SetEntry(_SPECTRAL_BALL, inputs.ball_radius(radius))


def _in_nuclear_ball(X: Array, radius: Array) -> Array:
    values = singular_values(X)
    rounding = 4 * tree.epsilon(X) * len(values) * values[-1]  # zero values come out as noise
    return jnp.sum(values) <= radius * (1 + tolerance(X)) + rounding


_NUCLEAR_BALL = set_recipe("nuclear_ball", _in_nuclear_ball, singular.nuclear_ball, bounded=True)


def nuclear_ball(radius: Scalar = 1.0) -> Set:
    """{Σσᵢ(X) ≤ radius}."""
    return SetEntry(_NUCLEAR_BALL, inputs.ball_radius(radius))
