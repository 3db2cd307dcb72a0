"""Running sums and their means, kept in two words where the type is float32 (Dekker 1971).

One entry moves the mean of 10⁶ by less than float32 resolves, and yet decides where a segment ends.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LEADING_12_BITS = np.uint32(0xFFFFF000)


class Wide(NamedTuple):
    """The number high + low. In float64 one word is enough, and `low` is None."""

    high: Array
    low: Array | None

    @staticmethod
    def of(value: Array) -> Wide:
        return Wide(value, jnp.zeros_like(value) if value.dtype == jnp.float32 else None)

    def rounded(self) -> Array:
        return self.high if self.low is None else self.high + self.low

    def negated(self) -> Wide:
        return Wide(-self.high, None if self.low is None else -self.low)

    def plus(self, other: Wide) -> Wide:
        total = self.high + other.high
        if self.low is None or other.low is None:
            return Wide(total, None)
        share = total - self.high
        error = (self.high - (total - share)) + (other.high - share) + (self.low + other.low)
        high = total + error
        return Wide(high, error - (high - total))

    def over(self, count: Array) -> Wide:
        count = count.astype(self.high.dtype)
        quotient = self.high / count
        if self.low is None:
            return Wide(quotient, None)
        # Each product is exact, so it does not matter which of them the compiler fuses with a sum.
        (q1, q2), (c1, c2) = _halves(quotient), _halves(count)
        remainder = self.high - q1 * c1 - q1 * c2 - q2 * c1 - q2 * c2
        return Wide(quotient, (remainder + self.low) / count)

    def at_most(self, other: Wide) -> Array:
        if self.low is None or other.low is None:
            return self.high <= other.high
        return self.high - other.high <= other.low - self.low


def _halves(value: Array) -> tuple[Array, Array]:
    bits = lax.bitcast_convert_type(value, jnp.uint32) & _LEADING_12_BITS
    leading = lax.bitcast_convert_type(bits, value.dtype)
    return leading, value - leading
