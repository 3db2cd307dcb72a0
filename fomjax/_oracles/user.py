"""The terms of a model as captured oracles, checked before any iteration."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import control, shapes, tree
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._terms.function import SCALAR_SHAPES, Function, as_function, nonconvex_entry
from fomjax._tracing.capture import Oracle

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
    point = shapes.of(getattr(examples[0], "tree", examples[0]))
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
            f"{name} must return a scalar, got shape {shapes.of(value)}: reduce it, as with jnp.sum"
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
    if not shapes.are_same(result, like.tree):
        raise Misfit(f"{name} must keep the shape {shapes.of(like.tree)}, got {shapes.of(result)}")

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


def convex_function(f: Any, name: str) -> Function:
    """A term that holds no entry of the catalogue that is not convex."""
    f = as_function(f, name)
    if f._has("nonconvex"):
        raise TypeError(
            f"{name} holds {nonconvex_entry(f)}, which is not convex: only fista and "
            "prox_gradient take it, as their g"
        )
    return f


def finite_function(f: Any, name: str, *, everywhere: bool = False) -> Function:
    """A term that the method needs to be finite at its iterates, or `everywhere`."""
    f = convex_function(f, name)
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


def value_oracle(f: Function, name: str, like: Vector) -> Oracle:
    """x ↦ f(x)."""
    return capture(name, lambda x: scalar(f._value(x.tree), name, x), like)
