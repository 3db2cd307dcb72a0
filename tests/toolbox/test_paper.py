"""The paper's sessions, ported line by line with MATLAB's columns, against what it prints."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm

from examples import paper_data
from fomjax import toolbox
from fomjax.toolbox import proj_simplex, prox_l1

l1 = lambda x: jnp.sum(jnp.abs(x))
zero = lambda x: 0
identity = lambda x, *_: x


def digits(value):
    return pytest.approx(value, abs=5.1e-7)


def rows(printed):
    """The table's rows, by iteration."""
    lines = [line.split() for line in printed.splitlines()]
    return {int(line[0]): line[1:] for line in lines if line[0].isdigit()}


def test_choosing_the_model(capsys):
    A, b, *_ = paper_data.l1_regression()
    b, start = b[:, None], np.zeros((4, 1))
    f, sgrad = lambda x: l1(A @ x - b), lambda x: A.T @ jnp.sign(A @ x - b)
    out, fmin, parout = toolbox.prox_subgradient(f, sgrad, l1, prox_l1, 2, start)
    printed = capsys.readouterr().out
    assert (out.shape, fmin, parout["iterNum"]) == ((4, 1), digits(1.820261), 1000)
    assert f(out) + 2 * l1(out) == pytest.approx(fmin)
    ends = parout["funValVec"][[0, 1, 2, -3, -2, -1]]
    np.testing.assert_allclose(ends, [2.5915, 6.2732, 2.5915, 1.8650, 1.8485, 1.8474], atol=5e-5)
    assert list(rows(printed))[:4] == [6, 8, 10, 42]
    assert rows(printed)[974] == ["1.820261"]
    assert printed.split()[-4:] == ["Optimal", "value", "=", "1.820261"]
    assert printed.count("default") == 5

    whole, sgrad_whole = lambda x: f(x) + 2 * l1(x), lambda x: sgrad(x) + 2 * jnp.sign(x)
    _, fmin, _ = toolbox.prox_subgradient(whole, sgrad_whole, zero, identity, 1, start)
    assert fmin == digits(1.842849)


def test_choosing_the_solver(capsys):
    A, b, *_ = paper_data.l1_regression()
    b = b[:, None]
    _, fmin, parout = toolbox.adlpmm(
        *(lambda x: 2 * l1(x), lambda x, a: prox_l1(x, 2 * a)),
        *(lambda x: l1(x - b), lambda x, a: prox_l1(x - b, a) + b),
        *(lambda x: A @ x, lambda x: A.T @ x, 1, np.zeros((4, 1)), None),
        {"real_valued_flag": True},
    )
    printed = capsys.readouterr().out
    assert fmin == digits(1.814974)
    assert [rows(printed)[k] for k in (2, 11, 35)] == [["1.873908"], ["1.870255"], ["1.818719"]]
    assert f"L = {np.linalg.norm(A, 2) ** 2:.6f}" in printed
    assert set(parout) == {"iterNum", "funValVec", "dualVec"}


def test_game(capsys):
    A, start = paper_data.matrix_game().A, np.full((50, 1), 1 / 50)
    f, sgrad = lambda x: jnp.max(A @ x), lambda x: jnp.asarray(A)[jnp.argmax(A @ x)][:, None]
    project, par = lambda x, a: proj_simplex(x), {"max_iter": 1e4}
    assert toolbox.prox_subgradient(f, sgrad, zero, project, 1, start, par)[1] == digits(0.158440)
    slower = par | {"alpha": 0.2}
    assert toolbox.prox_subgradient(f, sgrad, zero, project, 1, start, slower)[1] == digits(
        0.074581
    )
    capsys.readouterr()
    assert toolbox.comd(f, sgrad, None, None, "simplex", start, par)[1] == digits(0.050557)
    table = rows(capsys.readouterr().out)
    assert list(table)[:3] + list(table)[-3:] == [1, 2, 4, 6901, 7727, 9977]


