"""Compare four solvers on 2,000 lassos, by their performance profiles.

Each instance is min ½‖Ax − b‖² + λ‖x‖₁ with its own 30×15 matrix, whose columns range from
independent to almost parallel. A solver has 1,000 iterations, and one that does not converge in
them has failed. The picture goes to compare_solvers.png.
"""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fomjax as fom
from fomjax import functions, plot

COUNT, ROWS, COLUMNS, MAX_ITER = 2000, 30, 15, 1000
METHODS = "prox_gradient", "fista", "adlpmm", "ssnal"


def instances(rng):
    own = 10 ** rng.uniform(-1.5, 0.5, (COUNT, 1, 1))  # beside the part that all columns share
    A = rng.normal(size=(COUNT, ROWS, 1)) + own * rng.normal(size=(COUNT, ROWS, COLUMNS))
    b = rng.normal(size=(COUNT, ROWS))
    largest_useful = np.abs(b[:, None] @ A).max((1, 2))
    return A, b, largest_useful * 10 ** rng.uniform(-2.5, -0.3, COUNT)


def run(method, data):
    """The solutions of all instances, and the seconds that they took after compilation."""

    def lasso(A, b, lam):
        terms = [functions.least_squares(A, b), lam * functions.l1()]
        return fom.minimize(terms, jnp.zeros(COLUMNS), method=method, max_iter=MAX_ITER)

    compiled = jax.jit(jax.vmap(lasso)).lower(*data).compile()
    start = time.perf_counter()
    solution = jax.device_get(compiled(*data))
    return solution, time.perf_counter() - start


def draw(solutions, times):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
    plot.performance_profile(solutions, ax=left).set(title="Iterations")
    plot.performance_profile(solutions, times, ax=right).set(title="Time", ylabel="")
    figure.savefig("compare_solvers.png", dpi=150)
    plt.close(figure)


def main():
    jax.config.update("jax_enable_x64", True)
    data, solutions, times = instances(np.random.default_rng(0)), {}, {}
    for method in METHODS:
        found, seconds = run(method, data)
        # A batch is timed as a whole, so each instance is charged for its share of the iterations.
        solutions[method], times[method] = (
            found,
            seconds * found.iterations / found.iterations.sum(),
        )
        print(
            f"{method} solves {found.converged.sum()} of {COUNT}, with a median of "
            f"{np.median(found.iterations):.0f} iterations, in {seconds:.2f} s."
        )
    draw(solutions, times)

    values = np.array([np.where(s.converged, s.value, np.nan) for s in solutions.values()])
    spread = np.nanmax(np.nanmax(values, 0) / np.nanmin(values, 0) - 1)
    print(f"The converged objectives differ by at most {spread:.1e}, relatively.")
    print("Saved compare_solvers.png")


if __name__ == "__main__":
    main()
