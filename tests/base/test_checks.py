"""Conversion of inputs, and checks that raise on concrete values and flag traced ones."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fomjax._base import checks, shapes


@pytest.mark.parametrize(
    "value",
    [
        [[1, 0]],
        [[True, False]],
        [[np.float64(1), np.int8(0)]],
        np.array([[1, 0]], np.uint8),
        np.array([[1, 0]], np.float16),
        jnp.array([[1, 0]], jnp.bfloat16),
        pd.DataFrame({"a": [True], "b": [0.0]}),
        pd.DataFrame({"a": [1], "b": [0]}, dtype="Int64"),
    ],
)
def test_any_array_becomes_one_floating_array(value):
    array = checks.as_tree(value, "x")
    assert array.dtype in (np.float32, np.float64)
    assert_array_equal(array, [[1, 0]])


def test_containers_of_arrays_stay_pytrees():
    Pair = collections.namedtuple("Pair", "first second")
    tree = checks.as_tree({"a": Pair([1, 2], 3), "b": [np.ones(2), np.ones(3)]}, "x")
    assert shapes.of(tree) == {"a": Pair((2,), ()), "b": [(2,), (3,)]}


def test_large_integers_do_not_wrap_in_float32():
    with jax.enable_x64(False):
        assert_array_equal(checks.as_array([2**40], "x"), [2.0**40])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: checks.as_tree("a", "x"), TypeError, "x must be a number or an array"),
        (lambda: checks.as_tree(None, "x"), TypeError, "x must be an array or a pytree"),
        (lambda: checks.as_tree([[1], [1, 2]], "x"), ValueError, "x must be a rectangular"),
        (lambda: checks.as_scalar(1j, "c"), TypeError, "c must be real"),
        (lambda: checks.as_count(2.5, "n"), TypeError, "n must be a whole number"),
        (lambda: checks.as_count(0, "n", 1), ValueError, "n must be at least 1"),
        (lambda: jax.jit(lambda n: checks.as_count(n, "n"))(2), TypeError, "mark it static"),
        (lambda: shapes.fit(jnp.ones(2), jnp.ones((2, 1)), "b"), ValueError, r"\(2,\).*\(2, 1\)"),
    ],
)
def test_errors_name_the_argument(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_concrete_check_adds_nothing_to_a_program_and_a_traced_one_gives_nan():
    def checked(x, c):
        return checks.nan_unless(checks.require(lambda c: c > 0, "no", checks.as_array(c, "c")), x)

    assert not jax.make_jaxpr(lambda x: checked(x, 2))(1.0).eqns
    assert jax.jit(checked)(1.0, 2.0) == 1
    assert np.isnan(jax.jit(jax.value_and_grad(checked))(1.0, -2.0)).all()
