"""The data of every example in Beck and Guttman-Beck's paper on the FOM toolbox.

The paper draws its data from MATLAB's version-4 generators, which are reproduced here, so that
each problem is the paper's own to the last digit. Each function returns read-only NumPy arrays
and the problem's optimal value, which is exact or from an interior-point solver (Clarabel).

Run it to check the generators against MATLAB's first draws.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

MULTIPLIER = 16807
MODULUS = 2**31 - 1


def uniforms(seed, count):
    """The first draws after MATLAB's `rand('seed', seed)`."""
    states = np.array([seed * 2**16 * MULTIPLIER % MODULUS], dtype=np.int64)
    while states.size < count:
        # The generator is linear, so one product moves every state ahead by their number.
        states = np.concatenate([states, states * pow(MULTIPLIER, states.size, MODULUS) % MODULUS])
    return states[:count] / MODULUS


def normals(seed, count):
    """The first draws after MATLAB's `randn('seed', seed)`: the polar method, one draw a pair."""
    pairs = 2 * count + 100  # Each is kept with probability π/4.
    u, v = (2 * uniforms(seed, 2 * pairs) - 1).reshape(pairs, 2).T
    r = u**2 + v**2
    u, r = u[r <= 1][:count], r[r <= 1][:count]
    return u * np.sqrt(-2 * np.log(r) / r)


def _draw(generator, seed, *shapes):
    """Successive arrays from one stream, each filled column by column."""
    sizes = [int(np.prod(shape)) for shape in shapes]
    pieces = np.split(generator(seed, sum(sizes)), np.cumsum(sizes)[:-1])
    return [piece.reshape(shape, order="F") for piece, shape in zip(pieces, shapes, strict=True)]


def _frozen(*arrays):
    """Read-only copies, since the cache hands the same arrays to every caller."""
    copies = [np.array(array, dtype=float, order="C") for array in arrays]
    for copy in copies:
        copy.flags.writeable = False
    return copies


class Regression(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    lam: float
    optimum: float


class Matrix(NamedTuple):
    A: np.ndarray
    optimum: float


class Denoising(NamedTuple):
    signal: np.ndarray
    y: np.ndarray
    lam: float
    optimum: float


class MatrixProblem(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    optimum: float


class Balls(NamedTuple):
    centers: np.ndarray
    radii: np.ndarray
    x_true: np.ndarray
    optimum: float


@cache
def l1_regression():
    """§3.1 and §3.2: minimise ‖Ax − b‖₁ + lam·‖x‖₁, with A of shape (4, 4)."""
    A = [
        [0.6324, 0.9575, 0.9572, 0.4218],
        [0.0975, 0.9649, 0.4854, 0.9157],
        [0.2785, 0.1576, 0.8003, 0.7922],
        [0.5469, 0.9706, 0.1419, 0.9595],
    ]
    b = [0.6843, 0.6706, 0.4328, 0.8038]
    return Regression(*_frozen(A, b), lam=2.0, optimum=1.81497427)


@cache
def matrix_game():
    """§3.3: minimise max(Ax) over the unit simplex, with A of shape (80, 50)."""
    return Matrix(*_frozen(*_draw(normals, 315, (80, 50))), optimum=0.048873537)


@cache
def lasso():
    """§3.4: minimise ½‖Ax − b‖² + lam·‖x‖₁, with A of shape (80, 100)."""
    A, b = _draw(normals, 315, (80, 100), (80,))
    return Regression(*_frozen(A, b), lam=2.0, optimum=14.988546)


@cache
def indefinite_quadratic():
    """§3.5: minimise xᵀAx over the unit ball, which is not convex."""
    return Matrix(*_frozen([[1, 1, 4], [1, 1, 4], [4, 4, -2]]), optimum=-6.0)


@cache
def denoising():
    """Minimise ½‖x − y‖² + lam·‖Dx‖₁, where D takes first differences and y has 1,000 samples."""
    signal = np.repeat([1.0, 3.0, 0.0, 2.0], 250)
    y = signal + 0.05 * normals(314, signal.size)
    return Denoising(*_frozen(signal, y), lam=4.0, optimum=28.848428)


@cache
def matrix_problem():
    """§4: minimise ½‖C ⊙ (X − D)‖² + ‖AXB‖ in Frobenius norms, with X of shape (30, 40)."""
    A, B, D = _draw(normals, 314, (20, 30), (40, 50), (30, 40))
    (C,) = _draw(uniforms, 314, (30, 40))
    return MatrixProblem(*_frozen(A, B, 1 + C, D), optimum=485.921545)


@cache
def balls():
    """§5: minimise Σ max(‖x − cᵢ‖² − rᵢ², 0), with the 5,000 centres as rows of length 200."""
    x_true, directions = _draw(normals, 315, (200,), (200, 5000))
    radii = uniforms(315, 5000)
    offsets = 0.9 * radii * directions / np.linalg.norm(directions, axis=0)
    return Balls(*_frozen(x_true + offsets.T, radii, x_true), optimum=0.0)


def main():
    np.testing.assert_allclose(normals(315, 3), [0.09259916, -0.16472625, 1.71573382], atol=1e-8)
    np.testing.assert_allclose(uniforms(315, 3), [0.56631477, 0.05238142, 0.37454271], atol=1e-8)
    print("The generators give MATLAB's first draws for seed 315.")


if __name__ == "__main__":
    main()
