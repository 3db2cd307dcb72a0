"""Sets defined by the order of the entries."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from fomjax._base.tree import PyTree
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import tolerance
from fomjax._operators.ordered import isotonic
from fomjax._operators.ordered.rows import running_max
from fomjax._terms.set import Set, SetEntry, set_recipe


def _is_monotone(x: PyTree) -> Array:
    flat = inputs.real_vector(x)[0]
    peak = running_max(flat)  # between neighbours alone, the allowance would add up along a ramp
    return jnp.all((peak - flat <= tolerance(x) * jnp.abs(peak)) & jnp.isfinite(flat))


_MONOTONE = set_recipe("monotone", _is_monotone, isotonic.monotone)


def monotone() -> Set:
    """{x₁ ≤ … ≤ xₙ}. The projection is isotonic regression: exact, in O(n) time.

    Any array or pytree counts as one long vector. For each row by itself, use
    `functions.along(monotone(), -1)`.

    Example:
        >>> print(sets.monotone().project([1.0, 4.0, 2.0, 5.0]))
        [1. 3. 3. 5.]
    """
    return SetEntry(_MONOTONE)
