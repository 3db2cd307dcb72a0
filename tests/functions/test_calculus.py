"""`separable` and `along`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fomjax import functions, sets
from tests.operators.table import quick

CUBE = np.random.default_rng(0).normal(size=(2, 3, 5))


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
def test_along_slices_as_numpy_does(axis):
    f = functions.along(functions.euclidean_norm(), axis)
    value, gradient, p = quick(lambda x: (f(x), f.grad(x), f.prox(x, 1.2)))(CUBE)
    over_slices = lambda formula: np.apply_along_axis(formula, axis, CUBE)
    assert_allclose(value, over_slices(np.linalg.norm).sum())
    assert_allclose(gradient, over_slices(lambda v: v / np.linalg.norm(v)))
    assert_allclose(p, over_slices(lambda v: v * max(1 - 1.2 / np.linalg.norm(v), 0)))


def test_along_gives_its_parameters_to_each_slice():
    f = functions.along(functions.squared_distance([1, 2, 3], weights=2), 1)
    assert_allclose(f.grad_conj(CUBE), CUBE / 2 + np.array([1, 2, 3])[None, :, None])


def test_along_a_set_is_a_set():
    rows = functions.along(sets.simplex(), 1)
    assert_allclose(rows.project([[1.2, 0.9], [5, 0]]), [[0.65, 0.35], [1, 0]])
    assert rows.contains([[0.5, 0.5], [1, 0]]) and not rows.contains([[0.5, 0.5], [1, 1]])


def test_separable_over_a_nested_pytree():
    f = functions.separable({"a": (functions.l1(), None), "b": functions.euclidean_norm()})
    x = {"a": ([3, -1], 7), "b": (6, 8)}
    assert f(x) == 14
    same = lambda u, v: assert_allclose(np.hstack(jax.tree.leaves(u)), v)
    same(f.prox(x, 2.5), [0.5, 0, 7, 4.5, 6])
    same(f.grad(x), [1, -1, 0, 0.6, 0.8])


def test_separable_keeps_an_oracle_only_if_every_part_has_it():
    strong = functions.squared_distance(1.0)
    assert_array_equal(functions.separable((strong, 2 * strong)).grad_conj((2, 2)), (3, 2))
    with pytest.raises(TypeError, match="has no prox"):
        functions.separable((strong, lambda x: x**4)).prox((1, 1), 1)
    mixed = functions.separable((strong, sets.nonnegative()))
    assert mixed._has("set") and not mixed._has("grad_conj") and not isinstance(mixed, sets.Set)


def test_separable_sets_make_their_product():
    both = functions.separable((sets.nonnegative(), sets.point(2)))
    assert_array_equal(both.project((-1, 5)), (0, 2))
    assert both.contains((1, 2)) and not both.contains((1, 3))


def test_mistakes():
    with pytest.raises(ValueError, match="x needs one part in the place of each function"):
        functions.separable((None, None))(CUBE)
    with pytest.raises(ValueError, match="at least one function"):
        functions.separable({})
    with pytest.raises(ValueError, match=r"axis is 3 but x has shape \(2, 3, 5\)"):
        functions.along(functions.l1(), 3)(CUBE)
    with pytest.raises(ValueError, match="must agree off axis 0"):
        functions.along(functions.l1(), 0)((CUBE, CUBE[:, 1:]))
    with pytest.raises(TypeError, match="axis must be a Python int"):
        functions.along(functions.l1(), (0, 1))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_along_weighs_its_slices(axis):
    norms = np.linalg.norm(CUBE, axis=axis, keepdims=True)
    w = np.arange(norms.size).reshape(norms.shape) / 4

    def oracles(weights):
        f = functions.along(functions.euclidean_norm(), axis, weights)
        return f(CUBE), f.grad(CUBE), f.prox(CUBE, 1.2)

    value, gradient, p = quick(oracles)(w.squeeze(axis))
    assert_allclose(value, np.sum(w * norms))
    assert_allclose([gradient, p], [w * CUBE / norms, CUBE * np.maximum(1 - 1.2 * w / norms, 0)])


def test_bad_weights_of_slices():
    with pytest.raises(ValueError, match=r"weights has shape \(3,\) .* layout \(2, 5\)"):
        functions.along(functions.l1(), 1, [1, 2, 3])(CUBE)
    with pytest.raises(ValueError, match="weights must be non-negative"):
        functions.along(functions.l1(), 1, -1)
    assert np.isnan(
        quick(lambda w: functions.along(sets.box(0, 1), 1, w).project(CUBE))(-1.0)
    ).all()
