"""Derivatives of small quadratic programs, against the KKT system of the active set."""

import jax
import jax.numpy as jnp
import numpy as np

import fomjax as fom
from fomjax import functions, sets
from fomjax._base.tree import Vector
from fomjax._engine.autodiff import dense
from fomjax._engine.autodiff.fixed_point import Jacobian
from fomjax._solvers.active_set import STEPS

RNG = np.random.default_rng(1)
ROOT, G, Q = RNG.normal(size=(6, 6)), RNG.normal(size=(4, 6)), 3 * RNG.normal(size=6)
P = ROOT @ ROOT.T + np.eye(6)


def test_a_factor_vouches_only_for_a_unique_x():
    @jax.jit
    def solve(H, B, c, d):
        F = lambda u: Vector((H @ u.tree[0] + u.tree[1] @ B, -B @ u.tree[0]))
        rhs = Vector((c, d))
        return dense.solve(Jacobian(lambda u: u, F).captured(rhs), rhs)

    singular, x, y = np.diag([1.0, 1, 1, 0, 0, 0]), RNG.normal(size=6), RNG.normal(size=4)
    dependent, twice = np.vstack([G[:3], G[0] + G[1]]), np.vstack([G[:2], G[:2]])
    for H, B, miss, is_unique in [
        (P / 10, G, 0, True),
        (singular, dependent, 0, True),
        (singular, dependent, 1e-6, False),
        (singular, twice, 0, False),
    ]:
        w, has_settled = solve(H, B, H @ x + y @ B, B @ x + miss)
        assert has_settled == is_unique
        if is_unique:
            np.testing.assert_allclose(w.tree[0], x, atol=1e-9)
            np.testing.assert_allclose(w.tree[1], np.linalg.pinv(B.T) @ (y @ B), atol=1e-7)


def data(t):
    return P + t * jnp.eye(6), Q + jnp.sin(t) * G[0], G + t * ROOT[:4], 0.05 + t**2


def by_minimize(t):
    P, q, G, h = data(t)
    terms = [functions.quadratic(P, q), sets.simplex(), sets.box(-jnp.inf, h).compose(G)]
    return fom.minimize(terms, jnp.zeros(6), max_iter=STEPS)


def by_formula(t, found):
    P, q, G, h = data(t)
    is_active, is_zero = np.asarray(found.dual[2]) > 0, np.asarray(found.x) == 0
    assert is_active.any() and is_zero.any() and is_active.sum() + is_zero.sum() < 5
    K = jnp.vstack([G[is_active], np.eye(6)[is_zero], np.ones((1, 6))])
    sides = [-q, jnp.full(is_active.sum(), h), jnp.zeros(is_zero.sum()), jnp.ones(1)]
    matrix = jnp.block([[P, K.T], [K, jnp.zeros((len(K), len(K)))]])
    x, y = jnp.split(jnp.linalg.solve(matrix, jnp.concatenate(sides)), [6])
    return x @ x + y[: is_active.sum()].sum() + x @ (P @ x / 2 + q)


def test_a_batch_in_both_modes_and_to_second_order():
    def loss(t):
        found = by_minimize(t)
        return found.x @ found.x + found.dual[2].sum() + found.value, found

    def slopes(t):
        first, second, found = jax.jvp(jax.grad(loss, has_aux=True), (t,), (1.0,), has_aux=True)
        return first, second, found

    times = np.array([0.05, 0.2])
    first, second, found = jax.device_get(jax.jit(jax.vmap(slopes))(times))
    for k, t in enumerate(times):
        exact = jax.grad(lambda t, k=k: by_formula(t, jax.tree.map(lambda v: v[k], found)))
        expected = jax.jit(lambda t, exact=exact: jax.jvp(exact, (t,), (1.0,)))(t)
        np.testing.assert_allclose([first[k], second[k]], expected, 1e-7)
