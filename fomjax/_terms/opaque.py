"""Linear maps that JAX cannot see into, whose transpose is the adjoint that the user gave.

A callback has no derivative, no transpose and, by default, no batching rule. A linear map is its
own derivative, so one primitive that holds both directions supplies all three, to any order.
`custom_vjp` would lose forward mode, and `linear_call` cannot be batched.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from fomjax._base import checks, control, shapes, tree
from fomjax._base.tree import PyTree

Map = Callable[[PyTree], PyTree]
_FlatMap = Callable[[list[Array]], list[Array]]

_FOREIGN = frozenset({"pure_callback", "io_callback", "ffi_call"})

linear_p = core.Primitive("opaque_linear")
"""Its operands are the data of `forward`, the data of `transpose`, and the leaves of the point.
`counts` gives the numbers of the first two."""
linear_p.multiple_results = True


def apply_pair(forward: Map, adjoint: Map, x: PyTree, like: PyTree = None) -> PyTree:
    """forward(x). If that leaves JAX, it is differentiated by linearity and through `adjoint`.

    `like` is a point in the types that `adjoint` takes, where those may differ from the result's.
    """
    if checks.is_concrete(x):
        return forward(x)
    traced, image = jax.make_jaxpr(lambda x: forward(x), return_shape=True)(x)
    if not any(_foreign_calls(traced.jaxpr)):
        return forward(x)
    fits = like is not None and shapes.are_same(image, like)
    as_taken = lambda image: tree.cast_like(image, like) if fits else image
    axes = control.varying_axes((x, traced.out_avals))
    x = control.vary(x, axes)
    domain, codomain = jax.tree.structure(x), jax.tree.structure(image)

    def flat_forward(leaves: list[Array]) -> list[Array]:
        image = as_taken(forward(jax.tree.unflatten(domain, leaves)))
        return control.vary(jax.tree.leaves(image), axes)

    def flat_transpose(leaves: list[Array]) -> list[Array]:
        back = adjoint(tree.conjugate(jax.tree.unflatten(codomain, leaves)))
        if not shapes.are_same(back, x):
            raise ValueError(
                f"the adjoint must keep the shape {shapes.of(x)}, got {shapes.of(back)}"
            )
        return control.vary(jax.tree.leaves(tree.cast_like(tree.conjugate(back), x)), axes)

    leaves = _bind(_on_finite(flat_forward), _on_finite(flat_transpose), jax.tree.leaves(x))
    return jax.tree.unflatten(codomain, leaves)


def _on_finite(function: _FlatMap) -> _FlatMap:
    """Answer NaN with NaN. A failed trial must not reach host code, which may raise or hang."""

    def guarded(point: list[Array]) -> list[Array]:
        finite = tree.all_finite(point)
        image = function(tree.where(finite, point, tree.zeros_like(point)))
        return [jnp.where(finite, leaf, jnp.nan) for leaf in image]

    return guarded


def _foreign_calls(jaxpr: Any) -> Iterator[Any]:
    """The calls out of JAX that have no rules yet."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in _FOREIGN:
            yield equation
        elif equation.primitive is not linear_p:
            for inner in core.jaxprs_in_params(equation.params):
                yield from _foreign_calls(inner)


def _bind(forward: _FlatMap, transpose: _FlatMap, point: list[Array]) -> list[Array]:
    there, data = _with_data_as_arguments(forward, point)
    back, back_data = _with_data_as_arguments(transpose, [*map(control.zeros_of, there.out_avals)])
    counts = len(data), len(back_data)
    return linear_p.bind(*data, *back_data, *point, forward=there, transpose=back, counts=counts)


def _with_data_as_arguments(function: _FlatMap, point: list[Array]) -> tuple[Any, list[Any]]:
    traced = jax.make_jaxpr(lambda point: function(point))(point)
    run = lambda data, point: jax.core.eval_jaxpr(traced.jaxpr, data, *point)
    return jax.make_jaxpr(run)(list(traced.consts), point), list(traced.consts)


