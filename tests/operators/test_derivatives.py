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
    points = np.concatenate([row.generic(12), row.awkward()])
    smooth = slice(12 + len(row.tied()) * row.smooth_at_ties)
    values = row.values()
    moves = {
        name: rng.normal(size=np.shape(v)) * np.minimum(np.abs(v), 1) / 2
        for name, v in values.items()
    }
    moves = {name: move for name, move in moves.items() if not row.is_discrete(name)}
    direction = rng.normal(size=row.shape) / 2
    probe = rng.normal(size=direction.size + 1)

    def path(t, x):
        """The prox along a line through all its inputs, then the value there: at a kink."""
        f = row.entry(values | {name: values[name] + t * move for name, move in moves.items()})
        p = row.prox(f, x + t * direction, ALPHA + t / 3)
        return jnp.append(p, f(p))

    def derivatives(t, x):
        def first(t):
            result, pull = jax.vjp(lambda t: path(t, x), t)
            return result, pull(probe)[0]

        return jax.jvp(first, (t,), (1.0,))

    run = quick(jax.vmap(derivatives, (None, 0)))
    (_, reverse), (forward, second) = run(0.0, points)
    assert np.isfinite(forward).all() and np.isfinite(reverse).all()
    reverse, forward, second = (np.asarray(v)[smooth] for v in (reverse, forward, second))
    near = {k: [np.asarray(v)[smooth] for v in run(k * STEP, points)[0]] for k in (-2, -1, 1, 2)}
    slope, bend = (
        (8 * (near[1][i] - near[-1][i]) - (near[2][i] - near[-2][i])) / (12 * STEP) for i in (0, 1)
    )
    np.testing.assert_allclose(forward, slope, atol=1e-8)
    np.testing.assert_allclose(reverse, np.asarray(slope) @ probe, atol=1e-8)
    np.testing.assert_allclose(second, bend, atol=1e-6)


@each(lambda row: not row.is_set and not row.has_twin)
def test_the_gradient_is_that_of_the_value(row):
    """A recipe may give its own. It is finite at the kinks too, where the prox lands."""
    direction = row.rng().normal(size=row.shape)

    def run(x):
        f = row.entry(row.values())
        gradient = f.grad(x)
        return f(x), jnp.vdot(gradient, direction), jax.jvp(f, (x,), (direction,))[1]

    generic = row.generic(12)
    points = np.concatenate([generic, np.abs(generic), row.awkward()])
    value, claimed, derived = map(np.asarray, quick(jax.vmap(run))(points))
    inside = np.isfinite(value)
    assert np.isfinite(claimed[inside]).all() and np.isfinite(derived[inside]).all()
    np.testing.assert_allclose(claimed[:24][inside[:24]], derived[:24][inside[:24]], atol=1e-12)
