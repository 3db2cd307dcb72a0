"""The forms that the labels of `group_l1` take, and its step for each group."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fomjax import functions
from fomjax.functions._groups import groups_of

X = np.array([6.0, 8.0, 2.0])


def test_labels_broadcast_and_span_the_leaves_of_a_pytree():
    f = functions.group_l1({"w": [0, 10**12], "b": 0})
    x = {"w": np.array([[1.0, 6.0], [2.0, 8.0]]), "b": 2.0}
    value, p = jax.jit(lambda f, x: (f(x), f.prox(x, 5.0)))(f, x)
    assert_allclose(value, 3 + 10)
    assert_allclose(p["w"], [[0, 3], [0, 4]])
    assert p["b"] == 0


def test_each_group_takes_its_own_step():
    f = functions.group_l1([0, 0, 2], [1.0, 9.0, 2.0, 9.0])
    p, means = jax.jit(lambda x: (f._prox(x, np.array([5, 5, 0.5])), groups_of(f).pool(x)))(X)
    assert_allclose(p, [3, 4, 1])
    assert_allclose(means, [7, 7, 2])


def test_equal_labels_share_a_compilation():
    first, same, other = (functions.group_l1(g) for g in ([0, 1], np.array([0.0, 1.0]), [1, 0]))
    assert jax.tree.structure(first) == jax.tree.structure(same) != jax.tree.structure(other)


def test_float32_holds_for_large_groups_of_any_scale():
    labels = np.arange(10**6) % 2
    x = np.where(labels, 1.1e-25, 1.1e25).astype(np.float32)
    value = jax.jit(lambda x, w: functions.group_l1(labels, w)(x))
    for weights, entry in zip(np.eye(2, dtype=np.float32), x[:2], strict=True):
        assert_allclose(value(x, weights), entry * 500_000**0.5, rtol=1e-5)
    x = np.random.default_rng(0).normal(size=10**6).astype(np.float32)
    assert_allclose(value(x, weights), np.linalg.norm(x[1::2].astype(float)), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: functions.group_l1([[0, 1], [2]]), ValueError, "groups must hold a label"),
        (lambda: functions.group_l1([0, -1]), ValueError, "groups must hold a label.*got -1"),
        (lambda: functions.group_l1([0.5]), ValueError, "groups must hold a label.*got 0.5"),
        (lambda: functions.group_l1(["a"]), TypeError, "groups must hold a label"),
        (lambda: functions.group_l1([]), ValueError, "groups must hold a label"),
        (lambda: jax.jit(functions.group_l1)(np.arange(3)), TypeError, "groups must be concrete"),
        (lambda: functions.group_l1([0, 2], [1, 1]), ValueError, "weights has shape.*up to 2"),
        (lambda: functions.group_l1([0, 1])(X), ValueError, r"groups has shape \(2,\) but x"),
    ],
)
def test_a_mistake_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
