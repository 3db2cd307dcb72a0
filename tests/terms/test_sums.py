"""The sums that keep a prox, against direct solves, and the near misses that must not."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fomjax as fom
from fomjax import functions, sets
from fomjax._terms.function import nonconvex_entry
from fomjax._terms.sums import summands
from fomjax.functions import along, separable, squared_distance
from tests.operators.table import LOWER, OTHER, UPPER, WEIGHTS, quick
from tests.terms.direct import Y, direct_prox, minimum

L1, NORM, TV = functions.l1(), functions.euclidean_norm(), functions.total_variation_1d()
UNEVEN, BOX, POSITIVE = functions.l1(WEIGHTS), sets.box(-1.0, WEIGHTS), sets.nonnegative()
GROUPS = functions.group_l1([0, 2, 0, 2, 2], [0.5, 9.0, 1.5])
in_box = lambda x: [x >= -1, x <= WEIGHTS]
groups = lambda x: 0.5 * cp.norm2(x[[0, 2]]) + 1.5 * cp.norm2(x[[1, 3, 4]])
squares = lambda x, w=np.ones(5): w @ cp.square(x - OTHER) / 2  # noqa: B008

EXACT = {
    "entrywise and box": (
        [(2 * UNEVEN.shift(OTHER)).tilt(0.3), BOX],
        lambda x: (2 * WEIGHTS @ cp.abs(x - OTHER) + 0.3 * cp.sum(x), in_box(x)),
    ),
    "barrier and boxes": (
        [functions.neg_sum_log(), BOX, 3 * POSITIVE.shift(0.2)],
        lambda x: (-cp.sum(cp.log(x)), [*in_box(x), x >= 0.2]),
    ),
    "l1 and norm": ([UNEVEN, 0.6 * NORM], lambda x: WEIGHTS @ cp.abs(x) + 0.6 * cp.norm2(x)),
    "l1 and groups": ([0.4 * UNEVEN, GROUPS], lambda x: 0.4 * WEIGHTS @ cp.abs(x) + groups(x)),
    "fused": (
        [functions.l1(0.3), TV / 2, L1 / 9],
        lambda x: (0.3 + 1 / 9) * cp.norm1(x) + cp.tv(x) / 2,
    ),
    "a set and squares": (
        [sets.simplex(), 3 * squared_distance(OTHER, 0.5)],
        lambda x: (1.5 * squares(x), [x >= 0, cp.sum(x) == 1]),
    ),
    "uneven squares": (
        [functions.softplus(), squared_distance(OTHER, WEIGHTS), BOX],
        lambda x: (cp.sum(cp.logistic(x)) + squares(x, WEIGHTS), in_box(x)),
    ),
    "nested": (
        [0.5 * (L1 + squared_distance(0).shift(OTHER)).tilt(WEIGHTS), 0.2 * (GROUPS + L1)],
        lambda x: 0.7 * cp.norm1(x) + (squares(x) + WEIGHTS @ x) / 2 + 0.2 * groups(x),
    ),
    "shifted": (
        [(L1 + NORM).shift(WEIGHTS), squared_distance(OTHER)],
        lambda x: cp.norm1(x - WEIGHTS) + cp.norm2(x - WEIGHTS) + squares(x),
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_a_sum_has_its_exact_prox_in_either_order(name):
    terms, model = EXACT[name]
    both = lambda f: (f.prox(Y, 0.7), f(f.prox(Y, 0.7)))
    nearest, value = direct_prox(model, Y, 0.7)
    for p, at_p in quick(lambda *sums: [*map(both, sums)])(sum(terms), sum(terms[::-1])):
        assert_allclose([*p, at_p], [*nearest, value], atol=5e-5)


def test_slices_and_parts():
    y, w = np.outer(Y, [1.0, -0.5, 0.8]), WEIGHTS
    model = lambda x: 0.3 * cp.sum(cp.abs(x)) + w @ cp.norm(x, 2, axis=1)
    prox = quick(lambda f, y: f.prox(y, 0.7))
    assert_allclose(prox(along(NORM, 1, w) + 0.3 * L1, y), direct_prox(model, y, 0.7)[0], atol=5e-5)

    f = 2 * separable((NORM, None, L1)) + separable((L1, BOX, squared_distance(OTHER, w)))
    models = [
        lambda x: 2 * cp.norm2(x) + cp.norm1(x),
        in_box,
        lambda x: 2 * cp.norm1(x) + squares(x, w),
    ]
    assert_allclose(prox(f, (Y, Y, Y)), [direct_prox(m, Y, 0.7)[0] for m in models], atol=5e-5)

    split = lambda v: {"a": v[:2], "b": v[2:]}
    p = prox(functions.l1(split(w)) + squared_distance(split(OTHER), split(w)), split(Y))
    expected = direct_prox(lambda x: w @ cp.abs(x) + squares(x, w), Y, 0.7)[0]
    assert_allclose([*p["a"], *p["b"]], expected, atol=5e-5)


def test_a_nonconvex_entry_and_squares_have_a_global_prox():
    grid = np.linspace(-3, 3, 6001)[:, None]
    cost = 0.7 * ((grid != 0) + WEIGHTS * (grid - OTHER) ** 2 / 2) + (grid - Y) ** 2 / 2
    f = functions.l0() + squared_distance(OTHER, WEIGHTS)
    assert_allclose(f.prox(Y, 0.7), grid[cost.argmin(axis=0), 0], atol=1e-3)


NEAR_MISSES = {
    "uneven l1 and variation": UNEVEN + TV,
    "l1 on some parts and variation": separable((L1, None)) + TV,
    "weighted slices of l1 and variation": along(L1, 0, WEIGHTS) + TV,
    "unrelated sets": sets.euclidean_ball() + BOX,
    "a simplex and a box": sets.simplex() + BOX,
    "a norm and a box": NORM + BOX,
    "a shifted l1 and a norm": L1.shift(1) + NORM,
    "l1 and a shifted norm": L1 + NORM.shift(1),
    "two norms": NORM + GROUPS,
    "l1, a norm and a box": L1 + NORM + BOX,
    "l1, a norm and variation": L1 + GROUPS + TV,
    "two entrywise functions": L1 + functions.hinge(),
    "uneven squares and a norm": squared_distance(0, WEIGHTS) + NORM,
    "squares on some parts and a norm": separable((squared_distance(0), None)) + NORM,
    "a nonconvex entry and a box": functions.l0() + BOX,
    "a nonconvex sum and a box": 2 * (functions.mcp(1, 3) + squared_distance(0)).shift(1) + BOX,
    "no prox and squares": squared_distance(0) + jnp.sum,
    "a wrapped sum": separable([2 * (NORM + BOX).shift(1)]),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_near_misses_are_refused(name):
    with pytest.raises(TypeError, match=r"^g has no prox.* sum.*fom.minimize.*adlpmm or sfista"):
        fom.fista(None, NEAR_MISSES[name], Y)


def test_a_box_that_misses_the_domain():
    for f in (sets.box(0, 1), functions.entropy().shift(4)):
        with pytest.raises(ValueError, match="infinite everywhere"):
            (f + sets.box(2, 3)).prox(Y, 1)
    prox = quick(lambda c: (sets.box(LOWER, UPPER).shift(c) + POSITIVE).prox(Y, 1))
    assert np.isnan(prox(-0.5)).all()
    assert_allclose(prox(-0.45), np.clip(Y, 0, UPPER - 0.45))


def test_terms_stay_in_the_order_written():
    first, second = summands(jnp.sum + L1)
    assert first(Y) == pytest.approx(Y.sum()) and second is L1


def test_squares_give_a_sum_its_grad_conj():
    x = cp.Variable(5)
    for f, model in [
        (GROUPS + 2 * squared_distance(OTHER), groups(x) + 2 * squares(x)),
        (squared_distance(OTHER, WEIGHTS) + L1, cp.norm1(x) + squares(x, WEIGHTS)),
        (
            squared_distance(OTHER, np.arange(5)) + squared_distance(OTHER),
            squares(x, np.arange(1, 6)),
        ),
    ]:
        minimum(model - Y @ x)
        assert_allclose(quick(f.grad_conj)(Y), x.value, atol=5e-5)
    assert_allclose((BOX + 0 * squared_distance(0)).grad_conj(Y), np.where(Y > 0, WEIGHTS, -1))
    with pytest.raises(ValueError, match="strongly convex"):
        (squared_distance(0, np.arange(5)) + squared_distance(1, np.arange(5))).grad_conj(Y)


def test_derivatives_of_a_sum():
    def total(z):
        y, alpha, c = z[:5], z[5], z[6]
        fused = c * L1 + TV / c + squared_distance(c)
        clipped = L1 + squared_distance(OTHER, c * WEIGHTS) + sets.box(-c, c)
        return WEIGHTS @ (fused.prox(y, alpha) + clipped.prox(y, alpha) + clipped.grad_conj(y))

    both = quick(lambda z: (total(z), jax.grad(total)(z), jax.jacfwd(total)(z)))
    z = np.array([*Y, 0.3, 0.9])
    value, reverse, forward = both(z)
    slopes = [(both(z + 1e-7 * e)[0] - value) / 1e-7 for e in np.eye(7)]
    assert_allclose([reverse, forward], [slopes, slopes], atol=1e-5)


WRAPPERS = [
    lambda f: 2 * f,
    lambda f: f.shift(1),
    lambda f: f.tilt(1),
    lambda f: f.compose(np.eye(5)),
    lambda f: f.compose(fom.LinearMap(jnp.flip, tight=1)),
    lambda f: f + squared_distance(0),
    lambda f: jnp.sum + f,
    lambda f: separable((f, None)),
    lambda f: separable((f, f)),
    lambda f: along(f, 0, WEIGHTS),
]


@pytest.mark.parametrize(("f", "name"), [(functions.l0(), "l0"), (sets.sparse(2), "sparse")])
def test_a_nonconvex_entry_is_seen_through_every_wrapper(f, name):
    wrapped = [wrap(f) for wrap in WRAPPERS] + [f.smooth(1), fom.Function(f, prox=f.prox)]
    for g in wrapped + ([functions.distance(f)] if isinstance(f, sets.Set) else []):
        assert g._has("nonconvex") and nonconvex_entry(g) == name and not g._has("smooth")
        with pytest.raises(TypeError, match=f"{name} is not convex"):
            g.conjugate()
    assert not any(wrap(BOX)._has("nonconvex") or nonconvex_entry(wrap(L1)) for wrap in WRAPPERS)


def test_only_smooth_parts_make_a_smooth_function():
    smooth = [fom.Function(jnp.sum), squared_distance(0), functions.softplus(), BOX.smooth(1)]
    rough = [L1, BOX, L1 + sets.simplex(), fom.Function(jnp.sum, prox=fom.prox_l1)]
    assert all(wrap(f)._has("smooth") for wrap in WRAPPERS for f in smooth)
    assert not any(wrap(f)._has("smooth") for wrap in WRAPPERS for f in rough)
