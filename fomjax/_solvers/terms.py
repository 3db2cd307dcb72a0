"""The terms of a model as captured oracles, checked before any iteration."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax import _checks as checks
from fomjax import _control as control
from fomjax import _tree as tree
from fomjax._engine.capture import Layout, Oracle, call_compiled
from fomjax._function import SCALAR_SHAPES, Function, as_function, require_oracle
from fomjax._linear import LinearMap, as_linear_map, derived_adjoint
from fomjax._node import Node
from fomjax._scalars import first_usable
from fomjax._tree import PyTree, Scalar, Vector

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def capture(name: str, function: Callable[..., Any], *examples: PyTree) -> Oracle:
    """Trace one of the user's oracles, and name it in any error."""
    _require_known_shapes(examples, name)
    try:
        oracle = Oracle(function, *examples)
    except Misfit as error:
        raise ValueError(str(error)) from None
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise _explained(error, name, examples) from error
    types = (kind for operation in oracle.program.operations for kind in operation.types)
    if any(isinstance(kind, jax.ref.AbstractRef) for kind in types):
        raise TypeError(
            f"{name} uses a jax.Ref, but must work on arrays alone: read the value before the "
            "solve, as with value = ref[...], and write to the ref after it"
        )
    _require_known_shapes(oracle, name)
    return oracle


def _require_known_shapes(arrays: PyTree, name: str) -> None:
    for shape in map(jnp.shape, jax.tree.leaves(arrays)):
        if any(map(jax.export.is_symbolic_dim, shape)):
            raise TypeError(
                f"{name} works on an array of the symbolic shape {shape}, but a problem's own "
                "sizes must be numbers: export once for each size. The axis of a vmap around the "
                "solve may be symbolic"
            )


def _explained(error: Exception, name: str, examples: tuple[PyTree, ...]) -> Exception:
    cause = str(error).partition("\n")[0]
    # NumPy wraps JAX's error in its own when a traced number is stored in an array.
    untraceable = any(isinstance(e, UNTRACEABLE) for e in (error, error.__cause__))
    if "do not support JVP" in cause or "cannot be differentiated" in cause:
        return TypeError(
            f"{name} cannot be derived, as JAX cannot differentiate a callback: supply the "
            "derivative, as in LinearMap(forward, adjoint) or Function(value, grad=...)"
        )
    if untraceable or "arrays are immutable" in cause:
        return TypeError(
            f"{name} cannot be traced by JAX: use jax.numpy and JAX arrays, not NumPy, SciPy, "
            "pandas or math, and jnp.where, not an if, a mask or an assignment. Apply a linear "
            "map in NumPy or C as LinearMap(a SciPy LinearOperator)"
        )
    if "positional argument" in cause:
        takes = "(x, alpha)" if name.startswith("the prox") else "one argument"
        return TypeError(f"{name} is called with {takes}: {cause}")
    is_type = isinstance(error, TypeError | AttributeError) and "shape" not in cause
    point = checks.shapes(getattr(examples[0], "tree", examples[0]))
    cause = f"it has no key {cause}" if isinstance(error, KeyError) else cause
    message = f"{name} fails at a point of shape {point}, as set by x0: {cause}"
    return TypeError(message) if is_type else ValueError(message)


class Misfit(ValueError):
    """An oracle's result has the wrong form. The message names the oracle already."""


def scalar(value: Any, name: str, like: Vector) -> Array:
    """An objective's value as a real scalar, at least as precise as the point."""
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | numbers.Number)
    if not is_array or np.shape(value) not in SCALAR_SHAPES:
        raise Misfit(
            f"{name} must return a scalar, got shape {checks.shapes(value)}: reduce it, as with "
            "jnp.sum"
        )
    if jnp.iscomplexobj(value):
        raise Misfit(f"{name} must return a real number, got a complex one: take jnp.real")
    return widen(value, jnp.zeros((), tree.real_dtype(like))).reshape(())


def widen(leaf: Any, partner: Any) -> Array:
    wide = jnp.asarray(leaf, jnp.result_type(leaf, partner))
    return control.vary(wide, control.varying_axes(partner))


def same_space(result: PyTree, name: str, like: Vector, *, project: bool = False) -> Vector:
    """An oracle's result as a point like its argument.

    With `project`, it is a gradient or an adjoint, whose real part serves a real variable.
    """
    if not checks.same_shapes(result, like.tree):
        raise Misfit(
            f"{name} must keep the shape {checks.shapes(like.tree)}, got {checks.shapes(result)}"
        )

    def convert(leaf: Any, partner: Any) -> Array:
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(partner):
            if not project:
                raise Misfit(f"{name} turns a real point into a complex one: give a complex x0")
            leaf = jnp.real(leaf)
        return widen(leaf, partner)

    return Vector(jax.tree.map(convert, result, like.tree))


def scalar_like(like: Vector) -> Scalar:
    """An example of a step length, for tracing."""
    return control.vary(np.ones((), tree.real_dtype(like)), control.varying_axes(like))


