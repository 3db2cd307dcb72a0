"""Proximal steps for optax optimisers."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import optax

from fomjax import _tree as tree
from fomjax._function import as_function, require_oracle
from fomjax._operators import _inputs as inputs

__all__ = ["proximal"]


def __dir__() -> list[str]:
    return __all__


def proximal(g: Any, learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """A transformation that ends a chain with the step θ ← prox_{ηg}(θ + update).

    After plain SGD with the same learning rate η this is the proximal gradient method, which
    minimises f + g. After Adam, or anything else that rescales the gradient, the penalty is in
    effect reweighted: sets still hold and ℓ1 still gives exact zeros, but the limit is not the
    minimiser of f + g.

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
        learning_rate = inputs.amount(learning_rate, "learning_rate")

    def init(params: optax.Params) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(count=jnp.zeros((), jnp.int32))

    def update(
        updates: optax.Updates, state: optax.ScaleByScheduleState, params: Any = None
    ) -> tuple[optax.Updates, optax.ScaleByScheduleState]:
        if params is None:
            raise ValueError("proximal needs params: call update(updates, state, params)")
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        target = tree.cast_like(g.prox(optax.apply_updates(params, updates), rate), params)
        count = optax.safe_increment(state.count)
        return jax.tree.map(jnp.subtract, target, params), optax.ScaleByScheduleState(count)

    return optax.GradientTransformation(init, update)
