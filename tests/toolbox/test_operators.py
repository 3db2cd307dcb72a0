"""Each operator under its MATLAB name and arguments, on columns, against a worked value."""

import jax
import numpy as np
import pytest

from fomjax import toolbox

column = lambda *entries: np.array(entries, float)[:, None]
x, ones, row = column(3, -4), column(1, 1), np.array([[1.0, 0.0]])
X = np.diag([3.0, -1.0])

CASES = [
    ("prox_quadratic", (x, np.eye(2), ones, 1), column(1, -2.5)),
    ("prox_Euclidean_norm", (x, 2.5), x / 2),
    ("prox_l1", (x, 1), column(2, -3)),
    ("prox_neg_sum_log", (column(3, -3), 4), column(4, 1)),
    ("prox_linf", (x, 3), column(2, -2)),
    ("prox_max", (x, 1), column(2, -4)),
    ("prox_Huber", (x, 9, 1), 0.9 * x),
    ("prox_sum_k_largest", (x, 2, 1), x - 1),
    ("prox_sum_k_largest_abs", (x, 1, 0.5), column(3, -3.5)),
    ("prox_norm2_linear", (x, row, 1), column(2, -4)),
    ("prox_l1_squared", (column(3, 1), 1), column(1, 0)),
    ("prox_max_eigenvalue", (X, 1), np.diag([2, -1])),
    ("prox_neg_log_det", (np.diag([3, -3]), 4), np.diag([4, 1])),
    ("prox_sum_k_largest_eigenvalues", (X, 2, 1), np.diag([2, -2])),
    ("prox_spectral", (X, 1), np.diag([2, -1])),
    ("prox_nuclear", (X, 1), np.diag([2, 0])),
    ("prox_Ky_Fan", (x, 1, 2.5), x / 2),
    ("proj_Euclidean_ball", (x,), x / 5),
    ("proj_Euclidean_ball", (x, None, 2.5), x / 2),
    ("proj_Euclidean_ball", (x, column(3, 0), 2), column(3, -2)),
    ("proj_box", (x, -ones, 2), column(2, -1)),
    ("proj_affine_set", (x, row, column(1)), column(1, -4)),
    ("proj_halfspace", (x, ones, -3), x - 1),
    ("proj_two_halfspaces", (x, column(1, 0), 1, column(0, -1), 1), column(1, -1)),
    ("proj_Lorentz", (column(3, 4, 4.5),), column(2.85, 3.8, 4.75)),
    ("proj_hyperplane_box", (x, ones, 1), x + 1),
    ("proj_hyperplane_box", (x, ones, 1, [], 2), column(2, -1)),
    ("proj_halfspace_box", (x, ones, 1, 0), column(1, 0)),
    ("proj_simplex", (x, 5), column(5, 0)),
    ("proj_simplex", (x / 6, None, "ineq"), column(0.5, 0)),
    ("proj_product", (column(0, 0), 4), column(2, 2)),
    ("proj_l1_ball", (x,), column(0, -1)),
    ("proj_l1ball_box", (column(3, 2), None, 2), column(1.5, 0.5)),
    ("proj_psd", (X,), np.diag([3, 0])),
    ("proj_spectral_box_sym", (X, 0, 2), np.diag([2, 0])),
    ("proj_spectral_ball", (X,), np.diag([1, -1])),
    ("proj_nuclear_ball", (X, 3), np.diag([2.5, -0.5])),
    ("proj_spectahedron", (X, 5, "ineq"), np.diag([3, 0])),
    ("proj_spectahedron_box", (X, None, None, 0.75), np.diag([0.75, 0.25])),
]


def test_every_operator_has_a_case():
    solvers = {"prox_gradient", "prox_subgradient"}
    operators = {name for name in toolbox.__all__ if name.startswith("pro")} - solvers
    assert operators == {case[0] for case in CASES}
    assert len(operators) == 35


def test_worked_values():
    def apply_all(points):
        pairs = zip(CASES, points, strict=True)
        return [getattr(toolbox, name)(point, *given[1:]) for (name, given, _), point in pairs]

    results = jax.jit(apply_all)([given[0] for _, given, _ in CASES])
    for (name, _, expected), result in zip(CASES, results, strict=True):
        assert result.shape == expected.shape, name
        np.testing.assert_allclose(result, expected, atol=1e-12, err_msg=name)


def test_symmetry_is_checked_relative_to_the_size():
    with pytest.raises(ValueError, match="X must be symmetric"):
        toolbox.proj_psd(1e-12 * np.array([[1, 1], [0, 1]]))
    rounded = 1e12 * np.array([[2, 1], [1 + 1e-15, 2]])
    np.testing.assert_allclose(toolbox.proj_psd(rounded), rounded)


def test_eq_flag():
    with pytest.raises(ValueError, match="eq_flag must be 'eq' or 'ineq'"):
        toolbox.proj_simplex(x, 1, "leq")
