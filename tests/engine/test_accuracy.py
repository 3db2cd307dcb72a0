"""The rule that judges a certificate."""

import jax.numpy as jnp
import pytest

from fomjax._engine import accuracy


@pytest.mark.parametrize(
    ("data", "cancelled", "passes"), [(8.0, 1e24, False), (8.0, 1e3, True), (0.0, 1e24, True)]
)
def test_a_value_of_rounding_errors_is_zero_unless_they_swamp_the_data(data, cancelled, passes):
    data, cancelled, tol = jnp.array([data, cancelled, 1e-5], "float32")
    noise = 2e-7 * cancelled
    certificate = accuracy.Certificate(noise, noise, lambda: (data, cancelled)).unless_run_away()
    assert (accuracy.as_residual(accuracy.error(certificate, tol, False)) <= tol) == passes
