"""Restore a blurred and noisy image, with total variation and bounds on its pixels.

The model is min ½‖Kx − b‖² + λ·TV(x) over 0 ≤ x ≤ 1, where K is a Gaussian blur. The blur is given
as a function, and its adjoint is derived. The image is a synthetic test chart, and all is in
float32. The picture goes to deblurring.png.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fomjax as fom
from fomjax import functions, sets

SIZE, WIDTH, NOISE, WEIGHT = 96, 2.0, 0.02, 1e-3
OFFSETS = np.subtract.outer(np.arange(SIZE), np.arange(SIZE))
KERNEL = np.exp(-0.5 * (OFFSETS / WIDTH) ** 2) / (WIDTH * np.sqrt(2 * np.pi))


def blur(image):
    return KERNEL @ image @ KERNEL


def chart():
    """A ring, a grey triangle, and bars that narrow from 7 pixels to 3."""
    y, x = np.mgrid[:SIZE, :SIZE]
    image = 1.0 * (np.abs(np.hypot(x - 27, y - 27) - 14) < 4)
    image[(y < 45) & (y - 8 > 1.8 * np.abs(x - 71))] = 0.5
    for left, width in (10, 7), (24, 7), (38, 5), (48, 5), (58, 4), (66, 4), (74, 3), (80, 3):
        image[56:86, left : left + width] = 1
    return image


def psnr(x, clean):
    return -10 * np.log10(np.mean((x - clean) ** 2))


def draw(images):
    figure, axes = plt.subplots(1, len(images), figsize=(10, 3.7), layout="constrained")
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig("deblurring.png", dpi=150)
    plt.close(figure)


def main():
    clean = chart()
    blurred = blur(clean) + NOISE * np.random.default_rng(0).normal(size=clean.shape)

    misfit = functions.least_squares(blur, blurred)
    terms = [misfit, WEIGHT * functions.total_variation(), sets.box(0, 1)]
    print(fom.explain(terms, blurred))
    solution = fom.minimize(terms, jnp.asarray(blurred), tol=1e-4)

    x = np.asarray(solution.x)
    before, after = psnr(blurred, clean), psnr(x, clean)
    titles = "The chart", f"Blurred, {before:.1f} dB", f"Restored, {after:.1f} dB"
    draw(dict(zip(titles, (clean, blurred, x), strict=True)))

    print(f"It ends {fom.Status(solution.status).name} after {solution.iterations} iterations.")
    print(f"The image goes from {before:.1f} dB to {after:.1f} dB.")
    print(f"Its pixels lie between {x.min()} and {x.max()}.")
    print("Saved deblurring.png")


if __name__ == "__main__":
    main()
