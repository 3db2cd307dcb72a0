"""What every operator and its catalogue entry must satisfy."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fomjax._base.tree import Vector
from fomjax._solvers.prox_gradient import Penalty
from fomjax._tracing.entrywise import entrywise_prox, is_entrywise
from tests.operators.table import each, quick

ALPHA = 0.9
BATCH = 32
DECADES = (1e-8, 1e-3, 1.0, 30.0, 1e3, 1e8)  # exp overflows from 89 in float32, 710 in float64


@functools.cache
def _program(row):
    def run(x, values, alpha):
        f = row.entry(values)
        p = row.prox(f, x, alpha)
        return p, f(p), f(x)

    return quick(jax.vmap(run, (0, None, None)))


def evaluate(row, points, scale=1.0, alpha=ALPHA, dtype=np.float64):
    """The prox, the value there and the value at the point, with all parameters traced."""
    values = {name: np.asarray(v, dtype) for name, v in row.values(scale).items()}
    alpha = np.asarray(alpha if row.degree is None else alpha * scale ** (2 - row.degree), dtype)
    padded = np.resize(points * scale, (-(-len(points) // BATCH), BATCH, *row.shape)).astype(dtype)
    results = [_program(row)(batch, values, alpha) for batch in padded]
    return [np.concatenate(parts)[: len(points)] for parts in zip(*results, strict=True)]


def points_of(row):
    return np.concatenate([row.generic(24), row.awkward()])


def variable(row):
    return cp.Variable(row.shape, symmetric=row.kind == "symmetric")


def symmetrised(row, points):
    return (points + points.swapaxes(-1, -2)) / 2 if row.kind == "symmetric" else points


def reference_values(row, points, scale=1.0):
    """The function, or the largest violation of a constraint, by NumPy or CVXPY."""
    if row.value:
        return np.array([row.value(x, **row.values(scale)) for x in points], float)
    u = variable(row)
    model, values = row.model(u, **row.values(scale)), []
    for u.value in symmetrised(row, points):
        with np.errstate(all="ignore"):
            value = max(np.max(c.violation()) for c in model) if row.is_set else model.value
        values.append(np.inf if np.isnan(value) else float(value))
    return np.array(values)


@each(lambda row: row.has_prox and row.model)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_agrees_with_cvxpy(row):
    points = points_of(row)
    points = points[[0, 11, 16, 20, 23, 24, 27, *range(30, len(points))]]
    u, x = variable(row), cp.Parameter(row.shape)
    model, distance = row.model(u, **row.values()), cp.sum_squares(u - x) / 2
    problem = cp.Problem(
        cp.Minimize(distance if row.is_set else distance + ALPHA * model),
        model if row.is_set else [],
    )
    for x.value, p in zip(points, evaluate(row, points)[0], strict=True):
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        np.testing.assert_allclose(p, u.value, atol=5e-5)  # the square root of CVXPY's gap


@each(lambda row: row.has_prox and row.reference)
@pytest.mark.parametrize("alpha", [0.05, ALPHA, 2.0, 3.0, 4.5, 40.0])
def test_no_point_is_lower_on_the_objective_of_the_prox(row, alpha):
    x = points_of(row)
    p = evaluate(row, x, alpha=alpha)[0]
    best = np.array([row.reference(point, alpha, **row.values()) for point in x])

    def objective(u):
        distance = np.sum((u - x).reshape(len(x), -1) ** 2, axis=1) / 2
        return distance if row.is_set else distance + alpha * reference_values(row, u)

    np.testing.assert_allclose(objective(p), objective(best), rtol=1e-12, atol=1e-12)


@each()
def test_values_agree_with_cvxpy(row):
    points = points_of(row)
    p, at_p, at_x = evaluate(row, points)
    if row.is_set:
        assert np.all(at_p == 0)
        assert np.all(reference_values(row, p) <= 1e-13)
        assert np.all(at_x[reference_values(row, points) > 1e-9] == np.inf)
    else:
        np.testing.assert_allclose(at_p, reference_values(row, p), atol=1e-12)
        np.testing.assert_allclose(at_x, reference_values(row, points), atol=1e-12)


@each(lambda row: row.has_prox and row.convex)
def test_optimality_certificate(row):
    """x − p is a subgradient of αf at p: the inequality holds at rivals both near and far."""
    rng = row.rng()
    for x in points_of(row)[[5, 17, 22, 25]]:
        sizes = np.geomspace(1e-7, 3, BATCH - 1).reshape(-1, *[1] * x.ndim)
        nudges = sizes * rng.normal(size=(BATCH - 1, *row.shape))
        outputs = evaluate(row, np.concatenate([x[None], x + nudges]))[0]
        if not row.is_set:
            outputs = np.concatenate([outputs, outputs[0] + symmetrised(row, nudges)])
        values = reference_values(row, outputs)
        gain = ((outputs - outputs[0]) * (x - outputs[0])).reshape(len(outputs), -1).sum(axis=1)
        assert not row.is_set or np.all(values <= 1e-13)
        assert np.all(gain <= (0 if row.is_set else ALPHA * (values - values[0])) + 1e-12)


@each(lambda row: row.has_prox and row.convex)
def test_firmly_nonexpansive(row):
    x = points_of(row)
    p = evaluate(row, x)[0].reshape(len(x), -1)
    dx, dp = (v[:, None] - v[None, :] for v in (x.reshape(len(x), -1), p))
    assert np.all(np.sum(dp * dp, axis=-1) <= np.sum(dp * dx, axis=-1) + 1e-12)


@each(lambda row: row.is_set)
def test_projections_are_idempotent(row):
    p = evaluate(row, points_of(row))[0]
    np.testing.assert_allclose(evaluate(row, p)[0], p, atol=3e-14)


@each(lambda row: row.has_prox and not row.is_set)
def test_alpha_zero_moves_nothing_in_the_domain(row):
    x = symmetrised(row, points_of(row))
    x = np.concatenate([x[np.isfinite(reference_values(row, x))], evaluate(row, x)[0]])
    np.testing.assert_allclose(evaluate(row, x, alpha=0.0)[0], x, atol=3e-14)


@each(lambda row: row.degree is not None)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_scale_and_precision(row, dtype):
    x = points_of(row) if row.convex or row.smooth_at_ties else row.generic(24)  # not at a jump
    expected = evaluate(row, x)[0]
    power = max([row.degree, *(power for _, power in row.parameters.values())])
    reach = 1e6 if power > 2 and dtype == np.float32 else 1e12
    for scale in (1 / reach, 1.0, reach):
        p, value, _ = evaluate(row, x, scale, dtype=dtype)
        assert p.dtype == value.dtype == dtype
        np.testing.assert_allclose(p / scale, expected, atol=200 * np.finfo(dtype).eps)
        assert np.all(value == 0) if row.is_set else np.all(np.isfinite(value))


@each(lambda row: row.degree is None)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_scale_and_precision_without_homogeneity(row, dtype):
    rounding = 200 * np.finfo(dtype).eps
    points = points_of(row)
    points = points[[3, 12, 18, 23, 25, *range(30, len(points))]]
    for scale in DECADES:
        x = (scale * points).astype(dtype).astype(float)
        sizes = np.abs(x).reshape(len(x), -1).max(axis=1)
        for alpha in [ALPHA] if row.is_set or not row.has_prox else DECADES:
            p, at_p, at_x = evaluate(row, points, scale, alpha, dtype)
            assert p.dtype == at_p.dtype == dtype
            assert np.all(at_p == 0) if row.is_set else np.all(np.isfinite(at_p)), (scale, alpha)
            for point, found, size in zip(x, p, sizes, strict=True) if row.has_prox else ():
                best = row.reference(point, alpha, **row.values(scale))
                allowed = rounding * max(size, np.abs(best).max()) + np.finfo(dtype).tiny
                assert np.abs(found - best).max() <= allowed, (point, alpha, found, best)
        if not row.is_set:
            expected = reference_values(row, x, scale)
            np.testing.assert_allclose(at_x, expected, rtol=rounding, atol=rounding * sizes.max())


@each(lambda row: row.is_set)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_set_contains_its_projection_of_far_points(row, dtype):
    rng = row.rng()
    sizes = 10 ** rng.uniform(-3, 25, size=(500, *[1] * len(row.shape)))
    x = sizes * rng.normal(size=(500, *row.shape))
    # Points straight out from the set, whose projection is tiny beside them.
    near = row.generic(500)
    x = np.concatenate([x, near + sizes * (near - evaluate(row, near)[0])])
    assert np.all(evaluate(row, x, dtype=dtype)[1] == 0)


@each()
def test_nan_spreads_and_nothing_hangs(row):
    x = row.generic(4)
    x.reshape(4, -1)[:3, 0] = np.nan, np.inf, -np.inf
    p, _, value = evaluate(row, x)
    is_constant = np.all(p == p[3])
    assert is_constant or np.isnan(p[0] if row.has_prox else value[0]).any()
    assert not row.is_spectral or np.isnan(p[:3]).all()


@each(lambda row: not row.is_set or row.parameters)
def test_invalid_traced_parameters_give_nan(row):
    x = np.resize(points_of(row), (BATCH, *row.shape))
    good = {name: np.asarray(v, float) for name, v in row.values().items()}
    trials = [(values, ALPHA) for _, values in row.mistakes()]
    trials += [(good, -1.0), (good, np.inf)] if row.has_prox and not row.is_set else []
    for values, alpha in trials:
        p, _, value = _program(row)(x, values, np.asarray(alpha))
        assert np.isnan(p if row.has_prox else value).all(), (values, alpha)


@each(lambda row: row.parameters)
def test_invalid_concrete_parameters_are_refused_by_name(row):
    x = row.generic(1)[0]
    for name, values in row.mistakes():
        with pytest.raises(ValueError, match=rf"\b{name}\b"):
            jax.eval_shape(lambda values=values: row.prox(row.entry(values), x, ALPHA))


@each(lambda row: row.has_prox and not row.is_spectral)
def test_a_prox_that_keeps_entries_apart_takes_a_step_for_each(row):
    x = row.generic(24)
    mask = (np.arange(x[0].size) % 2 == 0).reshape(row.shape)
    p, mixed = evaluate(row, x)[0], evaluate(row, np.where(mask, x, x[::-1]))[0]
    if not np.array_equal(mixed, np.where(mask, p, p[::-1])):
        return
    v = Vector(jnp.asarray(x[18]))
    prox = Penalty(row.entry(row.values()), "g", v).prox
    assert is_entrywise(prox)
    found = quick(lambda v: entrywise_prox(prox, v, Vector(np.where(mask, ALPHA, 5.0))))(v).tree
    expected = np.where(mask, p[18], evaluate(row, x, alpha=5.0)[0][18])
    np.testing.assert_allclose(found, expected, atol=1e-13)
