"""Small inputs that break solvers of this kind, put to each solver."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import Status, functions
from tests.solvers import models
from tests.solvers.models import ALL, GRADIENT, IMPLICIT, SUBGRADIENT, assert_solved

PROBLEM = models.planted()
each = lambda names: pytest.mark.parametrize("name", names)


@pytest.fixture
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fom.ConvergenceWarning)
        yield


@each(ALL)
def test_plain_calls_share_one_compilation_and_keep_their_own_data(name, compilations):
    def plain_call(seed):
        problem = models.planted(seed, lam=0.5 + seed / 100)
        M, b = jnp.asarray(problem.M), problem.b
        solution = models.solve(
            name, models.parabola(b), lambda x: M @ x, models.absolute(problem.lam), np.zeros(6)
        )
        assert_solved(name, solution, problem.x)
        np.testing.assert_allclose(
            solution.value, problem.value, rtol=1e-2 if name in SUBGRADIENT else 1e-7
        )

    plain_call(0)
    before = len(compilations)
    assert before > 0
    for seed in range(1, 50 if name == "fista" else 4):
        plain_call(seed)
    assert len(compilations) == before


@each(GRADIENT)
def test_a_trial_outside_the_domain_is_rejected(name):
    f = fom.Function(lambda x: x - 2 * jnp.log(x))
    solve = lambda x0: models.solve(name, f, None, None, x0, step=fom.Backtracking(initial=20.0))
    assert_solved(name, jax.jit(jax.vmap(solve))(jnp.array([5.0, 1e3, 1e-3])), 2.0)


@each(ALL)
def test_float32_sees_a_decrease_below_the_spacing_of_the_values(name):
    # The subgradient methods choose their answer by its value, so they need a start that shows.
    x0, tol = (np.float32(5), 0) if name in SUBGRADIENT else (np.float32(1.1), None)
    solution = models.solve(name, models.parabola(1.0, offset=1e6), None, None, x0, tol=tol)
    assert solution.x.dtype == solution.value.dtype == np.float32
    if name in SUBGRADIENT:
        assert abs(solution.x - 1) < 0.5
    else:
        assert_solved(name, solution, 1.0, 1e-4)


@each([name for name in ALL if name != "adlpmm"])
def test_a_gradient_of_the_wrong_sign_never_converges(name, quietly):
    f = fom.Function(lambda x: jnp.sum((x - 1) ** 2), grad=lambda x: 2 * (1 - x))
    solution = models.solve(name, f, None, None, jnp.array([5.0, 0.0]))
    assert not solution.converged
    assert name in SUBGRADIENT or solution.iterations < 200


@each(ALL)
def test_the_scale_of_the_objective_and_of_x_does_not_matter(name):
    def solve(c, unit):
        f = models.parabola(unit, c / unit**2)
        return models.solve(name, f, None, None, 0.0, radius=10 * unit)

    c, unit = np.array([[1, 1e-8, 1e10, 1, 1], [1, 1, 1, 1e-8, 1e8]])
    solution = jax.jit(jax.vmap(solve))(c, unit)
    assert_solved(name, dataclasses.replace(solution, x=solution.x / unit), 1.0)
    assert name in SUBGRADIENT or solution.iterations.max() <= 3 * solution.iterations[0] + 40


@each(GRADIENT)
def test_a_fixed_step_that_is_too_long_ends_non_finite(name):
    with pytest.warns(fom.ConvergenceWarning, match="NON_FINITE.*fixed step"):
        solution = models.solve(name, models.parabola(0.0, 10.0), None, None, 1.0, step=1.0)
    assert solution.status == Status.NON_FINITE


@each(ALL)
def test_bad_instances_leave_the_others_their_solo_results(name):
    problems = [models.planted(seed) for seed in range(5)] + [models.planted(5, spread=1e2)]
    M, b, lam, _ = models.stacked(problems)
    x0 = np.zeros((6, 6))
    M[1, 0, 0], x0[2, 0] = np.nan, np.inf
    batch = jax.jit(jax.vmap(lambda *data: models.lasso(name, *data, lanes=2)))(M, b, lam, x0)
    assert list(batch.status[1:3]) == [Status.NON_FINITE] * 2
    assert batch.iterations[1:3].max() <= 1
    for i in (0, 3, 4):
        solo = models.lasso(name, *problems[i].data)
        assert batch.status[i] == solo.status
        np.testing.assert_allclose(batch.x[i], solo.x, atol=0.05 if name in SUBGRADIENT else 1e-7)
        assert_solved(name, solo, problems[i].x, 1e-5)


@each(IMPLICIT)
def test_float32_stalls_soon_when_asked_for_too_much(name):
    M, b = PROBLEM.M.astype(np.float32), PROBLEM.b.astype(np.float32)
    assert_solved(name, models.lasso(name, M, b, PROBLEM.lam), PROBLEM.x, 1e-3)
    with pytest.warns(fom.ConvergenceWarning, match="STALLED.*jax_enable_x64"):
        solution = models.lasso(name, M, b, PROBLEM.lam, tol=1e-12)
    assert solution.iterations < 2000
    np.testing.assert_allclose(solution.x, PROBLEM.x, atol=1e-4)


@each(ALL)
@pytest.mark.parametrize(
    ("data", "start", "expected"),
    [
        ("float32", "float32", "float32"),
        ("float64", "float32", "float64"),
        ("float64", "int32", "float64"),
    ],
)
def test_precision_follows_the_data_and_the_start(name, data, start, expected):
    M, b, x0 = PROBLEM.M.astype(data), PROBLEM.b.astype(data), np.zeros(6, start)
    solution = jax.eval_shape(lambda: models.lasso(name, M, b, 0.7, x0, tol=np.float64(1e-3)))
    dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(solution)}
    assert dtypes <= {expected, "int32", "bool"}
    assert solution.status.dtype == np.int32


@each(ALL)
def test_complex_variables(name):
    solution = models.solve(name, models.parabola(3 + 4j), None, functions.l1(), 0j)
    assert_solved(name, solution, 2.4 + 3.2j)


@each(ALL)
def test_a_column_against_a_flat_vector_is_an_error(name):
    f = functions.least_squares(PROBLEM.M, PROBLEM.b[:, None])
    h, M = f._split()
    with pytest.raises(ValueError, match=r"\(12, 1\).*\(12,\)"):
        models.solve(name, h, M, None, np.zeros(6))


@each(ALL)
def test_resuming_repeats_the_iterates(name):
    run = lambda steps, **options: models.lasso(
        name, *PROBLEM.data, max_iter=steps, tol=0, history=True, **options
    )
    whole, first = run(40), run(20)
    second = run(20, state=first.state, x0=np.full(6, 9.0))
    assert (first.status, second.iterations) == (Status.MAX_ITER, 20)
    np.testing.assert_allclose(second.x, whole.x, atol=1e-10)
    values = np.concatenate([first.history.value, second.history.value])
    np.testing.assert_allclose(values, whole.history.value, rtol=1e-10)
    assert values.min() < values[0]


@each(IMPLICIT)
def test_a_state_serves_the_same_and_changed_data(name):
    solution = models.lasso(name, *PROBLEM.data)
    again = models.lasso(name, *PROBLEM.data, state=solution.state)
    assert again.converged
    assert again.iterations <= 3
    other = models.planted(1)
    assert_solved(name, models.lasso(name, *other.data, state=solution.state), other.x)


@each(["prox_gradient", "fista"])
def test_a_start_at_the_solution_converges_at_once(name):
    solution = models.lasso(name, *PROBLEM.data, x0=PROBLEM.x)
    assert (solution.status, solution.iterations) == (Status.CONVERGED, 1)


@each(ALL)
def test_running_out_of_iterations(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = models.lasso(name, *PROBLEM.data, max_iter=2)
    assert (solution.status, solution.iterations) == (Status.MAX_ITER, 2)
    told = [w for w in caught if w.category is fom.ConvergenceWarning]
    assert [w.filename for w in told] == ([] if name in SUBGRADIENT else [models.__file__])


@each(ALL)
def test_reporting_changes_no_number(name, capsys):
    seen = []
    run = lambda lam, **options: models.lasso(
        name, *PROBLEM[:2], lam, max_iter=20, tol=0, history=True, **options
    )
    report = {"progress": True, "callback": lambda *figures: seen.append(figures)}
    plain, loud = run(0.7), jax.jit(lambda lam: run(lam, **report))(0.7)
    jax.effects_barrier()
    np.testing.assert_allclose(loud.x, plain.x, atol=1e-12)
    assert loud.value < loud.history.value[0]
    assert [figures[0] for figures in seen] == list(range(1, 21))
    np.testing.assert_array_equal([figures[1] for figures in seen], loud.history.value)
    printed = capsys.readouterr().err
    assert printed.count("\n") == 1
    assert "20/20" in printed
