"""The loops and branches that hold under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np

from fomjax._base import control


def test_a_batch_pays_for_a_lazy_branch_only_inside_its_loop():
    def sine_if_positive(x):
        return control.lazy_cond(x[0] > 0, lambda _: jnp.sin(x), 2 * x)

    x = np.array([[1.0, 2.0], [-1.0, 2.0]])
    program = jax.jit(jax.vmap(sine_if_positive)).lower(x).compile()
    np.testing.assert_allclose(program(x), [np.sin(x[0]), 2 * x[1]])
    before, entry = program.as_text().split("\nENTRY ")
    assert "/sin" in before and "/sin" not in entry.split("\n}")[0]
