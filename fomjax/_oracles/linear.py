"""A linear map, with the checks of one that rests on the user's word."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import checks, control, tree
from fomjax._base.node import Node
from fomjax._base.random import random_like
from fomjax._base.scalars import first_usable
from fomjax._base.tree import PyTree, Vector
from fomjax._engine.cpu import fusion
from fomjax._oracles.affine import FAR, linear_and_offset, linearity_limit
from fomjax._oracles.user import capture, same_space, scalar_like, widen
from fomjax._terms.affine import AffineMap
from fomjax._terms.function import Function
from fomjax._terms.linear import LinearMap, as_linear_map, derived_adjoint
from fomjax._tracing.capture import Layout, call_compiled, compiled


class Linear(Node):
    """A linear map, checked where it rests on the user's word and its data are concrete.

    Attributes:
        forward: x ↦ Ax. `forward.zeros()` is a point of the range.
        adjoint: y ↦ A*y.
        norm: The user's bound on ‖A‖, or None.
    """

    def __init__(self, A: Any, name: str, like: Vector) -> None:
        linear: LinearMap = as_linear_map(A, name)
        one, label = scalar_like(like), f"the adjoint of {name}"

        def forward(x: Vector) -> Vector:
            image = checks.as_tree(linear._forward(x.tree), f"the result of {name}")
            return Vector(jax.tree.map(lambda leaf: widen(leaf, one), image))

        def adjoint(y: Vector) -> Vector:
            return same_space(linear._adjoint(y.tree, like.tree), label, like, project=True)

        self.forward = capture(name, forward, like)
        self.adjoint = capture(label, adjoint, self.forward.zeros())
        self.norm = None if linear._norm is None else linear._norm.astype(one.dtype)
        if linear._is_from_user() and checks.is_concrete(self) and not control.is_manual():
            self._check(name)

    def _check(self, name: str) -> None:
        with jax.core.eval_context():
            u, v = (random_like(self.adjoint.zeros(), seed) for seed in (0, 1))
            y = random_like(self.forward.zeros(), 2)
            nonlinearity, mismatch = map(float, call_compiled(_errors, (self, u, v, y)))
        limit = linearity_limit(self.forward)
        if not nonlinearity <= limit:
            raise ValueError(
                f"{name} is not linear (or not finite): it needs {name}(u + cv) = {name}u + "
                f"c{name}v. Move an offset into the function, as with g.shift(b)"
            )
        if not mismatch <= limit:
            raise ValueError(
                f"the adjoint of {name} fails the dot-product test ⟨Ax, y⟩ = ⟨x, A*y⟩ (relative "
                f"error {mismatch:.1g}): correct it or, if {name} is written in JAX, leave it out"
            )


def _errors(layout: Layout, leaves: list[Any]) -> tuple[Array, Array]:
    """This runs once. On a CPU, kernels compile in half the time."""
    errors = compiled(_linearity_errors, layout)
    return lax.platform_dependent(
        leaves, cpu=functools.partial(fusion.fused, errors), default=errors
    )


def _linearity_errors(layout: Layout, leaves: list[Any]) -> tuple[Array, Array]:
    """Both are measured by the worst entry, since a norm would hide a few among many."""
    A, u, v, y = layout.unpack(leaves)
    Au, Av, back = A.forward(u), FAR * A.forward(v), A.adjoint(y)
    nonlinearity = tree.largest(A.forward(u - FAR * v) - (Au - Av)) / first_usable(
        tree.largest((Au, Av)), 1
    )
    has_offset = tree.largest(A.forward(0 * u)) != 0  # XLA miscompiles products with a constant

    def mismatch(x: Vector, y: Vector, back: Vector, size: Callable[[Vector], Array]) -> Array:
        Ax = A.forward(x)
        gap = jnp.abs(tree.inner(Ax, y) - tree.inner(x, back))
        return gap / first_usable(tree.norm(Ax) * size(y) + tree.norm(x) * size(back), 1)

    # Random vectors are nearly orthogonal, so the test also takes the pair (u, Au), which is not.
    image = Au / first_usable(tree.norm(Au), 1)
    errors = [
        mismatch(u, y, back, tree.norm),
        mismatch(u, image, A.adjoint(image), tree.norm),
        mismatch(_most_suspect(A, y, back), y, back, tree.largest),
    ]
    return jnp.where(has_offset, jnp.inf, nonlinearity), jnp.max(jnp.stack(errors))


def _most_suspect(A: Linear, y: Vector, back: Vector) -> Vector:
    """The direction of the entry in which A*y is furthest from the derived adjoint's."""
    try:
        derived = derived_adjoint(A.forward, y, back)
    except (TypeError, ValueError, NotImplementedError):  # why an adjoint may have been supplied
        return tree.zeros_like(back)
    error = back - derived
    peak = tree.largest(error)
    return jax.tree.map(
        lambda e: jnp.where(jnp.abs(e) >= peak, e / first_usable(peak, 1), 0), error
    )


def check_maps(f: Function, name: str, like: Vector) -> None:
    """Check every map inside f that rests on the user's word, at the shape that it meets."""
    met: list[tuple[LinearMap, PyTree]] = []
    is_map = lambda part: isinstance(part, LinearMap)
    is_doubtful = lambda part: is_map(part) and part._is_from_user()
    if control.is_manual() or not any(map(is_doubtful, jax.tree.leaves(f, is_map))):
        return
    watched = jax.tree.map(lambda p: _Watched(p, met) if is_doubtful(p) else p, f, is_leaf=is_map)
    capture(name, lambda x: watched._value(x.tree), like)
    for A, x in met:
        (linear_and_offset if isinstance(A, AffineMap) else Linear)(A, "A", Vector(x))


class _Watched(LinearMap):
    """A map that notes the shapes to which it is applied."""

    _map: LinearMap

    def __init__(self, A: LinearMap, met: list[tuple[LinearMap, PyTree]]) -> None:
        self._map, self._given_adjoint, self._met = A, None, met

    def _forward(self, x: PyTree) -> PyTree:
        self._met.append((self._map, jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), x)))
        return self._map._forward(x)
