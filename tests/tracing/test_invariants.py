"""A matrix that is traced is still factored once for a whole solve."""

import jax
import numpy as np
import pytest
from jax.extend import core

import fomjax as fom
from fomjax import functions, sets

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(6, 3)), RNG.normal(size=6)


def factorisations(jaxpr, in_loop=False):
    """For each SVD, whether it is inside a loop."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "svd":
            yield in_loop
        for inner in core.jaxprs_in_params(equation.params):
            yield from factorisations(inner, in_loop or name in ("while", "scan"))


def solve(f):
    return fom.adlpmm(f, sets.point(0.0), np.ones((1, 3)), np.zeros(3), tol=1e-11).x


@pytest.mark.usefixtures("whole_jaxprs")
@pytest.mark.parametrize("passed", ["the matrix", "the function"])
def test_a_traced_matrix_is_factored_outside_the_loop(passed):
    if passed == "the matrix":
        traced = jax.make_jaxpr(lambda A: solve(functions.least_squares(A, B)))(A)
    else:
        traced = jax.make_jaxpr(solve)(functions.least_squares(A, B))
    assert list(factorisations(traced.jaxpr)) == [False]


def test_derivatives_pass_a_hoisted_factorisation():
    def exact(A):
        system = jax.numpy.block([[A.T @ A, np.ones((3, 1))], [np.ones((1, 3)), np.zeros((1, 1))]])
        return jax.numpy.linalg.solve(system, jax.numpy.append(B @ A, 0))[0]

    found = jax.grad(lambda A: solve(functions.least_squares(A, B))[0])(A)
    np.testing.assert_allclose(found, jax.jit(jax.grad(exact))(A), atol=1e-8)
