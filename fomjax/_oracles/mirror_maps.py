"""The four domains of `comd`, each with the geometry that suits it."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import checks, control, shapes, tree
from fomjax._base.node import Node
from fomjax._base.scalars import divide
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators.common.pieces import flatten, flatten_like
from fomjax._operators.common.spectral import eigenvalues, hermitian_part, on_eigenvalues
from fomjax._oracles.proximable import Proximable
from fomjax._terms.set import SetEntry

LEAST_WEIGHT = 1e-13
"""Steps multiply the weights, so one that reached zero could never recover."""

_NOTHING = 1e-30  # a zero that has a logarithm
_UNDERFLOW = 200  # a logit this far below the others has no weight


class Mirror(Node):
    """A bounded convex set with a mirror map.

    Attributes:
        domain: The set's indicator and Euclidean projection.
    """

    euclidean: ClassVar[bool]
    domain: Proximable

    def project(self, x: Vector) -> Vector:
        return self.domain.prox(x, 1.0)

    def to_dual(self, x: Vector) -> Vector:
        """The mirror image of a point of the domain."""
        raise NotImplementedError

    def dual_direction(self, d: Vector) -> Vector:
        """A subgradient as a move of the image, without any part that the projection undoes."""
        return d

    def to_primal(self, image: Vector) -> tuple[Vector, Vector]:
        """The point of the domain that is nearest to an image, and that point's own image."""
        raise NotImplementedError

    def radius(self, like: Vector) -> Scalar:
        """√Θ, where Θ is the domain's size in the mirror map's distance."""
        raise NotImplementedError

    def dual_norm(self, d: Vector) -> Array:
        """The size of a subgradient, in the unit in which `radius` measures the domain."""
        raise NotImplementedError

    def local_norm(self, d: Vector, x: Vector, mixing: Array) -> Array:
        """`dual_norm`, counting only what matters near x. x is mixed with the centre."""
        return self.dual_norm(d)

    def least_linear(self, d: Vector, x: Vector) -> Array:
        """The least ⟨d, u − x⟩ over the points u of the domain."""
        raise NotImplementedError


class Euclidean(Mirror):
    """The mirror map ½‖x‖², for which a point is its own image."""

    euclidean: ClassVar = True

    def to_dual(self, x: Vector) -> Vector:
        return x

    def to_primal(self, image: Vector) -> tuple[Vector, Vector]:
        x = self.project(image)
        return x, x

    def dual_norm(self, d: Vector) -> Array:
        return tree.norm(d)


class Ball(Euclidean):
    def __init__(self, domain: Proximable, radius: Array, center: PyTree) -> None:
        self.domain, self.size, self.center = domain, _finite(radius, "radius"), center

    def radius(self, like: Vector) -> Scalar:
        return math.sqrt(2) * self.size

    def least_linear(self, d: Vector, x: Vector) -> Array:
        center = Vector(shapes.fit(self.center, x.tree, "center"))
        return tree.inner(d, center - x) - self.size * tree.norm(d)


class Box(Euclidean):
    def __init__(self, domain: Proximable, lower: PyTree, upper: PyTree) -> None:
        self.domain = domain
        self.lower, self.upper = _finite(lower, "lower"), _finite(upper, "upper")

    def _corners(self, x: Vector) -> list[Vector]:
        """The two corners, seen from x."""
        return [Vector(shapes.fit(v, x.tree, "bounds")) - x for v in (self.lower, self.upper)]

    def radius(self, like: Vector) -> Scalar:
        lower, upper = self._corners(tree.zeros_like(like))
        return tree.norm(upper - lower) / math.sqrt(2)

    def least_linear(self, d: Vector, x: Vector) -> Array:
        ends = jax.tree.map(lambda d, low, up: jnp.minimum(d * low, d * up), d, *self._corners(x))
        return tree.total(ends)


