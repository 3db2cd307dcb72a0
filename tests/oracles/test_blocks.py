"""A step for each block of a proximable term."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import datasets

import fomjax as fom
from fomjax import functions, sets
from fomjax._base.tree import Vector
from fomjax._oracles.blocks import Scalable
from fomjax.functions import along, squared_distance
from tests.operators.table import quick
from tests.terms.direct import minimum

X = np.random.default_rng(0).normal(size=(3, 4)) * 2
ROWS, ENTRIES = np.repeat(np.arange(3), 4).reshape(3, 4), np.arange(12).reshape(3, 4)
LABELS, W = np.array([[0, 0, 1, 2], [1, 1, 0, 2], [3, 1, 1, 1]]), np.array([0.5, 0.0, 2.0])
L1, GROUPS = functions.l1(), functions.group_l1(LABELS)
SLICES = along(functions.euclidean_norm(), 1, W)
OWN = fom.Function(jnp.sum, prox=lambda x, t: x / (1 + t))

CASES = {
    "groups": (2 * GROUPS.shift(0.3).tilt(X / 9), LABELS),
    "weighted slices": (SLICES, ROWS),
    "sparse groups": (0.3 * L1 + GROUPS + squared_distance(X[0]), LABELS),
    "fused rows": (along(functions.total_variation_1d(), 1) + L1, ROWS),
    "envelope": (GROUPS.smooth(0.5), LABELS),
    "conjugate": (GROUPS.shift(X[0]).conjugate(), LABELS),
    "conjugate of a sum": ((GROUPS + squared_distance(1)).conjugate(), LABELS),
    "polar": ((L1 + SLICES).conjugate(), ROWS),
    "support of rows": (along(sets.simplex(upper=0.5), 1, W).conjugate(), ROWS),
    "own function": (along(OWN, 1, W), ENTRIES),
}
ENTRYWISE = {
    "clipped": functions.entropy() + sets.box(-1, X**2),
    "uneven squares": functions.softplus() + squared_distance(1, X**2),
    "envelope": functions.hinge().smooth(0.5),
    "conjugate": (2 * functions.softplus()).conjugate(),
    "support": sets.box(-1, np.inf).conjugate(),
    "dual ball": L1.conjugate(),
}
CASES |= {f"entrywise {name}": (g, ENTRIES) for name, g in ENTRYWISE.items()}


@pytest.mark.parametrize("name", CASES)
def test_each_block_takes_its_own_step(name):
    g, labels = CASES[name]
    term, steps = Scalable(g, "g", Vector(jnp.asarray(X))), np.array([0.2, 3.0, 0.9])[labels % 3]
    assert term.has_blocks and (term.is_entrywise or name.split()[0] != "entrywise")
    oracles = lambda x, t: (
        term.pool(Vector(x**2)).tree,
        term.block_prox(Vector(x), Vector(t)).tree,
    )
    pooled, p = quick(oracles)(X, steps)
    prox = quick(g.prox)
    for label in np.unique(labels):
        block = labels == label
        assert_allclose(pooled[block], np.mean(X[block] ** 2))
        assert_allclose(p[block], prox(X, steps[block][0])[block], atol=1e-12)


def test_what_mixes_all_entries_is_one_block():
    flipped = GROUPS.compose(fom.LinearMap(jnp.flip, tight=1))
    for g in (L1 + functions.euclidean_norm(), functions.distance(sets.box(0, 1)), flipped):
        assert not Scalable(g, "g", Vector(jnp.asarray(X))).has_blocks


def test_a_sparse_group_lasso_on_raw_columns():
    """The wines' columns range from 0.1 to 1,000, and the last group is a free intercept."""
    data, label = datasets.load_wine(return_X_y=True)
    A, groups = (
        np.column_stack([data, np.ones(len(data))]),
        [0, 1, 1, 0, 2, 1, 1, 3, 1, 0, 3, 1, 4, 5],
    )
    weights, w = np.array([3.0, 5.0, 1.0, 2.0, 1.0, 0.0]), cp.Variable(14)
    penalty = sum(c * cp.norm2(w[np.equal(groups, k)]) for k, c in enumerate(weights))
    best = minimum(cp.sum_squares(A @ w - label) / 2 + penalty + cp.norm1(w[:-1]))
    g = functions.group_l1(groups, weights) + functions.l1(np.arange(14) < 13)
    solution = fom.fista(functions.least_squares(A, label), g, np.zeros(14))
    assert solution.status == fom.Status.CONVERGED and solution.iterations < 3_000
    assert_allclose(solution.value, best, rtol=1e-6)
