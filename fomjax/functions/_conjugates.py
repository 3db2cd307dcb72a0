"""The conjugates of the catalogue's entries that are known in closed form."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax import sets
from fomjax._base import checks, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators import conjugates
from fomjax._operators.common.pieces import adjoint, clip
from fomjax._operators.common.spectral import eigenvalues
from fomjax._terms.conjugate import dual_form
from fomjax._terms.envelope import Distance, Envelope
from fomjax._terms.function import Entry, Function, Recipe
from fomjax._terms.moreau import Moreau, Polar, least_step
from fomjax._terms.set import SetEntry, set_recipe
from fomjax._terms.sums import InTurn
from fomjax.functions import _exponential, _matrices, _vectors
from fomjax.functions._losses import squared_distance

HOMOGENEOUS = frozenset(
    {"ky_fan", "norm2_linear", "sorted_l1", "total_variation_1d"}
    | {"max_eigenvalue", "sum_k_largest_eigenvalues"}
    | {"lorentz", "psd", "monotone", "exponential_cone"}
)
"""Norms, their relatives and cones, whose dual sets have no projection of their own here."""


@dual_form.register
def _of_entry(f: Entry) -> Function:
    name = f._recipe.name
    if name in _CLOSED_FORMS:
        return _CLOSED_FORMS[name](f, *f._parameters, **dict(f._options))
    return Polar(f) if name in HOMOGENEOUS else Moreau(f)


@dual_form.register
def _of_envelope(f: Envelope) -> Function:
    return dual_form(f._f) + f._mu * squared_distance(0.0)


@dual_form.register
def _of_distance(f: Distance) -> Function:
    return InTurn(dual_form(f._set), sets.euclidean_ball())


def _everywhere(holds: Callable[[Any], Any], values: PyTree) -> Scalar:
    """A Python bool if the values are concrete, and otherwise a traced flag."""
    if checks.is_concrete(values):
        return all(np.all(holds(np.asarray(leaf))) for leaf in jax.tree.leaves(values))
    return checks.all_of(jnp.all(holds(leaf)) for leaf in jax.tree.leaves(values))


def _is_finite(*values: PyTree) -> Scalar:
    return _everywhere(lambda v: abs(v) < np.inf, values)


def _entry(recipe: Recipe, is_finite: Scalar, *parameters: PyTree) -> Function:
    """An entry that holds an indicator if its parameters are known to make it infinite."""
    if is_finite is False:
        recipe = dataclasses.replace(recipe, indicator=True, smooth=False)
    return Entry(recipe, *parameters)


_LINF_BALL = set_recipe(
    "conjugate of l1", conjugates.in_linf_ball, conjugates.onto_linf_ball, entrywise=True
)
_GROUP_BALLS = set_recipe(
    "conjugate of group_l1", conjugates.in_group_balls, conjugates.onto_group_balls
)
_BOX_SUPPORT = Recipe(
    "conjugate of box", conjugates.box_support, conjugates.box_support_prox, entrywise=True
)
_ELASTIC = Recipe(
    "conjugate of elastic_net",
    conjugates.elastic_conjugate,
    conjugates.elastic_conjugate_prox,
    entrywise=True,
    smooth=True,
)


def _of_elastic_net(l1: PyTree, l2: PyTree) -> Function:
    return _entry(_ELASTIC, _everywhere(lambda w: w > 0, l2), l1, l2)


def _of_squared_distance(f: Entry, b: PyTree, weights: PyTree, image: bool = False) -> Function:
    by_sample = image and any(w.ndim for w in jax.tree.leaves(weights))  # they align otherwise
    return Moreau(f) if by_sample else _of_elastic_net(0.0, weights).tilt(b)


def _of_ball(norm: Function, radius: Array) -> Function:
    return sets.point(0.0) if _is_finite(radius) is False else radius * norm


def _vertex_value(y: PyTree, polytope: Function, valid: Array, *, spectral: bool) -> Array:
    """max ⟨x, y⟩ over a polytope, which is attained at the projection of a far point along y."""
    y = eigenvalues(y) if spectral else y
    far = (Vector(lax.stop_gradient(y)) / least_step(y)).tree
    return valid * tree.inner(polytope._prox(far, 1.0), y)


_POLYTOPE_SUPPORT = Recipe("support function", _vertex_value)


def _of_polytope(f: Entry, is_bounded: Scalar, of_eigenvalues: Function | None = None) -> Function:
    if is_bounded is False:
        return Moreau(f)
    polytope, spectral = (f, False) if of_eigenvalues is None else (of_eigenvalues, True)
    valid = checks.nan_unless(is_bounded, 1.0)
    return Moreau(f, Entry(_POLYTOPE_SUPPORT, polytope, valid, spectral=spectral))


def _of_simplex(
    f: Entry, radius: Array, lower: PyTree, upper: PyTree, *, equality: bool, plain: bool
) -> Function:
    if plain and equality:
        return radius * _vectors.max()
    return _of_polytope(f, _is_finite(lower) | (equality & _is_finite(upper)))


def _of_spectahedron(
    f: Entry, radius: Array, lower: Scalar, upper: Scalar, *, equality: bool, plain: bool
) -> Function:
    simplex = sets.simplex(radius, equality=equality, lower=lower, upper=upper)
    return _of_polytope(f, _is_finite(lower) | (equality & _is_finite(upper)), simplex)


def _of_l1ball_box(f: Entry, weights: PyTree, radius: Array, upper: PyTree) -> Function:
    is_weighed = _everywhere(lambda w: w > 0, weights) & _is_finite(radius)
    return _of_polytope(f, is_weighed | _is_finite(upper))


def _of_section(f: Entry, a: PyTree, b: Array, lower: PyTree, upper: PyTree, **_: Any) -> Function:
    return _of_polytope(f, _is_finite(lower, upper))


def _of_halfspace(f: Entry, a: PyTree, b: Array) -> Function:
    return Polar(SetEntry(f._recipe, a, 0 * b)).tilt((Vector(a) * b).tree)


def _of_affine_set(f: Entry, Q: Array, c: Array, b: Array) -> Function:
    if not b.ndim:  # which does not tell the shape of a point in the set
        return Polar(f) if checks.is_number(b, 0) else Moreau(f)
    nearest = jnp.matmul(adjoint(Q), c, precision="highest")
    return Polar(SetEntry(f._recipe, Q, 0 * c, b)).tilt(nearest)


def _of_barrier(name: str, barrier: Callable[[], Function], count: Callable[..., int]) -> Recipe:
    """y ↦ f(−y) − n, for a logarithmic barrier f of n terms."""
    minus = lambda y: (-Vector(y)).tree
    return Recipe(
        f"conjugate of {name}",
        lambda y: barrier()._value(minus(y)) - count(y),
        lambda y, alpha: minus(barrier()._prox(minus(y), alpha)),
        barrier=True,
        entrywise=barrier()._has("entrywise"),
    )


_OF_LOG = _of_barrier("neg_sum_log", _vectors.neg_sum_log, tree.size)
_OF_LOG_DET = _of_barrier("neg_log_det", _matrices.neg_log_det, len)


def _entropy(y: PyTree) -> Array:
    """Σ yᵢ log yᵢ, for entries that are in [0, 1] but for rounding."""
    return _exponential.entropy()._value(jax.tree.map(lambda v: clip(v, 0.0, jnp.inf), y))


_ENTROPY = Recipe("conjugate of log_sum_exp", _entropy)
_BINARY_ENTROPY = Recipe(
    "conjugate of softplus", lambda y: _entropy((y, jax.tree.map(lambda v: 1 - v, y)))
)
_EXP = Recipe(
    "conjugate of entropy",
    lambda y: tree.total(jax.tree.map(lambda v: jnp.exp(v - 1), y)),
    smooth=True,
)
_LINF_SQUARED = Recipe("conjugate of l1_squared", lambda y: _vectors.linf()._value(y) ** 2 / 4)

_CLOSED_FORMS: dict[str, Callable[..., Function]] = {
    "zero": lambda f: sets.point(0.0),
    "l1": lambda f, weights: SetEntry(_LINF_BALL, weights),
    "group_l1": lambda f, weights, groups: SetEntry(_GROUP_BALLS, weights, groups=groups),
    "euclidean_norm": lambda f: sets.euclidean_ball(),
    "linf": lambda f: sets.l1_ball(),
    "nuclear": lambda f: sets.spectral_ball(),
    "spectral": lambda f: sets.nuclear_ball(),
    "max": lambda f: sets.simplex(),
    "sum_k_largest": lambda f, k: sets.simplex(k, upper=1.0),
    "sum_k_largest_abs": lambda f, k: sets.l1ball_box(1.0, k, 1.0),
    "positive_part": lambda f: sets.box(0.0, 1.0),
    "hinge": lambda f: sets.box(-1.0, 0.0).tilt(1.0),
    "pinball": lambda f, q: sets.box(jax.tree.map(lambda q: q - 1, q), q),
    "huber": lambda f, mu: sets.euclidean_ball() + mu * squared_distance(0.0),
    "huber_loss": lambda f, delta: SetEntry(_LINF_BALL, delta) + squared_distance(0.0),
    "elastic_net": lambda f, l1, l2: _of_elastic_net(l1, l2),
    "squared_distance": _of_squared_distance,
    "l1_squared": lambda f: Moreau(f, Entry(_LINF_SQUARED), _vectors.zero()),
    "entropy": lambda f: Moreau(f, Entry(_EXP), _vectors.zero()),
    "softplus": lambda f: Moreau(f, Entry(_BINARY_ENTROPY), sets.box(0.0, 1.0)),
    "log_sum_exp": lambda f: Moreau(f, Entry(_ENTROPY), sets.simplex()),
    "neg_sum_log": lambda f: Entry(_OF_LOG),
    "neg_log_det": lambda f: Entry(_OF_LOG_DET),
    "point": lambda f, b: _vectors.zero().tilt(b),
    "nonnegative": lambda f: sets.box(-np.inf, 0.0),
    "box": lambda f, *bounds: _entry(_BOX_SUPPORT, _is_finite(bounds), *bounds),
    "euclidean_ball": lambda f, r, center: _of_ball(_vectors.euclidean_norm(), r).tilt(center),
    "l1_ball": lambda f, radius: _of_ball(_vectors.linf(), radius),
    "spectral_ball": lambda f, radius: _of_ball(_matrices.nuclear(), radius),
    "nuclear_ball": lambda f, radius: _of_ball(_matrices.spectral(), radius),
    "simplex": _of_simplex,
    "l1ball_box": _of_l1ball_box,
    "hyperplane_box": _of_section,
    "halfspace_box": _of_section,
    "spectahedron": lambda f, r, upper, **options: _of_spectahedron(f, r, 0.0, upper, **options),
    "spectahedron_box": _of_spectahedron,
    "spectral_box_sym": lambda f, *bounds: _of_polytope(f, _is_finite(bounds), sets.box(*bounds)),
    "halfspace": _of_halfspace,
    "affine_set": _of_affine_set,
}
"""By the entry's name. Each takes the entry, its parameters and its options."""