def log_weights(logits: Array, caps: Array | None = None, *, equality: bool) -> Array:
    """The logarithm of the projection of exp(logits), in relative entropy, onto the weights.

    Weights are at most `caps` and sum to 1 (or at most 1). The projection is min(caps, e^(l − ν)).
    """

    def spread(free: Array, room: Scalar) -> Array:
        # Subtracting the top first keeps the sum exact however long the step was.
        top = lax.stop_gradient(jnp.max(free))
        shared = (logits - top) - jnp.log(jnp.sum(jnp.exp(free - top)) / room)
        return shared if equality else jnp.where(shared < logits, shared, logits)

    if caps is None:
        return spread(logits, 1.0)
    caps = jnp.broadcast_to(jnp.clip(caps, _NOTHING, 2), logits.shape)
    absent = lax.stop_gradient(jnp.min(logits) - jnp.abs(jnp.min(logits)) - _UNDERFLOW)

    def given(held: Array) -> Array:
        room = jnp.maximum(1 - jnp.sum(jnp.where(held, caps, 0)), _NOTHING)
        return spread(jnp.where(held, absent, logits), room)

    def hold_more(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        held = carry[0] | (given(carry[0]) > jnp.log(caps))
        return held, jnp.any(held != carry[0])

    # Holding a weight at its cap only raises the others, so the held ones never come free.
    start = (jnp.zeros(logits.shape, bool), jnp.bool_(True))
    held, _ = control.while_loop(lambda carry: carry[1], hold_more, start)
    return jnp.where(held, jnp.log(caps), given(held))


def _floored(logits: Array, *caps: Array, equality: bool) -> Array:
    return jnp.maximum(log_weights(logits, *caps, equality=equality), math.log(LEAST_WEIGHT))


def _weights(logits: Array, *caps: Array, equality: bool) -> Array:
    return jnp.exp(log_weights(logits, *caps, equality=equality))


def _logarithm(weights: Array) -> Array:
    return jnp.log(jnp.maximum(weights, LEAST_WEIGHT))


class Entropic(Mirror):
    """Entropy on weights that sum to 1. A point is its weights times a span, plus a lower bound."""

    euclidean: ClassVar = False
    _static: ClassVar = ("equality",)

    def __init__(
        self, domain: Proximable, total: Array, lower: PyTree, upper: PyTree, equality: bool
    ) -> None:
        self.domain, self.total, self.equality = domain, total, equality
        self.lower = _finite(lower, "lower")
        self.upper = None if checks.is_number(upper, np.inf) else upper

    def _cheapest(self, costs: Array, *caps: Array) -> Array:
        """The least ⟨costs, weights⟩."""
        costs = costs if self.equality else jnp.minimum(costs, 0)
        if not caps:
            return jnp.min(costs)
        costs, limits = lax.sort((costs, jnp.broadcast_to(jnp.minimum(caps[0], 1), costs.shape)))
        return jnp.sum(costs * jnp.clip(1 - (jnp.cumsum(limits) - limits), 0, limits))

    def _caps(self, widths: Array, span: Array) -> Array:
        return divide(jnp.minimum(widths, 2 * span), span, 1)


class Simplex(Entropic):
    def _frame(self, like: Vector) -> tuple[Array, Array, tuple[Array, ...]]:
        """The flat lower bound, the span, and the caps if there are any."""
        flat = flatten(like.tree)[0]
        lower = jnp.zeros_like(flat) + flatten_like(self.lower, like.tree, "lower")
        span = jnp.maximum(self.total - jnp.sum(lower), 0)
        if self.upper is None:
            return lower, span, ()
        widths = flatten_like(self.upper, like.tree, "upper") - lower
        return lower, span, (self._caps(widths, span),)

    def to_dual(self, x: Vector) -> Vector:
        (flat, restore), (lower, span, _) = flatten(x.tree), self._frame(x)
        return Vector(restore(_logarithm((flat - lower) * divide(1, span))))

    def dual_direction(self, d: Vector) -> Vector:
        mean = tree.total(d) / tree.size(d) if self.equality else 0
        return self._frame(d)[1] * jax.tree.map(lambda leaf: leaf - mean, d)

    def to_primal(self, image: Vector) -> tuple[Vector, Vector]:
        (flat, restore), (lower, span, caps) = flatten(image.tree), self._frame(image)
        logits = log_weights(flat, *caps, equality=self.equality)
        floored = jnp.maximum(logits, math.log(LEAST_WEIGHT))
        return Vector(restore(lower + span * jnp.exp(logits))), Vector(restore(floored))

    def radius(self, like: Vector) -> Scalar:
        return math.sqrt(math.log(max(tree.size(like), 2)))

    def dual_norm(self, d: Vector) -> Array:
        return self._frame(d)[1] * tree.largest(d)

    def local_norm(self, d: Vector, x: Vector, mixing: Array) -> Array:
        (lower, span, _), costs = self._frame(x), flatten(d.tree)[0]
        weights = jnp.maximum(flatten(x.tree)[0] - lower, 0)
        weights = (1 - mixing) * weights * divide(1, jnp.sum(weights)) + mixing / costs.size
        peak = lax.stop_gradient(tree.largest(costs))
        costs = costs * divide(1, peak)
        costs -= jnp.sum(weights * costs) if self.equality else 0
        return span * peak * tree.root(jnp.sum(weights * costs**2))

    def least_linear(self, d: Vector, x: Vector) -> Array:
        (lower, span, caps), costs = self._frame(x), flatten(d.tree)[0]
        return span * self._cheapest(costs, *caps) - jnp.sum(costs * (flatten(x.tree)[0] - lower))


class Spectahedron(Entropic):
    """The simplex's rules, applied to eigenvalues."""

    def _frame(self, like: Vector) -> tuple[Array, ...]:
        dtype = tree.real_dtype(like)
        return () if self.upper is None else (self._caps(self.upper, self.total).astype(dtype),)

    def to_dual(self, x: Vector) -> Vector:
        return Vector(on_eigenvalues(_logarithm, x.tree * divide(1, self.total)))

    def dual_direction(self, d: Vector) -> Vector:
        n = len(d.tree)
        mean = jnp.trace(d.tree) / n if self.equality else 0
        return self.total * Vector(d.tree - mean * jnp.eye(n, dtype=d.tree.dtype))

    def to_primal(self, image: Vector) -> tuple[Vector, Vector]:
        # The compiler shares one decomposition between the two maps.
        weights, floored = (
            Vector(on_eigenvalues(f, image.tree, *self._frame(image), equality=self.equality))
            for f in (_weights, _floored)
        )
        return self.total * weights, floored

    def radius(self, like: Vector) -> Scalar:
        return math.sqrt(math.log(max(len(like.tree), 2)))

    def dual_norm(self, d: Vector) -> Array:
        return self.total * tree.largest(eigenvalues(d.tree))

    def local_norm(self, d: Vector, x: Vector, mixing: Array) -> Array:
        X, peak = Vector(x.tree), lax.stop_gradient(tree.largest(d))
        eye = Vector(jnp.eye(len(x.tree), dtype=x.tree.dtype))
        W = X * divide(1 - mixing, tree.inner(X, eye)) + eye * (mixing / len(x.tree))
        D = Vector(hermitian_part(d.tree)) * divide(1, peak)
        D = D - eye * tree.inner(W, D) if self.equality else D
        return self.total * peak * tree.root(jnp.maximum(tree.inner(W.tree @ D.tree, D.tree), 0))

    def least_linear(self, d: Vector, x: Vector) -> Array:
        return self.total * self._cheapest(eigenvalues(d.tree), *self._frame(d)) - tree.inner(d, x)


def _finite(parameter: PyTree, name: str) -> PyTree:
    message = f"the domain of comd must be bounded, so its {name} must be finite"
    leaves = jax.tree.leaves(parameter)
    valid = checks.all_of(checks.require(lambda v: abs(v) < np.inf, message, v) for v in leaves)
    return checks.nan_unless(valid, parameter)


def mirror_map(domain: Any, like: Vector) -> Mirror:
    """The geometry of a catalogue set."""
    name = domain._recipe.name if isinstance(domain, SetEntry) else None
    if name not in ("simplex", "spectahedron", "euclidean_ball", "box"):
        raise TypeError(
            "domain must be sets.simplex(...), sets.spectahedron(...), sets.euclidean_ball(...) "
            f"or sets.box(...), got {domain!r}. For another set, use prox_subgradient"
        )
    indicator, parameters = Proximable(domain, "domain", like), domain._parameters
    if name in ("euclidean_ball", "box"):
        return (Box if name == "box" else Ball)(indicator, *parameters)
    equality = dict(domain._options)["equality"]
    if name == "simplex":
        return Simplex(indicator, parameters[0], parameters[1], parameters[2], equality)
    return Spectahedron(indicator, parameters[0], 0.0, parameters[1], equality)
