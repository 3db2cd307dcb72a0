"""Small pieces of array code that several operators use."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fomjax._base import control, shapes, tree
from fomjax._base.control import full_precision
from fomjax._base.tree import PyTree, Scalar

T = TypeVar("T")

MAX_ROUNDS = 48  # of refinement: each gains a mantissa, and 41 span the range of float64
_UNROLLED = 4  # XLA fuses a sum written term by term, and does not fuse a reduction


def coarsest_epsilon(*trees: PyTree) -> float:
    """The machine epsilon of the least precise leaf."""
    return max(tree.epsilon(leaf) for leaf in jax.tree.leaves(trees))


def tolerance(*trees: PyTree) -> float:
    """The relative violation of a constraint that is put down to rounding."""
    return coarsest_epsilon(trees) ** (2 / 3)


def vary_alike(arrays: T) -> T:
    """Under `shard_map`, give all these arrays one type, as custom derivative rules need."""
    return control.vary(arrays, control.varying_axes(arrays))


def flatten(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """All entries as one vector, and the map back to the structure of `x`."""
    leaves, structure = jax.tree.leaves(x), jax.tree.structure(x)
    flat = jnp.concatenate([leaf.ravel() for leaf in leaves]) if leaves[1:] else leaves[0].ravel()
    ends = np.cumsum([leaf.size for leaf in leaves])

    def restore(vector: Array) -> PyTree:
        parts = [vector[e - v.size : e].reshape(v.shape) for v, e in zip(leaves, ends, strict=True)]
        if leaves[1:] and vector.dtype == flat.dtype:  # undo the promotion by concatenate
            parts = tree.cast_like(parts, leaves)
        return jax.tree.unflatten(structure, parts)

    return flat, restore


def flatten_like(parameter: PyTree, x: PyTree, name: str) -> Array:
    """A parameter as one number, or as a vector that lines up with `flatten(x)`."""
    if isinstance(parameter, jax.Array) and parameter.ndim == 0:
        return parameter
    parts = shapes.fit(parameter, x, name)
    return flatten(jax.tree.map(lambda p, leaf: jnp.broadcast_to(p, leaf.shape), parts, x))[0]


@jax.custom_jvp
def with_value(formula: Array, value: Array) -> Array:
    """`value`, with the derivatives of `formula`, which is the same but for rounding."""
    return control.vary(value, control.varying_axes(formula))


@with_value.defjvp
def _with_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return with_value(*primals), tangents[0]


def sides(x: Array, lower: Scalar, upper: Scalar, strict: bool = False) -> tuple[Array, Array]:
    """Which entries `clip` holds at each bound. One that only touches is free, unless `strict`."""
    if strict:
        return x <= lower, x >= upper
    return (x < lower) | ((x == lower) & (lower == upper)), x > upper


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def clip(x: Array, lower: Scalar, upper: Scalar, strict: bool = False) -> Array:
    """`jnp.clip`, whose derivative at a bound is that of one side rather than their average."""
    return jnp.minimum(jnp.maximum(x, lower), upper)


@clip.defjvp
def _clip_jvp(strict: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, lower, upper), (dx, dlower, dupper) = primals, tangents
    below, above = sides(x, lower, upper, strict)
    result = clip(x, lower, upper, strict)
    return result, jnp.where(below, dlower, jnp.where(above, dupper, dx)).astype(result.dtype)


def adjoint(A: Array) -> Array:
    return jnp.conj(A.T)


def modulus(x: Array) -> Array:
    """|x|, with derivative 0 at 0."""
    if jnp.iscomplexobj(x):
        return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)))
    return x * jnp.sign(x)


def phase(x: Array) -> Array:
    """x/|x|, and 0 at 0."""
    if jnp.iscomplexobj(x):
        safe = jnp.where(x == 0, 1, x)
        return jnp.where(x == 0, 0, safe / jnp.abs(safe))
    return jnp.sign(x)


def soft_threshold(x: Array, level: Scalar) -> Array:
    return jnp.where(jnp.abs(x) < level, 0, x - level * phase(x))


def on_moduli(shrink: Callable[[Array], Array], x: Array) -> Array:
    """Map the moduli of a vector's entries, and keep their phases.

    A zero entry has no phase. Its slope in every direction is that of `shrink` from the right.
    """
    if not jnp.iscomplexobj(x):
        sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
        return sign * shrink(sign * x)
    zero, moduli = x == 0, modulus(x)
    shrunk, slope = jax.jvp(shrink, (moduli,), (zero.astype(moduli.dtype),))
    return jnp.where(zero, x * jnp.ceil(lax.stop_gradient(slope)), phase(x) * shrunk)


def squared_norm(x: PyTree) -> Array:
    """‖x‖², which may overflow."""
    if not 0 < tree.size(x) <= _UNROLLED:
        return tree.inner(x, x)
    entries = [v for leaf in jax.tree.leaves(x) for v in leaf.ravel()]
    return functools.reduce(operator.add, (jnp.real(v * jnp.conj(v)) for v in entries))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(equation: Callable[..., Array], root: Array, *arguments: Any) -> Array:
    """`root`, a number that solves equation(root, *arguments) = 0, with its derivatives."""
    return root


@implicit_root.defjvp
@full_precision()
def _implicit_root_jvp(equation: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    root, arguments = implicit_root(equation, *primals), primals[1:]
    slope = jax.jvp(lambda t: equation(t, *arguments), (root,), (jnp.ones_like(root),))[1]
    drift = jax.jvp(lambda *a: equation(root, *a), arguments, tangents[1:])[1]
    return root, -drift / slope


def settle(project: Callable[..., PyTree], x: PyTree, *parameters: PyTree) -> PyTree:
    """project(x, *parameters), repeated while the result is far smaller than its input.

    A projection that subtracts leaves an error at the scale of x. Repeating it brings the error to
    the scale of the result, so that the result is in the set however far away x was.
    """
    result = project(x, *parameters)
    x, start, parameters = lax.stop_gradient((x, result, parameters))

    def again(carry: Any) -> Any:
        p, _, size, rounds = carry
        p = project(p, *parameters)
        return p, size, tree.largest(p), rounds + 1

    shrunk = lambda carry: (carry[1] > 4 * carry[2]) & (carry[3] < MAX_ROUNDS)
    size = tree.largest(start)
    carry = (start, tree.largest(x).astype(size.dtype), size, jnp.int32(0))
    return jax.tree.map(with_value, result, control.while_loop(shrunk, again, carry)[0])
