"""First and second derivatives of every operator, and of its value, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np

from tests.operators.table import each, quick

ALPHA = 0.9
STEP = 1e-4


@each()
def test_derivatives_in_the_point_and_all_parameters(row):
    rng = row.rng()
    points = np.concatenate([row.generic(12), row.tied()])
    values = row.values()
    moves = {
        name: rng.normal(size=np.shape(v)) * np.minimum(np.abs(v), 1) / 2
        for name, v in values.items()
    }
    moves.pop("k", None)
    direction = rng.normal(size=row.shape) / 2
    probe = rng.normal(size=direction.size + 1)

    def path(t, x):
        """The prox along a line through all its inputs, then the value there: at a kink."""
        f = row.entry(values | {name: values[name] + t * move for name, move in moves.items()})
        p = f.prox(x + t * direction, ALPHA + t / 3)
        return jnp.append(p, f(p))

    def derivatives(t, x):
        def first(t):
            result, pull = jax.vjp(lambda t: path(t, x), t)
            return result, pull(probe)[0]

        return jax.jvp(first, (t,), (1.0,))

    run = quick(jax.vmap(derivatives, (None, 0)))
    (_, reverse), (forward, second) = run(0.0, points)
    near = {k: run(k * STEP, points)[0] for k in (-2, -1, 1, 2)}
    slope, bend = (
        (8 * (near[1][i] - near[-1][i]) - (near[2][i] - near[-2][i])) / (12 * STEP) for i in (0, 1)
    )
    np.testing.assert_allclose(forward, slope, atol=1e-8)
    np.testing.assert_allclose(reverse, np.asarray(slope) @ probe, atol=1e-8)
    np.testing.assert_allclose(second, bend, atol=1e-6)
