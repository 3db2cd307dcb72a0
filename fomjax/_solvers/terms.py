"""The terms of a model as captured oracles, checked before any iteration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax import _checks as checks
from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._engine.capture import Layout, Oracle, call_compiled
from fomjax._function import Function, as_function, require_oracle
from fomjax._linear import LinearMap, as_linear_map
from fomjax._node import Node
from fomjax._tree import PyTree, Scalar, Vector

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def capture(name: str, function: Callable[..., Any], *examples: PyTree) -> Oracle:
    """Trace one of the user's oracles, and name it in any error."""
    try:
        return Oracle(function, *examples)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX ({type(error).__name__}): write it with jax.numpy "
            "rather than NumPy or math, and with jnp.where rather than a Python if or a mask"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, _Misfit):
            raise ValueError(str(error)) from None
        kind = ValueError if "shape" in str(error) or type(error) is not TypeError else TypeError
        point = checks.shapes(getattr(examples[0], "tree", examples[0]))
        cause = str(error).partition("\n")[0]
        raise kind(f"{name} fails at a point of shape {point}, as set by x0: {cause}") from error


class _Misfit(ValueError):
    """An oracle's result has the wrong form. The message names the oracle already."""


def scalar(value: Any, name: str, like: Vector) -> Array:
    """An objective's value as a real scalar, at least as precise as the point."""
    if len(jax.tree.leaves(value)) != 1 or jnp.ndim(jax.tree.leaves(value)[0]):
        raise _Misfit(
            f"{name} must return a scalar, got shape {checks.shapes(value)}: reduce it, as with "
            "jnp.sum"
        )
    if jnp.iscomplexobj(value):
        raise _Misfit(f"{name} must return a real number, got a complex one: take jnp.real")
    return _widen(value, jnp.zeros((), tree.real_dtype(like)))


def _widen(leaf: Any, partner: Any) -> Array:
    wide = jnp.asarray(leaf, jnp.result_type(leaf, partner))
    return control.vary(wide, control.varying_axes(partner))


def same_space(result: PyTree, name: str, like: Vector, *, project: bool = False) -> Vector:
    """An oracle's result as a point like its argument.

    With `project`, it is a gradient or an adjoint, whose real part serves a real variable.
    """
    if not checks.same_shapes(result, like.tree):
        raise _Misfit(
            f"{name} must keep the shape {checks.shapes(like.tree)}, got {checks.shapes(result)}"
        )

    def convert(leaf: Any, partner: Any) -> Array:
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(partner):
            if not project:
                raise _Misfit(f"{name} turns a real point into a complex one: give a complex x0")
            leaf = jnp.real(leaf)
        return _widen(leaf, partner)

    return Vector(jax.tree.map(convert, result, like.tree))


def scalar_like(like: Vector) -> Scalar:
    """An example of a step length, for tracing."""
    return control.vary(np.ones((), tree.real_dtype(like)), control.varying_axes(like))


def finite_function(f: Any, name: str) -> Function:
    """A term that the method needs to be finite, so not a set."""
    f = as_function(f, name)
    if f._has("set"):
        raise TypeError(
            f"{name} must be a finite function, got a set: pass the set as a term that is used "
            "through its prox, such as g in fista or adlpmm"
        )
    return f


def value_oracle(f: Function, name: str, like: Vector) -> Oracle:
    """x ↦ f(x)."""
    return capture(name, lambda x: scalar(f._value(x.tree), name, x), like)


def gradient_oracle(f: Function, name: str, like: Vector) -> Oracle:
    """x ↦ (f(x), ∇f(x))."""

    def both(x: Vector) -> tuple[Array, Vector]:
        value = lambda x: scalar(f._value(x.tree), name, x)
        if type(f) is Function and not f._has("grad"):
            result, gradient = jax.value_and_grad(value)(x)
            return result, tree.conjugate(gradient)
        return value(x), same_space(f._grad(x.tree), f"the gradient of {name}", x, project=True)

    return capture(name, both, like)