def test_lasso(capsys):
    A, b, *_ = paper_data.lasso()
    b, par = b[:, None], {"max_iter": 100}
    f, grad = lambda x: 0.5 * norm(A @ x - b) ** 2, lambda x: A.T @ (A @ x - b)
    problem = f, grad, l1, prox_l1, 2, np.zeros((100, 1))

    _, fmin, parout = toolbox.prox_gradient(*problem, par)
    assert fmin == digits(14.989744)
    assert parout["funValVec"][[0, 1, 2, 99]] == digits([44.6471, 23.720870, 20.469023, 14.989808])
    assert rows(capsys.readouterr().out)[98] == ["14.989947", "256.000000"]

    _, fmin, parout = toolbox.fista(*problem, par)
    assert fmin == digits(14.988550)
    assert parout["funValVec"][:3] == digits([23.720870, 20.469023, 18.708294])
    assert np.all(parout["LValVec"] == 256)
    assert np.diff(parout["funValVec"]).max() > 0

    capsys.readouterr()
    _, fmin, parout = toolbox.fista(*problem, par | {"monotone_flag": True, "print_flag": False})
    assert np.diff(parout["funValVec"]).max() <= 0
    assert fmin == pytest.approx(14.988546, abs=1e-4)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("start", "value", "iterations", "L", "x"),
    [([0, -1, 0], -6, 14, 8, [-0.4082, -0.4083, 0.8165]), ([1, 1, 1], 0, 10, 16, [0.5506e-6] * 3)],
)
def test_non_convex(start, value, iterations, L, x):
    A, project = paper_data.indefinite_quadratic().A, lambda x, a: toolbox.proj_Euclidean_ball(x)
    out, fmin, parout = toolbox.prox_gradient(
        lambda x: x.T @ A @ x, lambda x: 2 * A @ x, zero, project, 1, np.c_[start]
    )
    assert (fmin, parout["iterNum"]) == (digits(value), iterations)
    assert np.all(parout["LValVec"] == L)
    np.testing.assert_allclose(out[:, 0], x, rtol=2e-4)


@pytest.mark.parametrize(("real_valued", "printed"), [(False, 28.895505), (True, 28.892469)])
def test_denoising(real_valued, printed):
    _, y, lam, optimum = paper_data.denoising()
    y, D = y[:, None], lambda x: jnp.diff(x, axis=0)
    Dt = lambda w: -jnp.diff(w, axis=0, prepend=0, append=0)
    out, fmin, parout = toolbox.fdpg(
        *(lambda x: 0.5 * norm(x - y) ** 2, lambda x: x + y, l1, prox_l1, D, Dt),
        *(lam, np.zeros((999, 1)), {"real_valued_flag": real_valued}),
    )
    assert optimum <= fmin <= printed
    assert parout["funValVec"][0] == digits(107.310785)
    # The dual is that of the point returned, and a finite g is never violated.
    np.testing.assert_allclose(out, y + Dt(parout["dualVec"]), atol=1e-12)
    assert real_valued or np.all(parout["feasVal"] == 0)


def test_matrix_variables():
    A, B, C, D, _ = paper_data.matrix_problem()
    out, fmin, _ = toolbox.fdpg(
        *(lambda X: 0.5 * norm(C * (X - D)) ** 2, lambda X: X / C**2 + D),
        *(norm, toolbox.prox_Euclidean_norm, lambda X: A @ X @ B, lambda X: A.T @ X @ B.T),
        *(1, np.zeros((20, 50)), {"real_valued_flag": True}),
    )
    assert (out.shape, fmin) == ((30, 40), digits(485.921545))


def test_intersection_of_balls(capsys):
    centers, radii, x_true, _ = paper_data.balls()
    c = centers.T
    out, fmin, _ = toolbox.nested_fista(
        *(lambda y: jnp.sum(jnp.maximum(y, 0)), lambda y, a: prox_l1(y - a / 2, a / 2)),
        *(lambda x: (jnp.sum((x - c) ** 2, 0) - radii**2)[:, None], lambda x: 2 * (x - c)),
        *(zero, identity, identity, identity, 1, np.zeros((200, 1))),
    )
    assert 0 <= fmin < 5e-7
    assert np.linalg.norm(out[:, 0] - x_true) <= 1e-3
    printed = capsys.readouterr().out
    assert "Stopping because of 100 iterations with no improvement" in printed
    _, L, _, inner_iterations = rows(printed)[1]
    assert float(L) == 16384
    assert 1 <= int(inner_iterations) <= 50
