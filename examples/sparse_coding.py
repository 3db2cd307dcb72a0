"""Train a classifier of digits whose hidden layer is a lasso solve.

Each of scikit-learn's 8×8 digits b becomes the code z = argmin ½‖Dz − b‖² + λ‖z‖₁, and a linear
layer reads the code. Adam trains that layer and the dictionary D together, through the solver, in
float32. A projection keeps the atoms in the unit ball, as they could otherwise escape the penalty
by growing. The picture goes to sparse_coding.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import fomjax as fom
from fomjax import functions, sets
from fomjax.optax import proximal

ATOMS, PENALTY, RATE, BATCH, STEPS = 24, 0.3, 0.02, 64, 200


def encode(atoms, image):
    f = functions.least_squares(atoms.T, image)
    return fom.fista(f, PENALTY * functions.l1(), jnp.zeros(ATOMS)).x


def loss(params, images, labels):
    codes = jax.vmap(encode, in_axes=(None, 0))(params["atoms"], images)
    logits = codes @ params["weights"]
    # The cost of the code makes the atoms describe digits, as well as tell them apart.
    misfit = 0.5 * jnp.sum((codes @ params["atoms"] - images) ** 2, axis=1)
    entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return jnp.mean(entropy + 0.2 * misfit), (logits.argmax(1) == labels, codes)


def train(params, images, labels):
    """The trained parameters, and the loss at each step."""
    in_balls = functions.along(sets.euclidean_ball(), axis=1)
    constraint = functions.separable({"atoms": in_balls, "weights": None})
    optimiser = optax.chain(optax.adam(RATE), proximal(constraint, RATE))

    @jax.jit
    def step(params, state, images, labels):
        (value, _), gradient = jax.value_and_grad(loss, has_aux=True)(params, images, labels)
        updates, state = optimiser.update(gradient, state, params)
        return optax.apply_updates(params, updates), state, value

    state, losses = optimiser.init(params), []
    for batch in np.random.default_rng(1).integers(len(images), size=(STEPS, BATCH)):
        params, state, value = step(params, state, images[batch], labels[batch])
        losses.append(value)
    return params, np.array(losses)


def draw(losses, atoms, images, rebuilt):
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    axes[0].semilogy(losses)
    axes[0].set(xlabel="step of Adam", ylabel="loss on the batch", title="Training")
    pairs = np.stack([images[:12].reshape(2, 6, 64), rebuilt[:12].reshape(2, 6, 64)], axis=1)
    panels = (atoms, "RdBu_r", -0.4, 0.4), (pairs, "gray_r", 0, 1)
    titles = "The learned atoms", "Test digits, each above its Dz"
    for ax, (tiles, colours, low, high), title in zip(axes[1:], panels, titles, strict=True):
        framed = np.pad(tiles.reshape(4, 6, 8, 8), [(0, 0), (0, 0), (1, 1), (1, 1)])
        ax.imshow(framed.swapaxes(1, 2).reshape(40, 60), cmap=colours, vmin=low, vmax=high)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig("sparse_coding.png", dpi=150)
    plt.close(figure)


def main():
    digits, rng = load_digits(), np.random.default_rng(0)
    images, labels = (digits.data / 16).astype(np.float32), digits.target
    test, training = np.split(rng.permutation(len(images)), [360])
    mean = images[training].mean(0)
    images = images - mean

    atoms = rng.normal(size=(ATOMS, 64)).astype(np.float32)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    params = {"atoms": atoms, "weights": np.zeros((ATOMS, 10), np.float32)}
    params, losses = train(params, images[training], labels[training])

    _, (correct, codes) = jax.device_get(jax.jit(loss)(params, images[test], labels[test]))
    atoms = np.asarray(params["atoms"])
    draw(losses, atoms, images[test] + mean, codes @ atoms + mean)

    print(f"The loss fell from {losses[0]:.2f} to {losses[-10:].mean():.2f} in {STEPS} steps.")
    print(f"The network is right on {correct.mean():.1%} of {len(test)} test digits.")
    print(f"A code uses {np.count_nonzero(codes, axis=1).mean():.1f} of {ATOMS} atoms on average.")
    print(f"The longest atom has length {np.linalg.norm(atoms, axis=1).max():.4f}.")
    print("Saved sparse_coding.png")


if __name__ == "__main__":
    main()
