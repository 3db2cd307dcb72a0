"""Turning inputs into arrays, and refusing bad ones.

A check on values raises when they are concrete, also inside `jit`, and then adds nothing to the
program. When they are traced it returns a flag, which `nan_unless` turns into NaN.
"""

from __future__ import annotations

import contextlib
import functools
import numbers
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import host
from fomjax._base.node import Node, snapshot
from fomjax._base.tree import PyTree, Scalar

T = TypeVar("T")

DATA_ROUNDING = 5e-6
"""The relative error that a check on a matrix allows each entry, whatever its type is now. It is
that of a number printed with six digits, as by %g, and covers some arithmetic in float32."""


def is_concrete(*trees: PyTree) -> bool:
    """Whether this process can read every leaf now."""
    return all(
        not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(trees)
    )


def is_number(value: PyTree, number: float) -> bool:
    """Whether `value` is known now to be that one number."""
    single = isinstance(value, jax.Array) and value.ndim == 0
    return single and is_concrete(value) and bool(np.asarray(value) == number)


def frozen(tree: T) -> T:
    """`lax.stop_gradient`, which leaves concrete arrays concrete."""
    return jax.tree.map(lambda v: v if is_concrete(v) else jax.lax.stop_gradient(v), tree)


def is_scipy_sparse(value: Any) -> bool:
    return hasattr(value, "tocoo")


def is_jax_sparse(value: Any) -> bool:
    # Importing jax.experimental.sparse for its classes would import SciPy too.
    return type(value).__module__.startswith("jax.experimental.sparse")


def _is_number_list(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number | np.bool_) or _is_number_list(item) for item in value
    )


def is_wrapper(value: Any) -> bool:
    """Whether this is a pytree that acts as the array inside it, as a Flax variable does."""
    return hasattr(type(value), "__jax_array__") and not jax.tree_util.all_leaves([value])


def unwrapped(value: Any) -> Any:
    """The array inside a wrapper, or else the value itself."""
    leaves = jax.tree.leaves(value) if is_wrapper(value) else []
    return leaves[0] if len(leaves) == 1 else value


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_code_or_key(leaf: Any) -> bool:
    """Whether this is a plain function or a PRNG key, which a model may hold beside its weights."""
    return _is_key(leaf) or (callable(leaf) and not is_one_array(leaf))


def is_one_array(value: Any) -> bool:
    """Whether this is no container. A function or a map counts, so as to be refused whole."""
    if isinstance(value, list):
        return _is_number_list(value) and bool(jax.tree.leaves(value))
    is_array = hasattr(value, "__array__") or hasattr(value, "todense")
    return (is_array and not is_wrapper(value)) or isinstance(value, Node)


def _from_host(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype == object:  # as from a data frame whose columns differ in type
            array = np.array(array.tolist())
        if array.dtype == object and all(isinstance(v, numbers.Number) for v in array.flat):
            array = array.astype(float)  # fractions, decimals and integers beyond 64 bits
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a rectangular array of numbers, got rows of different lengths"
        ) from None
    has_gaps = array.dtype == object and any(type(v).__name__ == "NAType" for v in array.flat)
    if has_gaps or np.ma.is_masked(value if isinstance(value, np.ndarray) else None):
        raise ValueError(f"{name} has missing entries: fill them in or drop them")
    if array.dtype.kind == "m" or not (
        jnp.issubdtype(array.dtype, np.number) or array.dtype == bool
    ):
        raise TypeError(
            f"{name} must be a number or an array of numbers, got "
            + ("a function or a map" if callable(value) else type(value).__name__)
            + (f" of dtype {array.dtype}" if array.ndim else "")
        )
    if array.dtype.char in "gG":  # extended precision, which JAX lacks
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array.astype(array.dtype.newbyteorder("=")) if not array.dtype.isnative else array


