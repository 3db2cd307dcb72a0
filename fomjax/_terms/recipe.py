"""What a catalogue entry is made from."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from jax import Array

from fomjax._base.tree import PyTree


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The oracles of one kind of catalogue entry. Make each once, at module level.

    Each takes the point, then the entry's parameters, then (for the prox) alpha, and the entry's
    static options by keyword. Without `grad`, the gradient comes from differentiating `value`.
    The flags are the traits of `Function._has`. `smooth_convex` implies `smooth`, and `indicator`
    is the trait "set". An `entrywise` prox must also take an alpha of the shape of an array x.
    A `bounded` set is so whatever its parameters are, and a `sloped` function may fall linearly
    along a ray: `minimize` reads from them whether a model can be unbounded.
    """

    name: str
    value: Callable[..., Array]
    prox: Callable[..., PyTree] | None = None
    grad: Callable[..., PyTree] | None = None
    grad_conj: Callable[..., PyTree] | None = None
    smooth_convex: bool = False
    barrier: bool = False
    entrywise: bool = False
    nonconvex: bool = False
    smooth: bool = False
    indicator: bool = False
    bounded: bool = False
    sloped: bool = False
