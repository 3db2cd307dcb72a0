"""Learn how strongly to denoise a photograph, by gradient descent through the denoiser.

The denoiser is min ½‖x − noisy‖² + λ‖Dx‖₁, where D takes the differences between neighbouring
pixels (anisotropic total variation). The weight λ is learned on one crop of scikit-learn's
photograph of a temple, and tried on another. The picture goes to denoising_weight.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import fomjax as fom
from fomjax import functions

SIZE, NOISE, STEPS = 48, 0.1, 6


def differences(x):
    return jnp.diff(x, axis=0), jnp.diff(x, axis=1)


def psnr(x, clean):
    return -10 * jnp.log10(jnp.mean((x - clean) ** 2))


def quality(log_weight, noisy, clean):
    """The peak signal-to-noise ratio after denoising, in decibels, and the image."""
    f, g = functions.squared_distance(noisy), jnp.exp(log_weight) * functions.l1()
    x = fom.fdpg(f, g, differences, noisy).x
    return psnr(x, clean), x


def draw(grid, curve, path, images):
    figure, (left, *others) = plt.subplots(1, 4, figsize=(14, 3.7), layout="constrained")
    left.plot(grid, curve, color="0.7", label="a grid of weights")
    left.plot(*np.transpose(path), "o:", label="gradient steps")
    left.set(xlabel="weight λ", ylabel="PSNR on the training crop (dB)", title="Learning")
    left.legend()
    for ax, (title, image) in zip(others, images.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig("denoising_weight.png", dpi=150)
    plt.close(figure)


def main():
    jax.config.update("jax_enable_x64", True)
    photograph, rng = load_sample_image("china.jpg").mean(2) / 255, np.random.default_rng(0)

    def crop(top, left):
        clean = photograph[top : top + SIZE, left : left + SIZE]
        return clean + NOISE * rng.normal(size=clean.shape), clean

    train, (noisy, clean) = crop(70, 140), crop(35, 165)
    with_slope = jax.jit(jax.value_and_grad(quality, has_aux=True))
    evaluate = lambda *args: with_slope(*args)[0]  # one compilation serves both
    log_weight, path = np.log(0.015), []
    for _ in range(STEPS):
        (decibels, _), slope = jax.device_get(with_slope(log_weight, *train))
        path.append((np.exp(log_weight), decibels))
        log_weight += 0.15 * slope

    grid = np.geomspace(0.012, 0.15, 15)
    curve = np.array([evaluate(point, *train)[0] for point in np.log(grid)])
    learned, before = evaluate(log_weight, *train)[0], psnr(noisy, clean)
    after, x = evaluate(log_weight, noisy, clean)
    titles = "The test crop", f"Noisy, {before:.1f} dB", f"Denoised, {after:.1f} dB"
    draw(grid, curve, path, dict(zip(titles, (clean, noisy, x), strict=True)))

    print(f"{STEPS} gradient steps give the weight {np.exp(log_weight):.4f} and {learned:.2f} dB.")
    print(f"The best of {grid.size} weights is {grid[curve.argmax()]:.4f}: {curve.max():.2f} dB.")
    print(f"The test crop goes from {before:.2f} dB to {after:.2f} dB.")
    print("Saved denoising_weight.png")


if __name__ == "__main__":
    main()
