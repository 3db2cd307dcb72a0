"""Choose the penalty of a sparse classifier by cross-validation, in one compiled call.

The data are scikit-learn's breast-cancer measurements as they come, with columns from 0.001 to
4,000. Each of 50 penalties λ and 5 folds is the problem min Σ log(1 + exp(−yᵢ(Xw + b)ᵢ)) + λ‖w‖₁,
with a free intercept b. The picture goes to logistic_path.png.
"""

import time
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer

import fomjax as fom
from fomjax import functions


def fit(A, y, lam):
    """The last column of A is ones, and its weight b has no penalty."""
    penalty = lam * functions.l1(np.append(np.ones(A.shape[1] - 1), 0))
    f, x0 = functions.logistic(A, y), jnp.zeros(A.shape[1])
    return fom.fista(f, penalty, x0, tol=1e-6, max_iter=30_000)


over_penalties = jax.vmap(fit, in_axes=(None, None, 0))
fit_all = jax.jit(jax.vmap(over_penalties, in_axes=(0, 0, None)))


def fit_with_cvxpy(A, y, lams):
    """One fold's path. Clarabel is helped by standardised columns, with the penalty to match."""
    mean, spread = A[:, :-1].mean(0), A[:, :-1].std(0)
    v, c, lam = cp.Variable(len(mean)), cp.Variable(), cp.Parameter(nonneg=True)
    margins = cp.multiply(y, (A[:, :-1] - mean) / spread @ v + c)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-margins)) + lam * cp.norm1(v / spread)))
    for lam.value in lams:
        problem.solve(cp.CLARABEL)
        yield np.append(v.value / spread, c.value - mean @ (v.value / spread))


def losses(A, y, x):
    """The logistic loss of each fold, penalty and sample."""
    return np.logaddexp(0, -y[:, None] * (x @ A.mT))


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def draw(lams, x, held_out, best, names):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    weights = x.mean(0)
    largest = np.argsort(-np.abs(weights[best]))[:5]
    left.plot(lams, np.delete(weights, largest, 1), color="0.8", linewidth=0.8)
    left.plot(lams, weights[:, largest], label=names[largest])
    left.set(
        ylabel="weight × standard deviation",
        title="Features enter as the penalty falls",
    )
    right.plot(lams, held_out.T, color="0.8", linewidth=0.8)
    right.plot(lams, held_out.mean(0), label="mean of the folds")
    right.set(ylabel="held-out logistic loss", title=f"The best penalty is {lams[best]:.2g}")
    for axes in (left, right):
        axes.axvline(lams[best], color="black", linestyle=":")
        axes.set(xscale="log", xlabel="penalty λ")
        axes.legend()
    figure.savefig("logistic_path.png", dpi=150)
    plt.close(figure)


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the agreement is printed
    data = load_breast_cancer()
    X, labels = np.column_stack([data.data, np.ones(len(data.data))]), 2.0 * data.target - 1

    # A batch needs folds of one size, which leaves out 4 of the 569 samples.
    tests = np.random.default_rng(0).permutation(len(X))[: len(X) // 5 * 5].reshape(5, -1)
    trains = np.array([np.delete(tests, k, 0).ravel() for k in range(5)])
    A, y = X[trains], labels[trains]
    lams = np.geomspace(1000, 0.03, 50)

    _, first = timed(lambda: fit_all(A, y, lams))
    solution, seconds = timed(lambda: fit_all(A, y, lams))
    folds = list(zip(A, y, strict=True))
    theirs, their_seconds = timed(
        lambda: np.array([list(fit_with_cvxpy(*fold, lams)) for fold in folds])
    )

    x = np.asarray(solution.x)
    objective = lambda x: losses(A, y, x).sum(-1) + lams * np.abs(x[..., :-1]).sum(-1)
    difference = np.abs(objective(x) / objective(theirs) - 1).max()
    held_out = losses(X[tests], labels[tests], x).mean(-1)
    best = held_out.mean(0).argmin()
    correct = np.sign(X[tests] @ x[:, best, :, None])[..., 0] == labels[tests]
    draw(lams, x[..., :-1] * data.data.std(0), held_out, best, data.feature_names)

    print(f"{solution.converged.sum()} of {solution.converged.size} problems converged.")
    print(f"fomjax: {seconds:.2f} s in one call ({first:.2f} s with compilation)")
    print(f"CVXPY:  {their_seconds:.2f} s with Clarabel, one fit at a time")
    print(f"The objective values differ by at most {difference:.1e}, relatively.")
    print(
        f"The best penalty, {lams[best]:.2g}, is right on {correct.mean():.1%} of held-out cases."
    )
    print("Saved logistic_path.png")


if __name__ == "__main__":
    main()
