"""The threshold search, against exact rational arithmetic, on awkward input."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import sets
from fomjax._base import control as _control

DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def exact_section(x, a, b, lower, upper):
    """Walk the sorted breakpoints, with no rounding at all. The bounds are finite."""
    rows = [[Fraction(float(v)) for v in row] for row in zip(x, a, lower, upper, strict=True)]
    at = lambda nu: [min(max(v - nu * w, low), high) for v, w, low, high in rows]
    excess = lambda nu: (
        sum(r[1] * p for r, p in zip(rows, at(nu), strict=True)) - Fraction(float(b))
    )
    corners = sorted((v - bound) / w for v, w, *bounds in rows if w for bound in bounds)
    right = next(nu for nu in corners if excess(nu) <= 0)
    left = max(nu for nu in corners if nu < right)
    root = left + (right - left) * excess(left) / (excess(left) - excess(right))
    return np.array([float(p) for p in at(root)])


def awkward_sections(count, n, dtype):
    """Ties, zero and negative slopes, fixed entries, and x up to 1e30 times the size of the box."""
    rng = np.random.default_rng(n)
    draw = lambda *shape: rng.normal(size=(count, *shape))
    sometimes = lambda chance, *shape: rng.random((count, *shape)) < chance
    a = np.where(sometimes(0.4, 1), 1, draw(n) * 10 ** np.where(sometimes(0.3, 1), draw(n), 0))
    a[:, 1:] *= ~sometimes(0.1, n - 1)
    lower = draw(n)
    upper = lower + np.abs(draw(n)) + 0.1
    upper[:, 1:] = np.where(sometimes(0.1, n - 1), lower[:, 1:], upper[:, 1:])
    size = 10 ** np.where(sometimes(0.4, 1), 0, rng.uniform(-5, 30, (count, 1)))
    x = size * np.where(sometimes(0.3, 1), np.round(draw(n)), draw(n))
    x = np.where(sometimes(0.2, 1), size * a + draw(n), x)
    ends = np.sort([a * lower, a * upper], axis=0).sum(axis=2)
    b = ends[0] + rng.uniform(0.05, 0.95, count) * (ends[1] - ends[0])
    return [v.astype(dtype) for v in (x, a, b, lower, upper)]


@jax.jit
@jax.vmap
def project_and_check(x, *parameters):
    section = sets.hyperplane_box(*parameters)
    return (p := section.project(x)), section.contains(p)


@DTYPES
def test_awkward_sections_are_exact_to_rounding(dtype):
    problems = awkward_sections(3000, 7, dtype)
    results, contained = map(np.asarray, project_and_check(*problems))
    assert contained.all()
    for p, x, a, *rest in zip(results[:300], *problems, strict=False):
        # With a = 1 no product is rounded, so the error does not grow with x.
        scale = (
            1
            if np.all(a == 1)
            else (1 + np.abs(x).max()) * np.abs(a).max() / np.abs(a[a != 0]).min()
        )
        error = np.abs(p - exact_section(x, a, *rest)).max()
        assert error <= 100 * np.finfo(dtype).eps * float(scale)


@DTYPES
def test_sections_with_infinite_or_huge_bounds_hold_their_projections(dtype):
    x, a, b, lower, upper = awkward_sections(3000, 7, dtype)
    rng = np.random.default_rng(1)
    far = rng.choice([0, 0, 1e30, np.inf], size=(2, *x.shape)).astype(dtype)
    assert np.all(project_and_check(x / 1e6, a, b, lower - far[0], upper + far[1])[1])


def long_vectors(n):
    rng = np.random.default_rng(0)
    return np.array(
        [
            rng.normal(size=n),
            rng.uniform(size=n) / n,
            np.zeros(n),
            np.r_[0.3, 0.7, np.zeros(n - 2)],
            np.r_[1.0, 1e-9 * rng.normal(size=n - 1)],
            -np.geomspace(1e-30, 1e30, n),
            np.geomspace(1e-30, 1, n),
            1e6 + np.round(rng.normal(size=n)),
            rng.standard_cauchy(size=n),
            -np.exp(np.cumsum(np.log(np.arange(1, n + 1.0))).clip(0, 80)) / 1e20,
        ]
    )


@DTYPES
@pytest.mark.parametrize(("upper", "budget"), [(np.inf, 25), (1e-3, 120)])
def test_long_vectors_take_few_passes_and_no_sort(dtype, upper, budget, monkeypatch):
    passes = []

    def counting_loop(keep_going, body, start):
        def counted(carry):
            jax.debug.callback(lambda: passes.append(1))
            return body(carry)

        return jax.lax.while_loop(keep_going, counted, start)

    jax.clear_caches()
    monkeypatch.setattr(_control, "while_loop", counting_loop)
    project = jax.jit(sets.simplex(upper=upper).project)
    vectors = long_vectors(30_000).astype(dtype)
    assert "sort" not in project.lower(vectors[0]).as_text().replace("no_sort", "")
    for x in vectors:
        passes.clear()
        p = np.asarray(project(x), float)
        jax.effects_barrier()
        assert 0 < len(passes) <= budget
        # The optimality condition: one shift explains every free entry, and orders the rest.
        eps, shift = np.finfo(dtype).eps, x - p
        assert abs(p.sum() - 1) <= 64 * eps
        highest, lowest = shift[p < dtype(upper)].max(), shift[p > 0].min()
        assert highest - lowest <= 4 * eps * (abs(lowest) + p.max())
    jax.clear_caches()


def test_a_traced_empty_set_gives_nan():
    project = jax.jit(fom.proj_hyperplane_box)
    x, a = jnp.array([1.0, 2.0]), jnp.ones(2)
    assert np.isnan(project(x, a, -1.0, 0.0, np.inf)).all()
    assert np.isnan(project(x, a, 3.0, 0.0, 1.0)).all()
    assert np.isnan(project(x, 0 * a, 3.0, 0.0, 1.0)).all()
    np.testing.assert_array_equal(project(x, a, 2.0, 0.0, 1.0), [1, 1])
    np.testing.assert_array_equal(project(x, 0 * a, 0.0, 0.0, 1.5), [1, 1.5])


@DTYPES
def test_a_set_that_is_one_point_up_to_rounding_is_not_empty(dtype):
    p = sets.simplex(upper=0.1).project(np.arange(10, dtype=dtype))
    np.testing.assert_allclose(p, 0.1, rtol=1e-6)