class Proximable(Node):
    """A term that is used through its prox.

    Attributes:
        value: x ↦ g(x).
        prox: (x, α) ↦ prox_{αg}(x).
        is_set: Whether g is known to hold an indicator. A user's own may do so unannounced.
    """

    _static: ClassVar = ("is_set",)

    def __init__(self, g: Any, name: str, like: Vector) -> None:
        g, label = as_function(g, name), f"the prox of {name}"
        require_oracle(g, "prox", name)
        self.is_set = g._has("set")
        self.value = value_oracle(g, name, like)
        prox = lambda x, alpha: same_space(g._prox(x.tree, alpha), label, x)
        self.prox = capture(label, prox, like, scalar_like(like))

    def envelope(self, v: Vector, alpha: Scalar) -> Array:
        """The Moreau envelope min_u g(u) + ‖u − v‖²/(2α), which is smooth in g's data too."""
        p = self.prox(v, alpha)
        return self.value(p) + tree.inner(p - v, (p - v) / (2 * alpha))


class Linear(Node):
    """A linear map, checked where it rests on the user's word and its data are concrete.

    Attributes:
        forward: x ↦ Ax. `forward.zeros()` is a point of the range.
        adjoint: y ↦ A*y.
        norm: The user's bound on ‖A‖, or None.
    """

    def __init__(self, A: Any, name: str, like: Vector) -> None:
        linear: LinearMap = as_linear_map(A, name)
        unit, label = scalar_like(like), f"the adjoint of {name}"

        def forward(x: Vector) -> Vector:
            image = checks.as_tree(linear._forward(x.tree), f"the result of {name}")
            return Vector(jax.tree.map(lambda leaf: _widen(leaf, unit), image))

        def adjoint(y: Vector) -> Vector:
            return same_space(linear._adjoint(y.tree, like.tree), label, like, project=True)

        self.forward = capture(name, forward, like)
        self.adjoint = capture(label, adjoint, self.forward.zeros())
        self.norm = None if linear._norm is None else linear._norm.astype(unit.dtype)
        if linear._is_from_user() and checks.is_concrete(self) and not control.is_manual():
            self._check(name)

    def _check(self, name: str) -> None:
        with jax.core.eval_context():
            points = [random_like(self.adjoint.zeros(), seed) for seed in (0, 1)]
            y = random_like(self.forward.zeros(), 2)
            errors = call_compiled(_linearity_errors, (self, *points, y))
            bend, mismatch = map(float, errors)
        limit = tree.epsilon(y) ** 0.5
        if not bend <= limit:
            raise ValueError(
                f"{name} is not linear (or not finite): {name}(u − 2v) is not {name}u − 2{name}v. "
                "Move an offset into the function, as with g.shift(b)"
            )
        if not mismatch <= limit:
            raise ValueError(
                f"the adjoint of {name} fails the dot-product test ⟨Ax, y⟩ = ⟨x, A*y⟩ (relative "
                f"error {mismatch:.1g}): correct it, or leave it out to have it derived"
            )


def _linearity_errors(layout: Layout, leaves: list[Any]) -> tuple[Array, Array]:
    A, u, v, y = layout.unpack(leaves)
    Au, Av, back = A.forward(u), A.forward(v), A.adjoint(y)
    bend = tree.norm(A.forward(u - 2 * v) - (Au - 2 * Av))
    # Random vectors are nearly orthogonal, so the test also takes the pair (u, Au), which is not.
    unit = Au / _or_one(tree.norm(Au))
    mismatches = [
        jnp.abs(tree.inner(Au, w) - tree.inner(u, pulled))
        / _or_one(tree.norm(Au) * tree.norm(w) + tree.norm(u) * tree.norm(pulled))
        for w, pulled in ((y, back), (unit, A.adjoint(unit)))
    ]
    return bend / _or_one(tree.norm((Au, Av))), jnp.maximum(*mismatches)


def _or_one(size: Array) -> Array:
    return jnp.where(size == 0, 1, size)


def random_like(like: Vector, seed: int) -> Vector:
    """Seeded Gaussian entries on the host, for checks."""
    generator = np.random.default_rng(seed)

    def draw(leaf: Array) -> np.ndarray:
        real, imaginary = generator.standard_normal((2, *leaf.shape))
        return np.asarray(real + 1j * imaginary if leaf.dtype.kind == "c" else real, leaf.dtype)

    return jax.tree.map(draw, like)
