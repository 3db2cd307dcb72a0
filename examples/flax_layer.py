"""Train a Flax model whose last layer is a constrained least-squares solve.

Each sample is a noisy mixture of five spectra that the model does not know. Its layer finds the
shares z = argmin ½‖Dz − b‖² on the simplex, so its answers are always non-negative and sum to 1.
Adam learns the spectra D from the true shares, through the solver, in float32, while a projection
keeps them non-negative.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import fomjax as fom
from fomjax import functions, sets
from fomjax.optax import proximal

BANDS, SOURCES, NOISE, RATE, BATCH, STEPS = 32, 5, 0.05, 0.02, 64, 300


class Unmixer(nnx.Module):
    def __init__(self, spectra):
        self.spectra = nnx.Param(jnp.asarray(spectra))

    def __call__(self, mixture):
        misfit = functions.least_squares(self.spectra, mixture)
        return fom.fista(misfit, sets.simplex(), jnp.ones(SOURCES) / SOURCES).x


def loss(model, mixtures, shares):
    return jnp.mean((jax.vmap(model)(mixtures) - shares) ** 2)


@nnx.jit
def step(model, optimiser, mixtures, shares):
    optimiser.update(model, nnx.grad(loss)(model, mixtures, shares))


def main():
    rng = np.random.default_rng(0)
    peaks = np.linspace(0.15, 0.85, SOURCES)
    spectra = np.exp(-(((np.linspace(0, 1, BANDS)[:, None] - peaks) / 0.15) ** 2))

    def draw(count):
        shares = rng.dirichlet(np.full(SOURCES, 0.5), count)
        mixtures = shares @ spectra.T + NOISE * rng.normal(size=(count, BANDS))
        return np.float32(mixtures), np.float32(shares)

    test = draw(1000)
    error = lambda model: nnx.jit(loss)(model, *test) ** 0.5
    model = Unmixer(rng.uniform(size=(BANDS, SOURCES)))
    rate = optax.linear_schedule(RATE, 0, STEPS)
    chain = optax.chain(optax.adam(rate), proximal(sets.nonnegative(), rate))
    optimiser = nnx.Optimizer(model, chain, wrt=nnx.Param)

    before = error(model)
    for _ in range(STEPS):
        step(model, optimiser, *draw(BATCH))

    print(f"The error in a share fell from {before:.3f} to {error(model):.3f} in {STEPS} steps.")
    print(f"With the true spectra it is {error(Unmixer(spectra)):.3f}.")
    print(f"The least entry of the learned spectra is {model.spectra[...].min():.3f}.")


if __name__ == "__main__":
    main()
