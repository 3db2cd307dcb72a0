"""Predict a range for the course of diabetes, from a few measurements.

The data are scikit-learn's 442 patients. A robust regression (Huber's loss, with the MCP penalty)
picks the measurements and gives a score. Quantile curves of the outcome that rise with that score
(the pinball loss, over monotone curves) then give a band. The picture goes to quantile_bands.png.
"""

import cvxpy as cp
import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import fomjax as fom
from fomjax import functions, sets

LEVELS = np.array([0.1, 0.5, 0.9])
KNOTS = np.linspace(-1.5, 1.5, 9)


def select(X, y):
    loss = functions.huber_loss(1.0).shift(y).compose(X) / len(y)
    return fom.fista(loss, functions.mcp(0.08, 3.0), np.zeros(X.shape[1])).x


def interpolation(scores):
    """The matrix that takes a curve's values at the knots to its values at the scores."""
    return np.column_stack([np.interp(scores, KNOTS, unit) for unit in np.eye(len(KNOTS))])


def fit_quantile(q, A, y):
    loss = functions.pinball(1 - q).shift(y)  # of prediction minus outcome, hence 1 − q
    return fom.adlpmm(sets.monotone(), loss, A, np.zeros(len(KNOTS)))


def optimum_by_cvxpy(q, A, y):
    curve = cp.Variable(len(KNOTS))
    loss = cp.sum(cp.maximum(q * (y - A @ curve), (q - 1) * (y - A @ curve)))
    return cp.Problem(cp.Minimize(loss), [cp.diff(curve) >= 0]).solve()


def draw(names, weights, curves, scores, outcomes):
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 4), width_ratios=[1, 2], layout="constrained"
    )
    left.barh(names, weights)
    left.axvline(0, color="black", linewidth=0.8)
    left.set(xlabel="weight in the score", title="The measurements that MCP keeps")
    right.fill_between(KNOTS, curves[0], curves[2], alpha=0.25, label="10% to 90%")
    right.plot(KNOTS, curves[1], label="median")
    right.plot(scores, outcomes, ".", color="black", label="held-out patients")
    right.set(xlabel="score", ylabel="progression after a year", title="Monotone quantile curves")
    right.legend()
    figure.savefig("quantile_bands.png", dpi=150)
    plt.close(figure)


def main():
    data = load_diabetes()
    X, y = scale(data.data), data.target
    train, test = np.split(np.random.default_rng(0).permutation(len(y)), [300])

    weights = select(X[train], scale(y[train]))
    scores = X @ np.asarray(weights)
    A = interpolation(scores[train])
    fits = jax.vmap(fit_quantile, (0, None, None))(LEVELS, A, y[train])
    draw(data.feature_names, weights, fits.x, scores[test], y[test])

    optima = np.array([optimum_by_cvxpy(q, A, y[train]) for q in LEVELS])
    low, _, high = fits.x @ interpolation(scores[test]).T
    covered = np.mean((low <= y[test]) & (y[test] <= high))
    print(f"The score uses {np.count_nonzero(weights)} of {len(weights)} measurements.")
    print(f"{fits.converged.sum()} of {len(LEVELS)} quantile fits converged.")
    print(f"Their losses are within {np.abs(fits.value / optima - 1).max():.1e} of CVXPY's.")
    print(f"The 80% band holds {covered:.0%} of held-out patients.")
    print("Saved quantile_bands.png")


if __name__ == "__main__":
    main()
