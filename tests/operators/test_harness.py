"""What every operator and its catalogue entry must satisfy."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest

import fomjax as fom
from fomjax import _operators
from tests.operators.table import ROWS, each, quick

ALPHA = 0.9
BATCH = 32
_BY_LABEL = {row.label: row for row in ROWS}


@functools.cache
def _program(label):
    row = _BY_LABEL[label]

    def run(x, values, alpha):
        f = row.entry(values)
        p = f.prox(x, alpha)
        return p, f(p), f(x)

    return quick(jax.vmap(run, (0, None, None)))


def evaluate(row, points, scale=1.0, alpha=ALPHA, dtype=np.float64):
    """The prox, the value there and the value at the point, with all parameters traced."""
    values = {name: np.asarray(v, dtype) for name, v in row.values(scale).items()}
    alpha = np.asarray(alpha * scale ** (2 - row.degree), dtype)
    padded = np.resize(points * scale, (-(-len(points) // BATCH), BATCH, *row.shape)).astype(dtype)
    results = [_program(row.label)(batch, values, alpha) for batch in padded]
    return [np.concatenate(parts)[: len(points)] for parts in zip(*results, strict=True)]


def points_of(row):
    return np.concatenate([row.generic(24), row.tied(), np.zeros((1, *row.shape))])


def variable(row):
    return cp.Variable(row.shape, symmetric=row.kind == "symmetric")


def symmetrised(row, points):
    return (points + points.swapaxes(-1, -2)) / 2 if row.kind == "symmetric" else points


def reference_values(row, points):
    """CVXPY's own evaluation of the function, or of the largest violation of a constraint."""
    u = variable(row)
    model, values = row.model(u, **row.values()), []
    for u.value in symmetrised(row, points):
        with np.errstate(all="ignore"):
            value = max(np.max(c.violation()) for c in model) if row.is_set else model.value
        values.append(np.inf if np.isnan(value) else float(value))
    return np.array(values)


def test_the_table_holds_all_35_operators():
    assert {row.operator for row in ROWS} == set(_operators.__all__)
    assert len(_operators.__all__) == 35
    assert set(_operators.__all__) <= set(fom.__all__)


@each()
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_agrees_with_cvxpy(row):
    points = points_of(row)[[0, 11, 16, 20, 23, 24, 27, 30]]
    u, x = variable(row), cp.Parameter(row.shape)
    model, distance = row.model(u, **row.values()), cp.sum_squares(u - x) / 2
    problem = cp.Problem(
        cp.Minimize(distance if row.is_set else distance + ALPHA * model),
        model if row.is_set else [],
    )
    for x.value, p in zip(points, evaluate(row, points)[0], strict=True):
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        np.testing.assert_allclose(p, u.value, atol=5e-5)  # the square root of CVXPY's gap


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


@each()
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


@each()
def test_firmly_nonexpansive(row):
    x = points_of(row)
    p = evaluate(row, x)[0].reshape(len(x), -1)
    dx, dp = (v[:, None] - v[None, :] for v in (x.reshape(len(x), -1), p))
    assert np.all(np.sum(dp * dp, axis=-1) <= np.sum(dp * dx, axis=-1) + 1e-12)


@each(lambda row: row.is_set)
def test_projections_are_idempotent(row):
    p = evaluate(row, points_of(row))[0]
    np.testing.assert_allclose(evaluate(row, p)[0], p, atol=3e-14)


@each(lambda row: not row.is_set)
def test_alpha_zero_moves_nothing(row):
    x = symmetrised(row, points_of(row))
    if row.degree == 0:  # a barrier, whose prox then projects onto the closure of its domain
        x = evaluate(row, x)[0]
    np.testing.assert_allclose(evaluate(row, x, alpha=0.0)[0], x, atol=3e-14)


@each()
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_scale_and_precision(row, dtype):
    x = points_of(row)
    expected = evaluate(row, x)[0]
    reach = 1e6 if row.operator == "proj_product" and dtype == np.float32 else 1e12  # r ~ scale⁵
    for scale in (1 / reach, 1.0, reach):
        p, value, _ = evaluate(row, x, scale, dtype=dtype)
        assert p.dtype == value.dtype == dtype
        np.testing.assert_allclose(p / scale, expected, atol=200 * np.finfo(dtype).eps)
        assert np.all(value == 0) if row.is_set else np.all(np.isfinite(value))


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
    x = row.generic(3)
    x.reshape(3, -1)[:, 0] = np.nan, np.inf, -np.inf
    p = evaluate(row, x)[0]
    assert np.isnan(p[0]).any()
    assert len(row.shape) == 1 or np.isnan(p).all()


@each(lambda row: not row.is_set or row.parameters)
def test_invalid_traced_parameters_give_nan(row):
    x = np.resize(points_of(row), (BATCH, *row.shape))
    good = {name: np.asarray(v, float) for name, v in row.values().items()}
    invalid = {"radius": [-9.0], "mu": [-1.0], "k": [0, 1.5, 6], "lower": [9.0], "weights": [-1.0]}
    trials = [(good, -1.0), (good, np.inf)] if not row.is_set else []
    for name, value in good.items():
        for bad in [np.nan, *invalid.get(name, [])]:
            trials.append((good | {name: np.full_like(value, bad)}, ALPHA))
    if "A" in good:
        trials.append((good | {"A": -np.ones_like(good["A"])}, ALPHA))
    for values, alpha in trials:
        assert np.isnan(_program(row.label)(x, values, np.asarray(alpha))[0]).all(), (values, alpha)
