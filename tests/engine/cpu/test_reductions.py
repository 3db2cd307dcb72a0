"""A kernel's long reductions are plain loops, with NumPy's results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from fomjax._base import kernel
from fomjax._engine.cpu import fusion

pytestmark = pytest.mark.skipif(not kernel.is_available(), reason="untested platform or JAX")


def reductions(np, x):
    whole, spoilt = np.floor(9 * x).astype("int32"), np.where(x == x[2, 7], np.nan, x)
    return [
        *(f(v, axis) for f in (np.sum, np.max, np.min) for v, axis in [(spoilt, 1), (whole, 0)]),
        *(f(x > -2, 1) for f in (np.all, np.any, np.max, np.min)),
        *(np.sum(x + 1j * x**2), np.max(-np.abs(x) * np.inf), np.min(np.abs(whole) + 1)),
    ]


def test_at_any_depth_and_with_nan():
    x = np.random.default_rng(0).normal(size=(33, 50))
    nested = lambda x: lax.cond(x[0, 0] > 0, *(lambda s=s: reductions(jnp, s * x) for s in (1, -1)))
    program = jax.jit(lambda x: fusion.as_kernel(nested, x)).lower(x).compile()
    assert "reduce-window" not in program.as_text()
    for ours, expected in zip(program(x), reductions(np, np.sign(x[0, 0]) * x), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-12)