def as_array(value: Any, name: str) -> Array:
    """One floating-point array, still concrete inside `jit` if `value` was.

    Python numbers, integers and Booleans become weakly typed, so that they take the precision of
    whatever they meet. Half precision becomes float32. Host data are copied.
    """
    value = unwrapped(value)
    if isinstance(value, jax.Ref):
        value = value[...]
    if _is_key(value):
        raise TypeError(f"{name} must be a number or an array of numbers, got a PRNG key")
    if host.is_operator(value):
        value = host.product_with(value, name).dense()
    elif hasattr(value, "todense"):
        value = value.todense()
    if not isinstance(value, jax.Array | int | float | complex):
        value = _from_host(value, name) if is_concrete(value) else jnp.asarray(value)
    if isinstance(value, jax.core.Tracer):
        return _floating(value)
    with jax.ensure_compile_time_eval():
        if isinstance(value, int):
            value = float(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
            wide = np.abs(value.astype(float)).max(initial=0) >= 2**31  # would wrap as int32
            value = value.astype(float) if wide else value
        if isinstance(value, np.ndarray):
            value = snapshot(value)
        return _floating(value if isinstance(value, jax.Array) else jax.device_put(value))


def _floating(array: Array) -> Array:
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array * 1.0
    return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array


def as_tree(value: Any, name: str) -> PyTree:
    """An array, or a pytree of arrays. A nested list of plain numbers is one array."""
    if is_wrapper(value) or _is_number_list(value):
        return as_array(value, name)
    convert = lambda path, leaf: as_array(leaf, name + jax.tree_util.keystr(path))
    tree = jax.tree.map_with_path(convert, value, is_leaf=is_one_array)
    if not jax.tree.leaves(tree):
        raise TypeError(f"{name} must be an array or a pytree of arrays, got {value!r}")
    return tree


def as_parameter(value: Any, name: str) -> PyTree:
    """`as_tree`, for data laid out like a point. A model's functions and keys become None."""
    drop = lambda path, leaf: None if path and is_code_or_key(leaf) else leaf
    return as_tree(jax.tree.map_with_path(drop, value, is_leaf=is_one_array), name)


def as_scalar(value: Any, name: str) -> Array:
    """One real number."""
    if value is None or isinstance(value, str):
        raise TypeError(f"{name} must be a number, got {value!r}")
    array = as_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, got an array of shape {array.shape}")
    require_real(array, name)
    return array


def as_count(value: Any, name: str, least: int = 0) -> int:
    """A whole number that is fixed at compile time."""
    if not is_concrete(value):
        raise TypeError(f"{name} must be a Python int, not traced: mark it static in jax.jit")
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not float(array).is_integer():
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not least <= int(array) < 2**31:
        raise ValueError(f"{name} must be at least {least} and below 2**31, got {value!r}")
    return int(array)


def as_flag(value: Any, name: str) -> bool:
    """True or False, fixed at compile time."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def require(holds: Callable[..., Any], message: str, *values: PyTree) -> Scalar:
    """Raise `ValueError(message)` unless `holds(*values)` everywhere.

    `holds` gets NumPy arrays or tracers, so it should keep to operators and array methods.

    Returns:
        True if the values are concrete, and otherwise a traced flag for `nan_unless`.
    """
    if not is_concrete(values):
        return jnp.all(holds(*values))
    arrays = jax.tree.map(np.asarray, values)
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        if np.all(holds(*arrays)):
            return True
    leaves = jax.tree.leaves(arrays)
    if all(leaf.ndim == 0 for leaf in leaves):
        message += ", got " + " and ".join(f"{leaf.item():g}" for leaf in leaves)
    raise ValueError(message)


def require_flag(holds: Array, message: str) -> Scalar:
    """`require`, for a condition that is already worked out."""
    if not is_concrete(holds):
        return holds
    if not np.asarray(holds):
        raise ValueError(message)
    return True


def compute(function: Callable[..., T], *values: PyTree) -> T:
    """`function(*values)`, run now if the values are concrete, so that its result is too."""
    with jax.ensure_compile_time_eval() if is_concrete(values) else contextlib.nullcontext():
        return function(*values)


def all_of(flags: Iterable[Scalar]) -> Scalar:
    """Combine flags from `require`. The result is True itself if none is traced."""
    traced = [flag for flag in flags if flag is not True]
    return functools.reduce(operator.and_, traced) if traced else True


def require_finite(tree: PyTree, name: str) -> None:
    """Refuse NaN and infinity in the concrete leaves. Traced ones spread to the result anyway."""
    for leaf in jax.tree.leaves(tree):
        if is_concrete(leaf) and not np.isfinite(np.asarray(leaf)).all():
            raise ValueError(f"{name} contains NaN or infinity: every entry must be finite")


def require_real(tree: PyTree, name: str) -> None:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree)):
        raise TypeError(f"{name} must be real, got complex numbers, which have no order")


def nan_unless(valid: Scalar, tree: T) -> T:
    """`tree`, with NaN for its values and derivatives if a traced check failed."""
    if valid is True:
        return tree
    return jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1, jnp.nan), tree)
