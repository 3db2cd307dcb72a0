"""Tune one lasso penalty for each feature, by the gradient of a validation loss.

The data are scikit-learn's diabetes measurements, with their products: 65 features, far too many
penalties for a grid. The fit is min ½‖Ax − b‖² + Σ λⱼ|xⱼ|, and Adam moves log λ from the best
common value. The picture goes to lasso_penalties.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import fomjax as fom
from fomjax import functions

STEPS = 40


def error(x, A, b):
    return jnp.mean((A @ x - b) ** 2)


def validation_error(log_penalties, train, validation):
    f, g = functions.least_squares(*train), functions.l1(jnp.exp(log_penalties))
    x = fom.fista(f, g, jnp.zeros_like(log_penalties)).x
    return error(x, *validation), x


def load():
    """The features' names, and equal sets for training, validation and testing."""
    data, products = load_diabetes(), PolynomialFeatures(include_bias=False)
    A, b = scale(products.fit_transform(data.data)), scale(data.target)
    thirds = np.array_split(np.random.default_rng(0).permutation(len(A)), 3)
    return products.get_feature_names_out(data.feature_names), [(A[i], b[i]) for i in thirds]


def draw(errors, penalties, common, x, names):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(errors, label=["validation", "test"])
    left.set(xlabel="step of Adam", ylabel="mean squared error", title="From the best common λ")
    left.legend()
    kept = np.flatnonzero(x)
    kept = kept[np.argsort(penalties[kept])]
    right.hlines(names[kept], common, penalties[kept], color="0.8")
    right.plot(penalties[kept], names[kept], "o")
    right.axvline(common, color="black", linestyle=":", label="best common penalty")
    right.set(xscale="log", xlabel="penalty λⱼ", title="The features that the tuned lasso keeps")
    right.legend()
    figure.savefig("lasso_penalties.png", dpi=150)
    plt.close(figure)


def main():
    jax.config.update("jax_enable_x64", True)
    names, (train, validation, test) = load()
    with_gradient = jax.jit(jax.value_and_grad(validation_error, has_aux=True))
    evaluate = lambda log_penalties: with_gradient(log_penalties, train, validation)
    loss = lambda log_penalties: evaluate(log_penalties)[0][0]

    start = min((np.full(len(names), np.log(lam)) for lam in np.geomspace(2, 60, 20)), key=loss)
    direction = np.random.default_rng(1).normal(size=len(names))
    slope = evaluate(start)[1] @ direction
    difference = (loss(start + 1e-3 * direction) - loss(start - 1e-3 * direction)) / 2e-3

    optimiser = optax.adam(0.05)
    log_penalties, state, errors = start, optimiser.init(start), []
    for step in range(STEPS + 1):
        (validated, x), gradient = evaluate(log_penalties)
        errors.append((validated, error(x, *test)))
        if step < STEPS:
            updates, state = optimiser.update(gradient, state)
            log_penalties = optax.apply_updates(log_penalties, updates)
    draw(errors, np.exp(log_penalties), np.exp(start[0]), x, names)

    print(f"The gradient is within {abs(slope / difference - 1):.1e} of a central difference.")
    for name, before, after in zip(("Validation", "Test"), errors[0], errors[-1], strict=True):
        print(f"{name} error: {before:.3f} with the best common penalty, {after:.3f} tuned.")
    print("Saved lasso_penalties.png")


if __name__ == "__main__":
    main()
