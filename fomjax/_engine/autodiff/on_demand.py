"""Work that few instances of a batch need, and that is too large to do for all at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array, lax
from jax.custom_batching import sequential_vmap

from fomjax._base import control
from fomjax._tracing.capture import pack

T = TypeVar("T")


def on_demand(needed: Array, function: Callable[..., T], args: tuple[Any, ...], otherwise: T) -> T:
    """`function(*args)` if needed, else `otherwise`. It sees a batch's instances in turn."""

    def in_turn(otherwise: T) -> T:
        layout, leaves = pack((needed, args, otherwise))

        @sequential_vmap
        def one(*leaves: Any) -> T:
            needed, args, otherwise = layout.unpack(leaves)
            axes = control.varying_axes(leaves)
            compute = lambda: control.vary(function(*args), axes)
            return lax.cond(needed, compute, lambda: control.vary(otherwise, axes))

        return one(*leaves)

    return control.lazy_cond(needed, in_turn, otherwise)
