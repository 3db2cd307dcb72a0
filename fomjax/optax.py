"""Proximal steps for optax optimisers."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from fomjax._base import checks, shapes, tree, variables
from fomjax._base.control import full_precision
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import with_value
from fomjax._terms.conjugate import has_edge
from fomjax._terms.function import Function, as_function, require_oracle

__all__ = ["proximal"]

_ROUNDING = 1e-5
"""How far below 0 a schedule may end, relative to its first rate if that is above 1. A decay to 0
misses by a float32 rounding of the peak rate, and this allows a warm-up to a peak of about 100."""


def __dir__() -> list[str]:
    return __all__


def proximal(g: Any, learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """A transformation that ends a chain with the step θ ← prox_{ηg}(θ + update).

    After plain SGD with the same learning rate η this is the proximal gradient method, which
    minimises f + g. After Adam, or anything else that rescales the gradient, the penalty is in
    effect reweighted: sets still hold and ℓ1 still gives exact zeros, but the limit is not the
    minimiser of f + g.

    Leaves that are not floats, or are masked out, are left alone. Updates are rounded so that
    `optax.apply_updates` puts the parameters inside a box, not one rounding error outside it.

    Args:
        g: A `Function` of the whole parameter pytree that has a prox, or a set. Use
            `functions.separable` to treat the parts differently.
        learning_rate: The η of the optimiser before it: a number or a schedule.

    Example:
        >>> import optax
        >>> optimiser = optax.chain(optax.sgd(0.5), fom.optax.proximal(functions.l1(), 0.5))
        >>> params, grads = jnp.array([3.0, 0.2]), jnp.array([1.0, 0.0])
        >>> updates, _ = optimiser.update(grads, optimiser.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [2. 0.]
    """
    g = as_function(g, "g")
    require_oracle(g, "prox", "g")
    if not callable(learning_rate):
        learning_rate = _rate(learning_rate, 1.0)

    def init(params: optax.Params) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(count=jnp.zeros((), jnp.int32))

    @full_precision()
    def update(
        updates: optax.Updates, state: optax.ScaleByScheduleState, params: Any = None
    ) -> tuple[optax.Updates, optax.ScaleByScheduleState]:
        if params is None and jax.tree.leaves(updates):
            raise ValueError("proximal needs params: call update(updates, state, params)")
        rate = learning_rate
        if callable(rate):
            rate = _rate(rate(state.count), rate(jnp.zeros_like(state.count)))
        count = optax.safe_increment(state.count)
        return _through_prox(g, rate, updates, params), optax.ScaleByScheduleState(count)

    return optax.GradientTransformation(init, update)


def _rate(value: Scalar, first: Scalar) -> Array:
    """The learning rate, taken as 0 if it is negative only through rounding."""

    def clamp(value: Array, first: Scalar) -> Array:
        return jnp.where((value < 0) & (value >= -_ROUNDING * jnp.maximum(first, 1)), 0, value)

    value = checks.as_scalar(value, "learning_rate")
    return inputs.amount(checks.compute(clamp, value, first), "learning_rate")


def _through_prox(g: Function, rate: Array, updates: PyTree, params: PyTree) -> PyTree:
    """The updates that lead to the prox. Anything but a float gets none."""
    structure: Any
    steps, structure = jax.tree.flatten(updates, is_leaf=lambda step: step is None)
    try:
        leaves = structure.flatten_up_to(params)
    except ValueError as error:
        raise ValueError(f"params must have the structure of updates: {error}") from None
    trained = [
        number
        for number, (leaf, step) in enumerate(zip(leaves, steps, strict=True))
        if step is not None
        and (variables.is_float_array(leaf) or isinstance(leaf, float | complex))
    ]
    for number, (leaf, step) in enumerate(zip(leaves, steps, strict=True)):
        if step is not None and variables.is_integer_array(leaf):  # which weight decay would shrink
            steps[number] = jnp.zeros_like(leaf)
    before = [jnp.asarray(leaves[number]) for number in trained]
    if not tree.size(before):
        return jax.tree.unflatten(structure, steps)

    def prox(values: list[Array], alpha: Scalar) -> list[Array]:
        arrays = {n: checks.as_array(v, "params") for n, v in zip(trained, values, strict=True)}
        parts = variables.around(arrays, leaves, structure)
        with parts.in_use() as x:
            x = checks.unwrapped(x)
            result = g._prox(x, alpha)
        if not shapes.are_same(result, x):
            raise ValueError(
                f"the prox of g must keep the shape {shapes.of(x)}, got {shapes.of(result)}"
            )
        return jax.tree.leaves(result)

    moved = optax.apply_updates(before, [steps[number] for number in trained])
    targets = checks.nan_unless(checks.is_concrete(rate) or rate >= 0, prox(moved, rate))
    # With α = 0 a prox is the projection onto the domain.
    inside = prox(checks.frozen(before), jnp.zeros_like(rate)) if has_edge(g) else targets
    for number, *ends in zip(trained, before, targets, inside, strict=True):
        steps[number] = _step_to(*ends)
    return jax.tree.unflatten(structure, steps)


def _step_to(start: Array, target: Array, inside: Array) -> Array:
    """target − start, rounded so that adding it to `start` errs only towards the point `inside`.

    Each entry then stays between two that are within its bounds. Where the start is beyond a
    bound and the target is at that bound, to within rounding, the safe side is the far one.
    """
    step = tree.cast_like(target, start) - start
    if jnp.iscomplexobj(start) or inside is target:
        return step
    start, target, inside = lax.stop_gradient((start, target, inside))
    kind = jnp.finfo(start.dtype)
    at_bound = jnp.abs(inside - target) <= kind.eps * (jnp.abs(start) + jnp.abs(target))
    inward = jnp.sign(inside - jnp.where(at_bound & (inside != start), start, target))
    # XLA may otherwise skip a rounding to half precision.
    rounded = lambda v: lax.reduce_precision(v, kind.nexp, kind.nmant).astype(start.dtype)

    def nudge(value: Array, reached: Array) -> Array:
        further = jnp.nextafter(value, jnp.where(inward > 0, jnp.inf, -jnp.inf).astype(value.dtype))
        return jnp.where(jnp.sign(reached - target) * inward < 0, further, value)

    end = nudge(rounded(target), rounded(target))
    safe = lax.optimization_barrier(rounded(end - start))  # or XLA could cancel `start` below
    return with_value(step, nudge(safe, rounded(start + safe)))
