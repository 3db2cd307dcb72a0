"""B4: isotropic total-variation denoising, min ½‖x − b‖² + λ Σ ‖(Dx)ᵢⱼ‖."""

from __future__ import annotations

import importlib.util
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import fomjax as fom
from benchmarks.method import ITERATIONS, Form, Problem, Run, Settings, compare, fomjax_form
from benchmarks.report import Section, Target, comparison

LAM = 0.1


def differences(x: Any, xp: Any = np) -> Any:
    """Dx: forward differences down and across, zero at the far edges."""
    down = xp.pad(x[1:] - x[:-1], ((0, 1), (0, 0)))
    across = xp.pad(x[:, 1:] - x[:, :-1], ((0, 0), (0, 1)))
    return xp.stack([down, across])


def _adjoint(y: np.ndarray) -> np.ndarray:
    x = np.zeros(y.shape[1:])
    x[1:] += y[0, :-1]
    x[:-1] -= y[0, :-1]
    x[:, 1:] += y[1, :, :-1]
    x[:, :-1] -= y[1, :, :-1]
    return x


def _lengths(y: np.ndarray) -> np.ndarray:
    return np.sqrt(y[0] ** 2 + y[1] ** 2)


class Denoising(Problem):
    """scikit-image's `camera`, averaged down to `side`², in [0, 1], with noise of 0.1."""

    accuracy = 1e-4

    def __init__(self, side: int) -> None:
        from skimage.data import camera

        image = camera().reshape(side, 512 // side, side, -1).mean((1, 3)) / 255
        self.b = image + 0.1 * np.random.default_rng(0).standard_normal(image.shape)
        self.arrays = (self.b,)
        self.lower_bound = self._lower_bound()

    def objective(self, x: np.ndarray) -> float:
        return float(0.5 * np.sum((x - self.b) ** 2) + LAM * _lengths(differences(x)).sum())

    def error(self, answer: Any) -> float:
        return self.objective(np.reshape(answer, self.b.shape)) / self.lower_bound - 1

    def _lower_bound(self) -> float:
        """A dual value within a hundredth of `accuracy` of the optimum, by accelerated ascent."""
        y = ahead = np.zeros((2, *self.b.shape))
        for k in range(20_000):
            new = ahead + differences(self.b - _adjoint(ahead)) / 8
            new /= np.maximum(1, _lengths(new) / LAM)
            y, ahead = new, new + k / (k + 5) * (new - y)
            if k % 50 == 0:
                x = self.b - _adjoint(y)
                dual = 0.5 * float(np.sum(self.b**2 - x**2))
                if self.objective(x) <= dual * (1 + self.accuracy / 100):
                    return dual
        raise RuntimeError("the reference for denoising did not converge")


def _fomjax(contender: str, label: str, solver: str, **options: Any) -> Form:
    def program(b: Array, tol: Any) -> Array:
        f: Any = lambda x: 0.5 * jnp.sum((x - b) ** 2)
        if contender == "fomjax":
            f = fom.functions.squared_distance(b)
        g = LAM * fom.functions.along(fom.functions.euclidean_norm(), 0)
        D = fom.LinearMap(lambda x: differences(x, jnp), norm=8**0.5)
        return getattr(fom, solver)(f, g, D, b, tol=tol, **options).x

    return fomjax_form(contender, label, program)


def _chambolle(problem: Denoising) -> Run:
    from skimage.restoration import denoise_tv_chambolle

    return lambda count: denoise_tv_chambolle(problem.b, LAM, eps=0, max_num_iter=count)


def _tv_prox(problem: Denoising) -> Run:
    import pyproximal

    b = problem.b
    return lambda count: pyproximal.TV(b.shape, LAM, niter=count, rtol=0).prox(b.ravel(), 1.0)


def _primal_dual(tau: float) -> Form:
    def prepare(problem: Denoising) -> Run:
        import pylops
        import pyproximal
        from pyproximal.optimization.primaldual import PrimalDual

        b = problem.b.ravel()
        D = pylops.Gradient(problem.b.shape, edge=False, kind="forward")
        f, g = pyproximal.L2(b=b), pyproximal.L21(ndim=2, sigma=LAM)
        return lambda count: PrimalDual(f, g, D, b, tau, 1 / (8 * tau), niter=count)

    return Form("pyproximal", f"PrimalDual, τ={tau}", prepare, ITERATIONS, needs="pyproximal")


def forms() -> list[Form]:
    """The peers are given a count of iterations, which is finer than their stopping rules."""
    return [
        _fomjax("fomjax", "fdpg", "fdpg"),
        _fomjax("fomjax", "fdpg with step 1/8", "fdpg", step=1 / 8),
        _fomjax("fomjax", "adlpmm", "adlpmm"),
        _fomjax("fomjax-lambda", "fdpg, bare lambda", "fdpg"),
        Form("pyproximal", "TV.prox", _tv_prox, ITERATIONS, needs="pyproximal"),
        _primal_dual(0.05),  # of the steps from 0.02 to 0.08, the one that needs fewest iterations
        Form("scikit-image", "denoise_tv_chambolle", _chambolle, ITERATIONS, needs="skimage"),
    ]


def row(settings: Settings) -> list[Section]:
    side = 16 if settings.tiny else 256
    title = f"TV denoising of a {side}×{side} image, to a relative objective error of 1e-4"
    if importlib.util.find_spec("skimage") is None:
        return [Section("B4", title, "scikit-image, which holds the image, is missing.", [])]
    peers = ("pyproximal", "scikit-image")
    targets = [Target("fomjax", peers, 5), Target("fomjax-lambda", peers)]
    return [comparison("B4", title, compare(Denoising(side), forms(), settings), targets)]
