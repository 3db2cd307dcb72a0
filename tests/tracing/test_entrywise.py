"""Telling which proxes act entry by entry, and running them with a step for each entry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions, sets
from fomjax._base.tree import Vector
from fomjax._oracles.proximable import Proximable
from fomjax._tracing.entrywise import entrywise_prox, is_entrywise

POINT = {"a": np.array([[3.0, -0.5], [0.2, -4.0]]), "b": np.array([1.5, -2.0])}
STEPS = {"a": np.array([[1.0, 0.25], [0.25, 1.0]]), "b": np.array([0.25, 1.0])}
OWN = fom.Function(jnp.sum, prox=lambda x, alpha: fom.prox_l1(x - 1, 2 * alpha) + 1)
ENTRYWISE = {
    "zero": lambda: None,
    "l1": lambda: 2 * functions.l1().shift(0.5),
    "tilted box": lambda: sets.box(-1, 2).tilt(POINT),
    "hinge": lambda: functions.positive_part(),
    "elastic net": lambda: functions.elastic_net(1, 2),
    "parts": lambda: functions.separable({"a": functions.squared_distance(1.0), "b": OWN}),
}
COUPLED = {
    "norm": lambda: functions.euclidean_norm(),
    "simplex": lambda: sets.simplex(),
    "one part": lambda: functions.separable({"a": functions.nuclear(), "b": None}),
    "transpose": lambda: sets.from_projection(lambda x: x | {"a": (x["a"] + x["a"].T) / 2}),
}


def prox_of(g, point=POINT):
    return Proximable(g, "g", Vector(jax.tree.map(jnp.asarray, point))).prox


@pytest.mark.parametrize("name", ENTRYWISE)
def test_each_entry_takes_its_own_step(name):
    prox, v = prox_of(ENTRYWISE[name]()), Vector(POINT)
    assert is_entrywise(prox)
    both = jax.jit(lambda v: (entrywise_prox(prox, v, Vector(STEPS)), prox(v, 1.0), prox(v, 0.25)))
    found, long, short = (result.tree for result in both(v))
    for key, steps in STEPS.items():
        np.testing.assert_allclose(found[key], np.where(steps == 1, long[key], short[key]))


@pytest.mark.parametrize("name", COUPLED)
def test_a_prox_that_couples_entries_is_left_alone(name):
    assert not is_entrywise(prox_of(COUPLED[name]()))


def test_a_prox_that_couples_leaves_is_left_alone():
    equal = sets.from_projection(lambda x: ((x[0] + x[1]) / 2,) * 2)
    assert not is_entrywise(prox_of(equal, (np.ones(2), np.ones(2))))
