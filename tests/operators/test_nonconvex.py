"""The non-convex entries at their jumps and ties, which the rows of the harness keep clear of."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fomjax import functions, sets
from tests.operators.rows import nonconvex as brute
from tests.operators.table import each, quick


@each()
def test_an_entry_says_whether_it_is_convex(row):
    assert row.entry(row.values())._has("nonconvex") is not row.convex


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("name", "convex_until"), [("mcp", 2.7), ("scad", 1.7)])
def test_a_global_minimiser_at_every_step(name, convex_until, dtype):
    """Also within rounding of the step at which the subproblem stops being convex."""
    eps, penalty, shape = np.finfo(dtype).eps, getattr(brute, name), {"lam": 0.7, "gamma": 2.7}
    ulps = 1 + eps * np.arange(-6, 7)
    x = np.concatenate([np.linspace(-8, 8, 161), 0.7 * 2.7 * ulps]).astype(dtype)
    steps = np.concatenate([np.geomspace(1e-8, 1e8, 9), np.arange(1, 14) / 2, convex_until * ulps])
    steps = steps.astype(dtype)
    f = getattr(functions, name)(**shape)
    found = np.asarray(quick(jax.vmap(f.prox, (None, 0)))(x, steps), float)
    x = x.astype(float)
    for alpha, p in zip(steps.astype(float), found, strict=True):
        objective = lambda u, alpha=alpha: alpha * penalty(np.abs(u), **shape) + (u - x) ** 2 / 2
        best = brute.grid_search(penalty, x, alpha, **shape)
        assert np.all(objective(p) <= objective(best) * (1 + 20 * eps) + (8 * eps * x) ** 2), alpha


def test_a_penalty_with_no_slope_leaves_its_part_alone():
    x = {"w": np.array([0.5, -4.0]), "bias": np.array([0.0, 0.5])}
    for build in (functions.mcp, functions.scad):
        f = build({"w": 1.0, "bias": 0.0}, 3.0)
        p, slope = quick(lambda x, f=f: jax.jvp(lambda x: f.prox(x, 1.0), (x,), (x,)))(x)
        for result in (p, slope):
            jax.tree.map(assert_array_equal, result, x | {"w": np.array([0.0, -4.0])})


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sparse_keeps_exactly_k_entries_and_among_equals_the_first(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    sizes = np.array([0, info.tiny, 1e-8, 1, 1 + info.eps, 2, 1e8, info.max], dtype)
    x = rng.choice(np.concatenate([sizes, -sizes]), 40)
    counts = np.arange(1, 41)
    project = lambda k: jax.jvp(sets.sparse(k).project, (x,), (np.ones_like(x),))
    found, slopes = quick(jax.vmap(project))(counts)
    places = np.argsort(np.argsort(-np.abs(x), kind="stable"))
    kept = places[None, :] < counts[:, None]
    assert_array_equal(found, kept * x)
    assert_array_equal(slopes, kept)


def test_low_rank_has_exact_derivatives_at_ties_away_from_the_cut():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(n, 4)))[0] for n in (4, 6))
    spectra = [[3, 3, 1, 1], [3, 3, 0, 0], [3, 2, 0, 0], [3, 3 - 1e-11, 1e-11, 0], [3, 2, 1, 1]]
    E = rng.normal(size=(4, 6))

    def along(X, t):
        U, values, Vh = np.linalg.svd(X + t * E, full_matrices=False)
        return (U[:, :2] * values[:2]) @ Vh[:2]

    first = lambda X: jax.jvp(sets.low_rank(2).project, (X,), (E,))[1]
    derivatives = quick(lambda X: jax.jvp(first, (X,), (E,)))
    for values in spectra:
        X, h = (U * values) @ V.T, 1e-4
        slope, curvature = derivatives(X)
        assert_allclose(slope, (along(X, h) - along(X, -h)) / (2 * h), atol=1e-6)
        assert_allclose(curvature, (along(X, h) - 2 * along(X, 0) + along(X, -h)) / h**2, atol=1e-5)


def test_the_centre_of_a_sphere_goes_to_its_first_axis():
    zero = {"a": np.zeros(2, complex), "b": np.zeros(())}
    p, slope = quick(lambda r: jax.jvp(lambda r: sets.sphere(r).project(zero), (r,), (1.0,)))(2.0)
    assert_array_equal(np.hstack(jax.tree.leaves((p, slope))), [2, 0, 0, 1, 0, 0])


def test_points_that_are_not_finite_are_outside():
    def members(v):
        X = v * np.ones((1, 1))
        return [s.contains(X) for s in (sets.sparse(1), sets.low_rank(1), sets.sphere())]

    found = quick(jax.vmap(members))(np.array([1.0, np.nan, np.inf]))
    assert_array_equal(found, [[True, False, False]] * 3)


def test_an_explicitly_sharded_point_stays_sharded():
    project = lambda x: (sets.sparse(2).project(x), sets.sphere(10).project(x))
    with jax.set_mesh(jax.make_mesh((2,), ("entries",))):
        x = jax.device_put(np.array([2.0, 2.0, -4.0, 1.0]), jax.P("entries"))
        results = quick(project)(x)
    assert all(result.sharding == x.sharding for result in results)
    assert_allclose(results, [[2, 0, -4, 0], [4, 4, -8, 2]])
