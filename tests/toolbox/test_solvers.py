"""The toolbox's options, its errors, and the faults of the original that it does not have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import toolbox
from fomjax.toolbox import prox_l1

QUIET = {"print_flag": False}
l1 = lambda x: jnp.sum(jnp.abs(x))
zero = lambda x: 0
identity = lambda x, *_: x
B = np.array([[3.0], [-2.0]])
square = lambda x: 0.5 * jnp.sum((x - B) ** 2)
START = np.zeros((2, 1))


def solve(name, f, g, par):
    """min ½‖x − B‖² + ‖x‖₁, which is 4 at (2, −1), with the value oracles f and g."""
    grad, prox = lambda x: x - B, lambda x, a: (x + a * B) / (1 + a)
    if name == "adlpmm":
        return toolbox.adlpmm(f, prox, g, prox_l1, identity, None, 1, START, 1, par)
    if name == "fdpg":
        return toolbox.fdpg(f, lambda y: y + B, g, prox_l1, identity, None, 1, START, par)
    if name == "sfista":
        terms = f, grad, g, prox_l1, zero, identity, identity, None
        return toolbox.sfista(*terms, 0.01, 1, 1, START, par)
    if name == "comd":
        terms = f and (lambda x: f(x) + g(x)), lambda x: grad(x) + jnp.sign(x), None, None
        return toolbox.comd(*terms, "ball", START, par | {"ballR": 3})
    return getattr(toolbox, name)(f, grad, g, prox_l1, 1, START, par)


@pytest.mark.parametrize(
    "name", ["prox_subgradient", "comd", "prox_gradient", "fista", "sfista", "adlpmm", "fdpg"]
)
def test_empty_value_oracles_mean_economy_mode(name, capsys):
    out, fmin, parout = solve(
        name, None, None, {"Lstart": 101, "eps": 0} if name == "sfista" else {}
    )
    np.testing.assert_allclose(out, [[2], [-1]], atol=0.2 if name == "comd" else 1e-3)
    assert fmin is None
    assert parout["funValVec"].size == 0
    assert "LValVec" not in parout
    assert capsys.readouterr().out == ""
    if "dualVec" in parout:
        sign = 1 if name == "adlpmm" else -1
        np.testing.assert_allclose(sign * parout["dualVec"], [[1], [-1]], atol=1e-6)


def test_economy_mode_takes_a_fixed_step_and_warns_if_it_diverges():
    solve = lambda L: toolbox.prox_gradient(
        square, None, zero, identity, 1, START, {"eco_flag": 1, "Lstart": L, "max_iter": 400}
    )
    out, fmin, parout = solve(400)
    np.testing.assert_allclose(out, B * (1 - (1 - 1 / 400) ** 400))
    assert (fmin, parout["iterNum"]) == (pytest.approx(square(out)), 400)
    with pytest.warns(fom.ConvergenceWarning, match="Lstart must be at least"):
        solve(0.01)


def test_the_stop_is_absolute():
    out, _, parout = solve("prox_gradient", square, l1, QUIET | {"Lstart": 1e7})
    assert parout["iterNum"] == 1
    assert parout["LValVec"] == pytest.approx([1e7])  # filled although nothing is printed
    assert np.abs(out).max() < 1e-5


def test_the_search_has_no_absolute_slack_and_rejects_nan():
    def solve(scale, offset, **par):
        f = lambda x: offset + scale * (x - 2 * jnp.log(x))
        return toolbox.prox_gradient(f, None, zero, identity, 1, 5.0, QUIET | par)

    for scale, offset in ((1.0, 0.0), (1e-14, 0.0), (1.0, 1e14)):
        out, _, parout = solve(scale, offset, Lstart=scale / 20, eps=1e-9)
        assert out == pytest.approx(2, abs=1e-6)
        assert parout["LValVec"].max() <= 2 * scale
    L = solve(1.0, 0.0, Lstart=243, eta=3, regret_flag=True)[2]["LValVec"]
    assert L[:3] == pytest.approx([243, 81, 27])


def test_sfista_reports_the_true_value_and_its_cycles(capsys):
    par = {"continuation": True, "monotone_flag": True, "cont_cycles": 3, "max_iter": 200}
    _, fmin, parout = solve("sfista", square, l1, par)
    assert fmin == parout["OrigFun"] == pytest.approx(4)
    assert parout["funValVec"][-1] == pytest.approx(3.99)
    assert parout["CycleIter"].tolist() == [200] * 3
    assert "Cycle 1: mu = 0.25" in capsys.readouterr().out


def test_adlpmm_waits_for_its_dual():
    out, fmin, parout = toolbox.adlpmm(
        *(lambda x: 2 * l1(x), lambda x, a: prox_l1(x, 2 * a)),
        *(lambda z: (z - 2.5) ** 2 / 2, lambda z, a: (z + 2.5 * a) / (1 + a)),
        *(identity, identity, 1, 0, 1, QUIET | {"rho": 0.1}),
    )
    assert (out, fmin, parout["dualVec"]) == pytest.approx((0.5, 3, -2))
    assert parout["funValVec"].min() >= 3 - 1e-12
    assert parout["feasVal"][0] == pytest.approx(25 / 11)  # |x − z| with x = 0
    assert parout["iterNum"] < 1000


def test_nested_fista_notices_a_wrong_gradient():
    terms = jnp.sum, lambda y, a: y - a, square, lambda x: B - x, zero, identity, None, None
    with pytest.warns(fom.ConvergenceWarning, match="its gradient is right"):
        toolbox.nested_fista(*terms, 1, START + 1, QUIET)


def test_nested_fista_trusts_no_start_and_stops_when_it_stagnates(capsys):
    def solve(g, prox, lam):
        terms = jnp.sum, lambda y, a: y - a, square, None, g, prox, identity, None
        return toolbox.nested_fista(*terms, lam, B, QUIET | {"stuck_iter": 20})

    out, fmin, parout = solve(l1, prox_l1, 10)
    assert (np.abs(out).max(), fmin) == pytest.approx((0, 6.5), abs=1e-7)
    assert parout["iterNum"] < 200
    assert parout["LValVec"].shape == (parout["iterNum"],)
    assert parout["LValVec"][0] >= 1 and np.all(np.diff(parout["LValVec"]) >= 0)
    out, fmin, _ = solve(zero, lambda x, a: toolbox.proj_box(x, 0, 1), 1)
    np.testing.assert_allclose(out, [[1], [0]], atol=1e-7)
    assert fmin == pytest.approx(4)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("isequal", [True, False])
def test_comd_scales_the_bound_of_the_spectahedron(isequal):
    f, par = lambda X: X[2, 2] - X[0, 0] - X[1, 1] / 2, {"specR": 2, "upb": 1, "isequal": isequal}
    out, *_ = toolbox.comd(f, None, None, None, "spectahedron", np.zeros((3, 3)), QUIET | par)
    np.testing.assert_allclose(out, np.diag([1, 1, 0]), atol=1e-6)


@pytest.mark.parametrize(
    ("start", "par", "expected"),
    [
        ([9, 0, 0], {"simplexR": 3, "upb": 2}, [0, 1, 2]),
        ([1, 1, 1], {"simplexR": 9, "upb": 2, "isequal": False}, [2, 2, 2]),
        ([0, 0, 0], {"simplexR": 3, "lowb": 1, "feas_eps": 0}, [1, 1, 1]),
        ([0], {"isequal": False, "simplexR": 2}, [2]),
    ],
)
def test_comd_on_awkward_simplices(start, par, expected):
    f = lambda x: -jnp.sum(jnp.cumsum(x[::-1]))
    out, *_ = toolbox.comd(f, None, None, None, "simplex", start, QUIET | par)
    np.testing.assert_allclose(out, expected, atol=1e-3)


@pytest.mark.parametrize("domain", ["ball", "simplex"])
def test_comd_from_the_minimiser(domain, capsys):
    f, par = lambda x: jnp.sum((x - 0.5) ** 2), QUIET | {"stuck_iter": 5}
    out, fmin, parout = toolbox.comd(f, None, None, None, domain, [0.5, 0.5], par)
    assert (*out, fmin, parout["iterNum"]) == pytest.approx((0.5, 0.5, 0, 7))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("bound", [9.0, -9.0], ids=["feasible", "never feasible"])
def test_the_length_of_comds_history(bound):
    """Steps of √(½/k) gain until the fourth reaches 0, and four more exceed stuck_iter."""
    g, par = lambda x: x - bound, QUIET | {"stuck_iter": 3}
    parout = toolbox.comd(jnp.sum, None, g, None, "box", [9.0], par)[2]
    assert len(parout["consVec"]) == parout["iterNum"] == 8
    expected = [1, 0.5, 0.5 - np.sqrt(1 / 6), 0, 0, 0, 0, 0]
    np.testing.assert_allclose(parout["funValVec"], expected, atol=1e-15)


def test_comd_with_subgradients_side_by_side(capsys):
    E, F = np.array([[1.0, 1], [0, 0]]), np.array([[0.0, 0], [1, 2]])

    def solve(bound, **par):
        g = lambda X: jnp.array([[jnp.sum(E * X) - bound], [jnp.sum(F * X) - 1]])
        sgrad = lambda X: np.hstack([E, F])
        return toolbox.comd(
            lambda X: -jnp.sum(X), None, g, sgrad, "box", 0 * E, par | {"max_iter": 1e4}
        )

    _, fmin, parout = solve(0.5)
    assert fmin == pytest.approx(-1.5, abs=0.02)
    assert fmin == parout["funValVec"][parout["consVec"] <= 1e-5].min()
    assert "cons. val." in capsys.readouterr().out
    out, fmin, _ = solve(-9.0, print_flag=False)
    assert (fmin, capsys.readouterr().out) == (np.inf, "")
    assert np.all((out >= 0) & (out <= 1))


@pytest.mark.parametrize(
    ("par", "error", "message"),
    [
        ({"maxiter": 5}, ValueError, "unknown field 'maxiter' .is it 'max_iter'"),
        ({"rho": 1}, ValueError, "fista takes max_iter, "),
        ({"eta": 1}, ValueError, "eta.* greater than 1"),
        ({"Lstart": 0}, ValueError, "Lstart.* positive"),
        ({"print_flag": "no"}, TypeError, "print_flag.* True or False"),
        (5, TypeError, "par must be a dict"),
    ],
)
def test_bad_par(par, error, message):
    with pytest.raises(error, match=message):
        solve("fista", square, l1, par)


@pytest.mark.parametrize("name", ["prox_subgradient", "fista", "sfista", "adlpmm", "fdpg"])
def test_untraceable_oracles_are_named(name):
    with pytest.raises(TypeError, match=r"^Gfun cannot be traced .* jax\.numpy"):
        solve(name, square, lambda x: np.linalg.norm(x, 1), QUIET)
    with pytest.raises(TypeError, match=r"^Ffun cannot be traced"):
        solve(name, lambda x: 1.0 if x[0, 0] > 0 else 0.0, l1, QUIET)


def test_other_mistakes():
    with pytest.raises(ValueError, match="set must be one of"):
        toolbox.comd(square, None, None, None, "cube", START)
    with pytest.raises(ValueError, match="side by side"):
        toolbox.comd(square, None, lambda x: x[:1], lambda x: np.ones((1, 2)), "box", START)
    with pytest.raises(TypeError, match="Gfun_prox must be a function"):
        toolbox.fista(square, None, l1, None, 1, START)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda x: toolbox.fista(square, None, l1, prox_l1, 1, x))(START)
