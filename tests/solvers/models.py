"""One model, h(Mx) + g(x), in the form that each solver takes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fomjax as fom
from fomjax import functions, sets

SUBGRADIENT = ["prox_subgradient", "comd"]
GRADIENT = ["prox_gradient", "fista", "sfista"]
IMPLICIT = [*GRADIENT, "adlpmm", "fdpg", "nested_fista", "ssnal"]
ALL = IMPLICIT + SUBGRADIENT


def solve(name, h, M, g, x0, radius=10.0, **options):
    """Only `adlpmm` needs a prox of h, and only `comd` the radius of a ball around the answer."""
    f = h if M is None else h.compose(M)
    total = functions.zero().tilt(1.0)
    terms = {
        "comd": lambda: (f if g is None else f + g, sets.euclidean_ball(radius)),
        "sfista": lambda: (f, g, None, None),
        "ssnal": lambda: (f, None, None, g),
        "adlpmm": lambda: (g, h, M),
        "fdpg": lambda: (f, g, None),
        "nested_fista": lambda: (total, as_vector(f), g, None),
    }.get(name, lambda: (f, g))()
    return getattr(fom, name)(*terms, x0, **options)


def as_vector(f):
    jacobian = (lambda x: f.grad(x)[None]) if f._has("grad") else None
    return fom.Function(lambda x: f(x)[None], grad=jacobian)


def lasso(name, M, b, lam, x0=None, **options):
    x0 = jnp.zeros(M.shape[1], M.dtype) if x0 is None else x0
    return solve(name, functions.squared_distance(b), M, lam * functions.l1(), x0, **options)


def parabola(center, curvature=1.0, offset=0.0):
    """offset + ½·curvature·|x − center|², with every number captured by a closure."""
    return fom.Function(
        lambda x: offset + 0.5 * curvature * jnp.sum(jnp.real((x - center) * jnp.conj(x - center))),
        prox=lambda x, a: (x + a * curvature * center) / (1 + a * curvature),
    )


def absolute(lam):
    """λ|x|, with λ captured by closures."""
    return fom.Function(
        lambda x: lam * jnp.sum(jnp.abs(x)), prox=lambda x, a: fom.prox_l1(x, a * lam)
    )


class Lasso(NamedTuple):
    M: np.ndarray
    b: np.ndarray
    lam: float
    x: np.ndarray

    @property
    def data(self):
        return self.M, self.b, self.lam

    @property
    def value(self):
        return 0.5 * np.sum((self.M @ self.x - self.b) ** 2) + self.lam * np.abs(self.x).sum()

    @property
    def slope(self):
        """dx/dλ, from the normal equations on the support."""
        support, slope = self.x != 0, np.zeros_like(self.x)
        gram = self.M[:, support].T @ self.M[:, support]
        slope[support] = -np.linalg.solve(gram, np.sign(self.x[support]))
        return slope


def planted(seed=0, shape=(12, 6), lam=0.7, spread=1.0):
    """A lasso built around its solution, from the optimality condition Mᵀ(b − Mx) = λs."""
    generator = np.random.default_rng(seed)
    M = generator.normal(size=shape) * np.geomspace(1, spread, shape[1])
    signs = np.resize([1.0, 0.0, -1.0], shape[1])
    x = signs * generator.uniform(0.5, 1.5, shape[1])
    s = np.where(signs == 0, generator.uniform(-0.7, 0.7, shape[1]), signs)
    return Lasso(M, M @ x + lam * np.linalg.pinv(M.T) @ s, lam, x)


def stacked(problems):
    return Lasso(*(np.array(field) for field in zip(*problems, strict=True)))


def assert_solved(name, solution, x, accuracy=1e-6):
    """The subgradient methods come near, and the rest converge."""
    if name in SUBGRADIENT:
        assert np.all(solution.status <= fom.Status.MAX_ITER)
        accuracy = 3e-2
    else:
        assert np.all(solution.converged), solution.status
    np.testing.assert_allclose(solution.x, np.broadcast_to(x, solution.x.shape), atol=accuracy)