def _parts(operands: Sequence[Any], counts: tuple[int, int]) -> tuple[list[Any], ...]:
    first, last = counts[0], sum(counts)
    return list(operands[:first]), list(operands[first:last]), list(operands[last:])


def _run(*operands: Any, forward: Any, transpose: Any, counts: tuple[int, int]) -> list[Array]:
    data, _, point = _parts(operands, counts)
    return core.jaxpr_as_fun(forward)(*data, *point)


def _jvp(operands: Any, dots: Any, **parameters: Any) -> tuple[list[Array], list[Any]]:
    data, back_data, _ = _parts(operands, parameters["counts"])
    data_dots, _, point_dots = _parts(dots, parameters["counts"])
    is_moving = lambda dot: not isinstance(dot, ad.Zero)
    image, terms = linear_p.bind(*operands, **parameters), []
    if any(map(is_moving, point_dots)):
        point_dots = [*map(ad.instantiate_zeros, point_dots)]
        terms.append(linear_p.bind(*data, *back_data, *point_dots, **parameters))
    if moving := {i: dot for i, dot in enumerate(data_dots) if is_moving(dot)}:
        moved = lambda new: _run(*(new.get(i, v) for i, v in enumerate(operands)), **parameters)
        try:
            terms.append(jax.jvp(moved, [{i: data[i] for i in moving}], [moving])[1])
        except ValueError as error:
            raise TypeError(
                "a LinearMap has no derivative in data that enter its callbacks: make a LinearMap "
                "H of the callbacks alone and apply those data outside it, as in lambda x: w * H(x)"
            ) from error
    if not terms:
        return image, [ad.Zero(jax.typeof(leaf).to_tangent_aval()) for leaf in image]
    return image, [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


def _transpose(cotangents: Any, *operands: Any, forward: Any, transpose: Any, counts: Any) -> Any:
    data, back_data, point = _parts(operands, counts)
    arguments = (*back_data, *data, *map(ad.instantiate_zeros, cotangents))
    back = linear_p.bind(*arguments, forward=transpose, transpose=forward, counts=counts[::-1])
    wanted = [v if ad.is_undefined_primal(p) else None for v, p in zip(back, point, strict=True)]
    return [None] * sum(counts) + wanted


def _batch(operands: Any, axes: Any, *, forward: Any, transpose: Any, counts: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(v.shape[axis] for v, axis in pairs if axis is not None)
    data, back_data, point = _parts(pairs, counts)
    leading = lambda v, axis: batching.bdim_at_front(v, axis, size)

    def batched(jaxpr: Any, data: list[tuple[Array, Any]]) -> _FlatMap:
        own = {i: leading(v, axis) for i, (v, axis) in enumerate(data) if axis is not None}

        def one(instance: tuple[dict[int, Array], list[Array]]) -> list[Array]:
            values = [instance[0].get(i, v) for i, (v, _) in enumerate(data)]
            return core.jaxpr_as_fun(jaxpr)(*values, *instance[1])

        if all(call.params.get("vmap_method") for call in _foreign_calls(jaxpr.jaxpr)):
            return lambda point: jax.vmap(one)((own, point))
        return lambda point: lax.map(one, (own, point))

    point = [jnp.asarray(leading(*pair)) for pair in point]
    image = _bind(batched(forward, data), batched(transpose, back_data), point)
    return image, [0] * len(image)


linear_p.def_impl(_run)
linear_p.def_effectful_abstract_eval(lambda *_, forward, **__: (forward.out_avals, forward.effects))
# Each callback needs a channel of its own on TPUs, so one lowering must not serve two calls.
mlir.register_lowering(linear_p, mlir.lower_fun(_run, multiple_results=True), cacheable=False)
ad.primitive_jvps[linear_p] = _jvp
ad.primitive_transposes[linear_p] = _transpose
batching.primitive_batchers[linear_p] = _batch
