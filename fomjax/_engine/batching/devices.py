"""Splitting a batch over devices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from fomjax._base import shapes

_AXIS = "instances"
_SMALL = 1024
"""The most entries of an instance's own data for which it is dealt out in turn."""


def shard_vmap(
    fun: Callable[..., Any], in_axes: Any = 0, *, devices: Sequence[Any] | None = None
) -> Callable[..., Any]:
    """`jax.vmap(fun, in_axes)`, with the batch split over devices. Any batch size works.

    Each device refills its own lanes, with no communication until the results are put together.
    Small instances are dealt out in turn, so that a sorted path of penalties is shared evenly.
    Large ones go in blocks, since to reorder them would take about as long as to solve them.

    Args:
        fun: A function of one instance, which may call any solver.
        in_axes: As for `jax.vmap`: an axis or None for all arguments, or one for each.
        devices: By default all of `jax.devices()`, which spans the processes of a cluster.

    Returns:
        The batched function, jitted. Its results have the batch as their first axis.

    Example:
        >>> shrink = lambda b: fom.fista(functions.squared_distance(b), functions.l1(), 0.0).x
        >>> print(fom.shard_vmap(shrink)(jnp.array([3.0, 0.5, -2.0])).round(6))
        [ 2.  0. -1.]
    """
    if devices is not None and len(devices) == 0:
        raise ValueError("devices must hold at least one device, or be None for all of them")

    @jax.jit
    def batched(*args: Any) -> Any:
        mesh = Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))
        leaves, structure = jax.tree.flatten(args)
        axes = _axis_of_each_leaf(in_axes, args)
        sizes = {
            jnp.shape(v)[axis] for v, axis in zip(leaves, axes, strict=True) if axis is not None
        }
        if len(sizes) != 1:
            raise ValueError(
                f"in_axes={in_axes} must pick axes of one size from arguments of shapes "
                f"{shapes.of(args)}"
            )
        (count,) = sizes
        if count == 0:
            return jax.vmap(fun, in_axes)(*args)
        share = -(-count // mesh.size)
        entries = sum(jnp.size(v) for v, axis in zip(leaves, axes, strict=True) if axis is not None)
        side = int(entries <= _SMALL * count)  # the axis of the devices
        grid = (share, mesh.size) if side else (mesh.size, share)

        def deal(leaf: jax.Array, axis: int) -> jax.Array:
            leaf = jnp.moveaxis(leaf, axis, 0)
            # Copies of a real instance fill the last round: zeros might not be a valid problem.
            padding = [(0, share * mesh.size - count)] + [(0, 0)] * (leaf.ndim - 1)
            return jnp.pad(leaf, padding, mode="edge").reshape(*grid, *leaf.shape[1:])

        def on_device(*leaves: jax.Array) -> Any:
            pairs = zip(leaves, axes, strict=True)
            own = [v if axis is None else v.squeeze(side) for v, axis in pairs]
            mapped = [None if axis is None else 0 for axis in axes]
            results = jax.vmap(lambda own: fun(*jax.tree.unflatten(structure, own)), (mapped,))(own)
            return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, side), results)

        dealt = PartitionSpec(*[None] * side, _AXIS)
        specs = tuple(PartitionSpec() if axis is None else dealt for axis in axes)
        results = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=dealt)(
            *(v if axis is None else deal(v, axis) for v, axis in zip(leaves, axes, strict=True))
        )
        return jax.tree.map(lambda v: v.reshape(share * mesh.size, *v.shape[2:])[:count], results)

    return batched


def _axis_of_each_leaf(in_axes: Any, args: tuple[Any, ...]) -> list[int | None]:
    axes: list[int | None] = []
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part))),
            tuple(in_axes) if isinstance(in_axes, list) else in_axes,
            args,
            is_leaf=lambda axis: axis is None,
        )
    except ValueError:
        raise ValueError(
            f"in_axes must be one axis, or hold one for each of the {len(args)} arguments, "
            f"got {in_axes!r}"
        ) from None
    return axes
