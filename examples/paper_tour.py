"""Every example of Beck and Guttman-Beck's paper on the FOM toolbox, on the paper's own data.

It prints the value that the paper reports beside ours, from the main interface with its default
steps, and the optimum. The paper's plots go to paper_tour.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fomjax as fom
from fomjax import functions, plot, sets

try:
    from examples import paper_data
except ImportError:  # run as a script, from any directory
    import paper_data

ROW = "{:<10}{:<34}{:>12}{:>12}{:>12}{:>12}"


def show(section, solver, printed, solution, optimum):
    """Print a row, and check that it is at least as good as the paper's."""
    paper = "" if printed is None else f"{printed:.6f}"
    ours = f"{solution.value:.6f}"
    print(ROW.format(section, solver, paper, ours, f"{optimum:.6f}", int(solution.iterations)))
    assert optimum - 1e-6 <= solution.value <= (optimum if printed is None else printed) + 1e-6


def l1_regression(ax):
    """§3.1 and §3.2: one problem in two models, and by three solvers."""
    A, b, lam, optimum = paper_data.l1_regression()
    loss, penalty, x0 = functions.l1().shift(b), lam * functions.l1(), jnp.zeros(4)
    f, options = loss.compose(A), {"max_iter": 1000, "history": True}

    split = fom.prox_subgradient(f, penalty, x0, **options)
    show("3.1", "prox_subgradient", 1.820261, split, optimum)
    whole = fom.prox_subgradient(f + penalty, None, x0, **options)
    show("3.1", "prox_subgradient, g = 0", 1.842849, whole, optimum)
    show("3.2", "adlpmm", 1.814974, fom.adlpmm(penalty, loss, A, x0), optimum)
    show("3.2", "sfista", None, fom.sfista(None, loss, A, penalty, x0), optimum)

    classical = fom.prox_subgradient(f, penalty, x0, step=1.0, **options)
    plot.convergence({"the paper's steps": classical, "default steps": split}, ax=ax)
    ax.set(title="Figure 1: the subgradient method does not descend", ylim=(1.7, 3.5))


def matrix_game():
    """§3.3: the least of the largest of 80 linear functions on the simplex."""
    A, optimum = paper_data.matrix_game()
    f, simplex, x0 = functions.max().compose(A), sets.simplex(), jnp.full(50, 1 / 50)
    for label, step, printed in (("step=1", 1.0, 0.158440), ("step=0.2", 0.2, 0.074581)):
        solution = fom.prox_subgradient(f, simplex, x0, step=step)
        show("3.3", f"prox_subgradient, {label}", printed, solution, optimum)
    show("3.3", "prox_subgradient", 0.074581, fom.prox_subgradient(f, simplex, x0), optimum)
    show("3.3", "comd", 0.050557, fom.comd(f, simplex, x0), optimum)
    show("3.3", "adlpmm", None, fom.adlpmm(simplex, functions.max(), A, x0), optimum)


def lasso(left, right):
    """§3.4: proximal gradient, FISTA and monotone FISTA."""
    A, b, lam, optimum = paper_data.lasso()
    problem = functions.least_squares(A, b), lam * functions.l1(), jnp.zeros(100)
    show("3.4", "prox_gradient", 14.989744, fom.prox_gradient(*problem), optimum)
    default = fom.fista(*problem, history=True)
    show("3.4", "fista", 14.988550, default, optimum)

    doubling = fom.Backtracking(initial=1.0, shrink=0.5, grow=1.0)
    classical = {"step": doubling, "max_iter": 100, "tol": 0, "history": True}
    curves = {
        "FISTA": fom.fista(*problem, restart=False, **classical),
        "proximal gradient": fom.prox_gradient(*problem, **classical),
    }
    plot.convergence(curves, default.value, ax=left).set_title("Figure 2a: the paper's steps")
    curves["monotone FISTA"] = fom.fista(*problem, restart=False, monotone=True, **classical)
    curves["FISTA, default options"] = default
    plot.convergence(curves, default.value, ax=right)
    right.set(title="Figure 2b: with monotone FISTA", xlim=(0, 100), ylim=(1e-12, 100))


def non_convex():
    """§3.5: an indefinite quadratic on the ball."""
    A, optimum = paper_data.indefinite_quadratic()
    problem = lambda x: x @ A @ x, sets.euclidean_ball()
    show("3.5", "prox_gradient", -6, fom.prox_gradient(*problem, [0, -1, 0]), optimum)
    stationary = fom.prox_gradient(*problem, [1, 1, 1], step=1 / 16, max_iter=10, tol=0)
    show("3.5", "prox_gradient from (1, 1, 1)", 0, stationary, optimum)


def denoising(left, right):
    """A step signal, recovered by total variation."""
    signal, y, lam, optimum = paper_data.denoising()
    f, g = functions.squared_distance(y), lam * functions.l1()
    solution = fom.fdpg(f, g, jnp.diff, jnp.zeros(1000))
    show("denoising", "fdpg", 28.892469, solution, optimum)
    for ax, x, title in ((left, y, "Figure 3: noisy"), (right, solution.x, "Figure 4: recovered")):
        ax.plot(x, ".", markersize=3)
        ax.plot(signal, "k", linewidth=0.6, label="true signal")
        ax.set(title=f"{title} signal", xlabel="sample", ylim=(-0.3, 3.3))
        ax.legend()


def matrix_variables():
    """§4: a weighted distance plus the norm of AXB."""
    A, B, C, D, optimum = paper_data.matrix_problem()
    f, g = functions.squared_distance(D, C**2), functions.euclidean_norm()
    show("4", "fdpg", 485.921545, fom.fdpg(f, g, lambda X: A @ X @ B, jnp.zeros((30, 40))), optimum)


def balls(ax):
    """§5: a point in 5,000 balls."""
    centers, radii, x_true, optimum = paper_data.balls()
    f = lambda x: jnp.sum((x[None] - centers) ** 2, axis=1) - radii**2
    phi = functions.positive_part()
    solution = fom.nested_fista(phi, f, None, None, jnp.zeros(200), history=True)
    show("5", "nested_fista", 0, solution, optimum)
    print(
        ROW.format(
            "5", "‖x − x_true‖", "3.7e-04", f"{np.linalg.norm(solution.x - x_true):.1e}", "", ""
        )
    )
    plot.convergence({"nested FISTA": solution}, optimum, ax=ax)
    ax.set_title("§5: a point in 5,000 balls")


def main():
    figure, axes = plt.subplots(2, 3, figsize=(15, 8), layout="constrained")
    print(ROW.format("section", "solver", "paper", "fomjax", "optimum", "iterations"))
    with jax.enable_x64(True):
        l1_regression(axes[0, 0])
        matrix_game()
        lasso(axes[0, 1], axes[0, 2])
        non_convex()
        denoising(axes[1, 0], axes[1, 1])
        matrix_variables()
        balls(axes[1, 2])
    figure.savefig("paper_tour.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
