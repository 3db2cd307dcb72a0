"""What a layer refuses when it is built and when it is called. Nothing here is solved."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import fomjax as fom
from fomjax.cvxpy import _parameters

x, p = cp.Variable(2, name="x"), cp.Parameter(2, name="p")
a, Q = (
    cp.Parameter(name="a", nonneg=True, value=1.0),
    cp.Parameter((2, 2), PSD=True, value=np.eye(2)),
)
DISTANCE = cp.sum_squares(x - p)
PROBLEM = cp.Problem(cp.Minimize(DISTANCE + a * cp.norm1(x)))


@pytest.mark.parametrize(
    ("cost", "constraints", "message"),
    [
        (DISTANCE, [x == cp.Variable(2, integer=True, name="k")], "variable k is integer"),
        (DISTANCE, [x == cp.Variable(2, boolean=[(0,)], name="k")], "variable k is boolean"),
        (DISTANCE, [cp.FiniteSet(x, [0, 1])], "FiniteSet.*integer"),
        (a * (p @ x), [x >= 0], "not DPP, because of the objective"),
        (cp.quad_form(x, Q), [x >= 0, x / a <= 1], "not DPP, because of constraint 1"),
        (DISTANCE, [cp.norm(x) >= 1], "nor even DCP.*constraint 0"),
        (DISTANCE, [cp.PowCone3D(x[0], x[1], 1, 0.3)], "power cone PowCone3D"),
        (DISTANCE, [cp.geo_mean(x, approx=False) >= 1], "power cone PowConeND"),
        (DISTANCE + cp.maximum(cp.quad_form(x, Q), 1), [], "not DPP"),
        (DISTANCE + cp.sum(cp.power(x, cp.Parameter(value=2.0))), [], "not DPP"),
        (cp.perspective(DISTANCE, cp.Variable(nonneg=True)), [], "not DPP"),
    ],
)
def test_problems_that_no_layer_can_hold(cost, constraints, message):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with pytest.raises(ValueError, match=message):
        fom.cvxpy.layer(problem, problem.parameters(), [x])
    assert a.value == 1 and Q.value is not None


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((PROBLEM, [p], [x]), ValueError, "parameters leaves out a"),
        ((PROBLEM, [p, a, p], [x]), ValueError, r"parameters\[2\] \(p\) is listed twice"),
        ((PROBLEM, [p, a, Q], [x]), ValueError, "is not a parameter of the problem"),
        (
            (PROBLEM, [p, a], [cp.Variable(name="z")]),
            ValueError,
            r"variables\[0\] \(z\) is neither",
        ),
        ((PROBLEM, [p, a], x), TypeError, "variables must be a list"),
        ((PROBLEM, [x], [p, a]), TypeError, r"parameters\[0\] must be a cvxpy.Parameter"),
        ((DISTANCE, [p], [x]), TypeError, "problem must be a cvxpy.Problem"),
        ((cp.Problem(cp.Minimize(a)), [a], []), ValueError, "no variables"),
    ],
)
def test_mistaken_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        fom.cvxpy.layer(*arguments)


def test_mistaken_options():
    with pytest.raises(TypeError, match="layer has no option max_iters: did you mean max_iter"):
        fom.cvxpy.layer(PROBLEM, [p, a], [x], max_iters=3)
    with pytest.raises(ValueError, match="max_iter must be at least 1"):
        fom.cvxpy.layer(PROBLEM, [p, a], [x], max_iter=0)
    with pytest.raises(ValueError, match="tol must be"):
        fom.cvxpy.Solver(tol=-1.0)
    with pytest.raises(TypeError, match="Solver has no option eps: it takes"):
        cp.Problem(cp.Minimize(cp.sum_squares(x))).solve(solver=fom.cvxpy.Solver(), eps=1e-3)


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (([1, 2],), TypeError, r"each of its 2 parameters \(p, a\), got 1"),
        (([1, 2, 3], 1), ValueError, r"parameter p\) must have the shape \(2,\), got \(3,\)$"),
        ((np.ones((5, 2)), 1), ValueError, "For a batch, use jax.vmap"),
        (([1, 2j], 1), TypeError, "must be real"),
        (([1, np.nan], 1), ValueError, "free of NaN"),
        (([1, 2], -1), ValueError, r"parameter a\) must be non-negative, got -1"),
        (([1, 2], None), TypeError, "must be a number"),
    ],
)
def test_mistaken_values(values, error, message):
    with pytest.raises(error, match=message):
        fom.cvxpy.layer(PROBLEM, [p, a], [x])(*values)


@pytest.mark.parametrize(
    ("attributes", "good", "bad"),
    [
        ({"nonpos": True}, [[0, -1], [-1, 0]], [[0, 1], [-1, 0]]),
        ({"PSD": True}, [[1, 1], [1, 1]], [[1, 1.01], [1.01, 1]]),
        ({"NSD": True}, [[0, 0], [0, 0]], [[-1, 0], [0, 0.01]]),
        ({"diag": True}, [[1, 0], [0, 2]], [[1, 1], [0, 2]]),
        ({"sparsity": ([0], [1])}, [[0, 1], [0, 0]], [[0, 0], [1, 0]]),
        ({"bounds": [0, 1]}, [[0, 1], [1, 0]], [[0, 2], [1, 0]]),
    ],
)
def test_values_must_have_the_attributes(attributes, good, bad):
    parameter = cp.Parameter((2, 2), **attributes)
    is_valid = lambda value: _parameters.checked(parameter, value, 0)[1]
    assert is_valid(good)
    with pytest.raises(ValueError, match="must be"):
        is_valid(bad)
    assert jax.jit(jax.vmap(is_valid))(np.array([good, bad], float)).tolist() == [True, False]
