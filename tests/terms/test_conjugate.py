"""`f.conjugate()`, against CVXPY's solves of the problems that define it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fomjax as fom
from fomjax import functions, sets
from fomjax.functions._conjugates import _CLOSED_FORMS, HOMOGENEOUS
from tests.operators.table import OTHER, WEIGHTS, all_rows, quick
from tests.terms.direct import Y, direct_prox, minimum

STEPS = np.array([0.7, 0.0, 1e-30, 1e-8, 1e8])
KNOWN = {row.name: row for row in all_rows() if row.name in {*_CLOSED_FORMS, *HOMOGENEOUS}}


def check(f, model, y):
    """The prox and the value are right at an ordinary step, and the value is finite at any."""
    dual = f.conjugate()

    def both(y, alpha):
        u = dual.prox(y, alpha)
        return u, dual(u), dual(y)

    u, at_u, at_y = quick(jax.vmap(both, (None, 0)))(y, STEPS)
    x, least = direct_prox(model, y / STEPS[0], 1 / STEPS[0])
    assert_allclose(u[0], y - STEPS[0] * x, atol=1e-4)
    # f*(u) = ⟨u, x⟩ − f(x), as x is a subgradient.
    assert_allclose(at_u[0], np.sum((y - STEPS[0] * x) * x) - least, atol=5e-4)
    assert np.isfinite(at_u[3:] if dual._has("barrier") else at_u).all()  # whose domain is open
    assert_allclose(u[1], u[2], atol=1e-12)
    assert_allclose(u[1], u[3], atol=5e-4)
    assert np.isfinite(at_y[0]) == np.allclose(u[1], y, rtol=1e-12, atol=0)
    assert dual._has("set") or dual._has("barrier") or np.isfinite(at_y[0])
    assert dual.conjugate() is f


def test_every_closed_form_has_a_row():
    assert set(KNOWN) == {*_CLOSED_FORMS, *HOMOGENEOUS}


@pytest.mark.parametrize("name", sorted(KNOWN))
def test_entries(name):
    row = KNOWN[name]
    y = row.generic(2)[1] / 2
    f, model = row.entry(row.values()), lambda x: row.model(x, **row.values())
    if name in UNBOUNDED:
        f, model = UNBOUNDED[name]
    check(f, model, (y + y.T) / 2 if row.kind == "symmetric" else y)


UNBOUNDED = {
    "hyperplane_box": (
        sets.hyperplane_box(OTHER, 0.3, -1, 2),
        lambda x: [OTHER @ x == 0.3, x >= -1, x <= 2],
    ),
    "halfspace_box": (
        sets.halfspace_box(OTHER, 0.3, -1, 2),
        lambda x: [OTHER @ x <= 0.3, x >= -1, x <= 2],
    ),
}
"""Bounded stand-ins for the rows whose support function has no closed form here."""

L1, NORM = functions.l1(), functions.euclidean_norm()
RULES = {
    "scale, shift and tilt": (
        (2.5 * L1.shift(OTHER)).tilt(WEIGHTS),
        lambda x: 2.5 * cp.norm1(x - OTHER) + WEIGHTS @ x,
    ),
    "a scaled set": (
        0 * sets.box(-1, WEIGHTS).shift(0.3),
        lambda x: [x >= -0.7, x <= WEIGHTS + 0.3],
    ),
    "no weight": (0 * functions.squared_distance(OTHER), lambda x: 0 * cp.sum(x)),
    "some weights": (
        functions.squared_distance(OTHER, np.arange(5)),
        lambda x: np.arange(5) @ cp.square(x - OTHER) / 2,
    ),
    "a sum of norms": (L1 + 0.5 * NORM, lambda x: cp.norm1(x) + 0.5 * cp.norm2(x)),
    "a strongly convex sum": (
        NORM + functions.squared_distance(OTHER),
        lambda x: cp.norm2(x) + cp.sum_squares(x - OTHER) / 2,
    ),
    "an envelope": (L1.smooth(0.5), lambda x: cp.sum(cp.huber(x, 0.5))),
    "a distance": (functions.distance(sets.nonnegative()), lambda x: cp.norm2(cp.neg(x))),
    "a capped simplex": (
        sets.simplex(2, equality=False, lower=-0.1, upper=WEIGHTS),
        lambda x: [cp.sum(x) <= 2, x >= -0.1, x <= WEIGHTS],
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_rules(name):
    check(*RULES[name], Y)


def test_weighted_slices_and_parts():
    w, y = np.array([0.5, 0.0, 3.0]), np.arange(6.0).reshape(3, 2) - 2
    check(functions.along(NORM, 1, w), lambda x: w @ cp.norm(x, 2, axis=1), y)
    dual = functions.separable({"a": 2 * L1, "b": None, "c": sets.nonnegative()}).conjugate()
    nearest = dual.project({"a": -3.0, "b": 1.0, "c": 4.0})
    assert nearest == {"a": -2, "b": 0, "c": 0} and dual.contains(nearest)


def test_float32_is_right_at_every_scale_and_step():
    scales = np.array([1e-8, 1.0, 1e8], np.float32)
    steps = np.array([0, 1e-30, 1e-8, 1, 1e8], np.float32)
    y, b = Y.astype(np.float32), OTHER.astype(np.float32)
    own = fom.Function(jnp.sum, prox=lambda x, t: fom.prox_l1(x, t))

    def proxes(s, t):
        duals = [(s * L1).shift(b), 1e-8 * NORM, sets.box(0, np.inf), s * own]
        duals += [functions.squared_distance(0), sets.from_projection(lambda x: jnp.clip(x, -s, s))]
        return jnp.stack([f.conjugate().prox(s * y, t) for f in duals])

    found = quick(jax.vmap(jax.vmap(proxes, (None, 0)), (0, None)))(scales, steps)
    assert found.dtype == np.float32
    for s, row in zip(scales.astype(float), found, strict=True):
        for t, results in zip(steps.astype(float), row, strict=True):
            v = s * Y
            expected = [
                np.clip(v - t * OTHER, -s, s),
                1e-8 * Y / np.linalg.norm(Y),
                np.minimum(v, 0),
            ]
            expected += [np.clip(v, -s, s), v / (1 + t), v - np.clip(v, -t * s, t * s)]
            assert_allclose(results, expected, rtol=1e-5)


def test_the_identity_neither_overflows_nor_cancels_in_float32():
    dual, y = functions.softplus().conjugate(), Y.astype(np.float32)
    prox = quick(lambda y, t: dual.prox(y, t))
    assert_allclose(prox(1e-8 * y, np.float32(0)), np.maximum(1e-8 * y, 0), rtol=1e-6)
    assert_allclose(prox(1e8 * y, np.float32(1e8)), 1 / (1 + np.exp(-Y)), rtol=1e-5)


def test_derivatives_in_the_point_the_step_and_the_parameters():
    def total(z):
        y, alpha, c = z[:5], z[5], z[6]
        capped = sets.simplex(c, upper=WEIGHTS).conjugate()
        duals = [capped, (c * NORM.shift(c)).conjugate(), sets.box(-c, np.inf).conjugate()]
        return sum(WEIGHTS @ f.prox(y, alpha) + f(f.prox(y, alpha)) for f in duals)

    both = quick(lambda z: (total(z), jax.grad(total)(z), jax.jacfwd(total)(z)))
    for alpha in (0.7, 0.0):
        z = np.array([*Y, alpha, 1.3])
        value, reverse, forward = both(z)
        slopes = [(both(z + 1e-7 * e)[0] - value) / 1e-7 for e in np.eye(7)]
        assert_allclose([reverse, forward], [slopes, slopes], atol=1e-4)


def test_complex_points():
    assert_allclose(functions.l1(2.5).conjugate().project([3 + 4j, 1j]), [1.5 + 2j, 1j])


def test_what_is_a_set_and_what_is_finite():
    for f in (
        2 * L1,
        L1.tilt(1),
        sets.psd(),
        L1 + NORM,
        functions.along(NORM, 0),
        0 * L1.smooth(1),
    ):
        assert isinstance(f.conjugate(), sets.Set)
    for f in (L1.shift(1), sets.box(0, np.inf), functions.huber(1), sets.halfspace(Y, 1)):
        assert f.conjugate()._has("set") and not isinstance(f.conjugate(), sets.Set)
    for f in (sets.box(0, 1), sets.simplex(), sets.l1_ball(), functions.squared_distance(Y)):
        assert not f.conjugate()._has("set")


def test_an_unknown_value_is_an_error_only_when_it_is_asked_for():
    dual = fom.Function(jnp.sum, prox=lambda x, t: x - t).conjugate()
    assert_allclose(dual.prox(Y, 2.0), np.ones(5))
    for call in (dual, dual.grad, lambda y: fom.fista(None, dual, y)):
        with pytest.raises(TypeError, match="not known in closed form"):
            call(Y)
    with pytest.raises(TypeError, match="to conjugate has no prox"):
        fom.Function(jnp.sum).conjugate()


def test_a_solver_takes_a_conjugate():
    A = np.triu(np.ones((5, 5))) * np.geomspace(1, 100, 5)
    g = (0.1 * functions.group_l1([0, 0, 1, 1, 1])).conjugate()
    x = cp.Variable(5)
    best = minimum(cp.sum_squares(A @ x - Y) / 2, [cp.norm2(x[:2]) <= 0.1, cp.norm2(x[2:]) <= 0.1])
    solution = fom.fista(functions.least_squares(A, Y), g, np.zeros(5))
    assert_array_equal(solution.status, fom.Status.CONVERGED)
    assert_allclose(solution.value, best, rtol=1e-6)