def finite_function(f: Any, name: str, *, everywhere: bool = False) -> Function:
    """A term that the method needs to be finite at its iterates, or `everywhere`."""
    f = as_function(f, name)
    if f._has("set"):
        raise TypeError(
            f"{name} must be a finite function, got a set: pass the set as a term that is used "
            "through its prox, such as g in fista or adlpmm"
        )
    if everywhere and f._has("barrier"):
        raise TypeError(
            f"{name} must be a finite function, got a barrier that is infinite outside its domain: "
            "pass it as a term that is used through its prox, such as g in fista or adlpmm"
        )
    return f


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
        Linear(A, "A", Vector(x))


class _Watched(LinearMap):
    """A map that notes the shapes to which it is applied."""

    _map: LinearMap

    def __init__(self, A: LinearMap, met: list[tuple[LinearMap, PyTree]]) -> None:
        self._map, self._given_adjoint, self._met = A, None, met

    def _forward(self, x: PyTree) -> PyTree:
        self._met.append((self._map, jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), x)))
        return self._map._forward(x)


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

    check_maps(f, name, like)
    return capture(name, both, like)


class Proximable(Node):
    """A term that is used through its prox.

    Attributes:
        value: x ↦ g(x).
        prox: (x, α) ↦ prox_{αg}(x).
    """

    def __init__(self, g: Any, name: str, like: Vector) -> None:
        g, label = as_function(g, name), f"the prox of {name}"
        require_oracle(g, "prox", name)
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
            return Vector(jax.tree.map(lambda leaf: widen(leaf, unit), image))

        def adjoint(y: Vector) -> Vector:
            return same_space(linear._adjoint(y.tree, like.tree), label, like, project=True)

        self.forward = capture(name, forward, like)
        self.adjoint = capture(label, adjoint, self.forward.zeros())
        self.norm = None if linear._norm is None else linear._norm.astype(unit.dtype)
        if linear._is_from_user() and checks.is_concrete(self) and not control.is_manual():
            self._check(name)

    def _check(self, name: str) -> None:
        with jax.core.eval_context():
            u, v = (random_like(self.adjoint.zeros(), seed) for seed in (0, 1))
            y = random_like(self.forward.zeros(), 2)
            bend, mismatch = map(float, call_compiled(_linearity_errors, (self, u, v, y)))
        types = (*self.forward.in_types, *self.forward.out_types)
        epsilon = max(float(jnp.finfo(kind.dtype).eps) for kind in types)
        limit = max(epsilon**0.5, 2 * checks.DATA_ROUNDING)  # the map may work in float32 inside
        if not bend <= limit:
            raise ValueError(
                f"{name} is not linear (or not finite): it needs {name}(u + cv) = {name}u + "
                f"c{name}v. Move an offset into the function, as with g.shift(b)"
            )
        if not mismatch <= limit:
            raise ValueError(
                f"the adjoint of {name} fails the dot-product test ⟨Ax, y⟩ = ⟨x, A*y⟩ (relative "
                f"error {mismatch:.1g}): correct it or, if {name} is written in JAX, leave it out"
            )


def _linearity_errors(layout: Layout, leaves: list[Any]) -> tuple[Array, Array]:
    """Both are measured by the worst entry, since a norm would hide a few among many."""
    A, u, v, y = layout.unpack(leaves)
    far = 1024  # shows a map that saturates
    Au, Av, back = A.forward(u), far * A.forward(v), A.adjoint(y)
    bend = tree.largest(A.forward(u - far * v) - (Au - Av)) / first_usable(
        tree.largest((Au, Av)), 1
    )
    has_offset = tree.largest(A.forward(tree.zeros_like(u))) != 0

    def mismatch(x: Vector, y: Vector, back: Vector, size: Callable[[Vector], Array]) -> Array:
        Ax = A.forward(x)
        gap = jnp.abs(tree.inner(Ax, y) - tree.inner(x, back))
        return gap / first_usable(tree.norm(Ax) * size(y) + tree.norm(x) * size(back), 1)

    # Random vectors are nearly orthogonal, so the test also takes the pair (u, Au), which is not.
    unit = Au / first_usable(tree.norm(Au), 1)
    errors = [
        mismatch(u, y, back, tree.norm),
        mismatch(u, unit, A.adjoint(unit), tree.norm),
        mismatch(_most_suspect(A, y, back), y, back, tree.largest),
    ]
    return jnp.where(has_offset, jnp.inf, bend), jnp.max(jnp.stack(errors))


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


def random_like(like: Vector, seed: int) -> Vector:
    """Seeded Gaussian entries on the host, for checks."""
    generator = np.random.default_rng(seed)

    def draw(leaf: Array) -> np.ndarray:
        real, imaginary = generator.standard_normal((2, *leaf.shape))
        return np.asarray(real + 1j * imaginary if leaf.dtype.kind == "c" else real, leaf.dtype)

    return jax.tree.map(draw, like)
