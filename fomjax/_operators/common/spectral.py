"""Lifting operators on vectors to the eigenvalues or singular values of a matrix.

A Hermitian X = V·diag(λ)·V* is mapped to V·diag(f(λ))·V*. Its derivative scales each entry of
V*·dX·V by a divided difference of f, which has a limit where values repeat, although the derivative
of V has none. A tall X = U·diag(σ)·V* is mapped to X·h(P), with P = (X*X)^½ and h = f(σ)/σ, so the
same rule serves. First and second derivatives are exact at repeated and zero values.

f must treat its entries alike, and be either entrywise or piecewise linear. On singular values it
must be piecewise linear.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, lapack, tree
from fomjax._base.control import full_precision
from fomjax._base.scalars import divide
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._operators.common.pieces import adjoint, vary_alike, with_value

VectorMap = Callable[..., Array]


class _Factors(NamedTuple):
    """A decomposition, in ascending order. It carries no derivatives."""

    values: Array
    V: Array
    U: Array | None  # None for a Hermitian matrix


class _Frame(NamedTuple):
    """A decomposition that follows X: V*·X·V, or V*·P·V, is diag(values) + N.

    V does not turn within a group of tied values. N, which is zero, takes up the change there.
    """

    values: Array
    V: Array
    N: Array


def hermitian_part(X: Array) -> Array:
    return X / 2 + adjoint(X) / 2


def finite_part(X: Array) -> tuple[Array, Array]:
    """X without derivatives; or zero if it is not finite, since LAPACK can hang on that."""
    finite = tree.all_finite(X)
    return jnp.where(finite, lax.stop_gradient(X), 0), finite


def _factor(X: Array, hermitian: bool) -> _Factors:
    safe, finite = finite_part(X)
    if hermitian:
        values, V = lapack.factor(jnp.linalg.eigh, safe, symmetrize_input=False)
        return checks.nan_unless(finite, _Factors(values, V, None))
    U, values, Vh = lapack.factor(jnp.linalg.svd, safe, full_matrices=False)
    return checks.nan_unless(finite, _Factors(values[::-1], adjoint(Vh[::-1]), U[:, ::-1]))


def snap(values: Array) -> Array:
    """Ascending values, made exactly equal or zero where only rounding tells them apart."""
    noise = (4 + 2 * len(values) ** 0.5) * tree.epsilon(values) * tree.largest(values)
    rounded = jnp.where(jnp.abs(values) <= noise, 0, values)
    repeats = jnp.append(False, jnp.diff(rounded) <= noise) & (rounded != 0)
    return lax.cummax(jnp.where(repeats, -jnp.inf, rounded))


def _gaps(values: Array) -> tuple[Array, Array]:
    """Which pairs are tied, and 1/(λᵢ − λⱼ) for the others."""
    gap, size = values[:, None] - values[None, :], jnp.abs(values)
    tied = jnp.abs(gap) <= tree.epsilon(values) ** 0.5 * jnp.maximum(size[:, None], size[None, :])
    return tied, jnp.where(tied, 0, divide(1, gap))


def _image(X: Array, factors: _Factors, frame: _Frame) -> Array:
    """X·V, in which the columns of small singular values keep their relative accuracy."""
    assert factors.U is not None
    return with_value(X @ frame.V, factors.U * snap(factors.values)[None, :].astype(X.dtype))


def _perturbation(X: Array, dX: Array, factors: _Factors, frame: _Frame) -> Array:
    """V*·dX·V, or V*·dP·V from P·dP + dP·P = d(X*X)."""
    if factors.U is None:
        return adjoint(frame.V) @ dX @ frame.V
    weights = 2 * divide(1, frame.values[:, None] + frame.values[None, :])
    E = weights * hermitian_part(adjoint(_image(X, factors, frame)) @ (dX @ frame.V))
    return E - weights * hermitian_part(frame.N @ E)


@jax.custom_jvp
def _follow(X: Array, factors: _Factors) -> _Frame:
    return _Frame(snap(factors.values), factors.V, jnp.zeros_like(factors.V))


@_follow.defjvp
@full_precision()
def _follow_jvp(primals: Any, tangents: Any) -> tuple[_Frame, _Frame]:
    X, factors = primals
    frame = _follow(X, factors)
    E = _perturbation(X, tangents[0], factors, frame)
    tied, inverse_gap = _gaps(frame.values)
    within = tied & ~jnp.eye(len(E), dtype=bool)
    return frame, _Frame(jnp.diag(E).real, -frame.V @ (E * inverse_gap), jnp.where(within, E, 0))


def _divided_differences(f: VectorMap, values: Array) -> tuple[Array, Array]:
    """(fᵢ − fⱼ)/(λᵢ − λⱼ), from slopes where the quotient would cancel; and f's Jacobian."""
    mapped, jacobian = f(values), jax.jacfwd(f)(values)
    slope = jnp.diag(jacobian)[:, None] - jacobian  # without what a threshold adds to every entry
    mean = (slope + slope.T) / 2
    gap, rise = values[:, None] - values[None, :], mapped[:, None] - mapped[None, :]
    size = jnp.abs(mapped)[:, None] + jnp.abs(mean * values[:, None])
    explained = jnp.abs(rise - mean * gap) <= 4 * tree.epsilon(values) * (size + size.T)
    same_piece = jnp.abs(slope - slope.T) <= jnp.abs(mean) / 8
    close = (gap == 0) | (explained & same_piece)
    return jnp.where(close, mean, rise / jnp.where(close, 1, gap)), jacobian


def _slopes_at_ties(values: Array, D: Array) -> Array:
    """f′ at each value that has a twin, from the divided differences D."""
    twins = (_gaps(values)[0] & ~jnp.eye(len(D), dtype=bool)).astype(D.dtype)
    return jnp.sum(D * twins, axis=1) / jnp.maximum(jnp.sum(twins, axis=1), 1)


def _mapped_perturbation(
    frame: _Frame, E: Array, D: Array, diagonal: Array, curvature: Array, drift: Array
) -> Array:
    """The change in V*·f(X)·V for a change E in V*·X·V.

    Args:
        D: The divided differences of f.
        diagonal: The change in f's values.
        curvature: f″ at each value.
        drift: The change in f′ at each value, as f's parameters and threshold move.
    """
    first_order = jnp.where(jnp.eye(len(E), dtype=bool), diagonal[:, None], D * E)
    # N is zero, so the rest shows only when this rule is itself differentiated.
    tied, inverse_gap = _gaps(frame.values)
    slope = _slopes_at_ties(frame.values, D)
    second = jnp.where(tied, curvature[:, None] / 2, (slope[:, None] - D) * inverse_gap)
    return first_order + hermitian_part(2 * second * (frame.N @ E) + drift[:, None] * frame.N)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision()
def _assemble(f: VectorMap, X: Array, factors: _Factors, parameters: Any) -> Array:
    values, V, U = factors
    result = ((V if U is None else U) * f(values, *parameters)[None, :]) @ adjoint(V)
    return hermitian_part(result) if U is None else result


@_assemble.defjvp
@full_precision()
def _assemble_jvp(f: VectorMap, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (X, factors, parameters), (dX, _, dparameters) = primals, tangents
    values, V, N = frame = _follow(X, factors)
    E = _perturbation(X, dX, factors, frame)
    dvalues = jnp.diag(E).real
    mapped, dmapped = jax.jvp(lambda v, p: f(v, *p), (values, parameters), (dvalues, dparameters))
    D, jacobian = _divided_differences(lambda v: f(v, *parameters), values)
    result = _assemble(f, *primals)

    if factors.U is None:
        ones = jnp.ones_like(values)
        derivative = lambda v, p: jax.jvp(lambda v: f(v, *p), (v,), (ones,))[1]
        curvature = jax.jvp(lambda v: derivative(v, parameters), (values,), (ones,))[1]
        drift = jax.jvp(lambda p: derivative(values, p), (parameters,), (dparameters,))[1]
        S = _mapped_perturbation(frame, E, D, dmapped, curvature, drift)
        return result, hermitian_part(V @ S @ adjoint(V))

    # On each piece h = c + d/σ. The product rule for f = σ·h divides by the larger of each pair.
    inverse = divide(1, values)
    h = jnp.where(values == 0, jnp.diag(jacobian), mapped * inverse)
    below = jnp.tril((D - h[None, :]) * inverse[:, None], -1)
    D, dh = below + below.T, (dmapped - h * dvalues) * inverse
    slope = _slopes_at_ties(values, D)
    drift = (slope * dvalues - dh) * inverse
    S = _mapped_perturbation(frame, E, D, dh, -2 * slope * inverse, drift)
    return result, (dX @ V @ (jnp.diag(h) + D * N) + _image(X, factors, frame) @ S) @ adjoint(V)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _lift(f: VectorMap, options: Any, hermitian: bool, X: Array, parameters: Any) -> Array:
    X = X.astype(jnp.result_type(X, *parameters))
    X, parameters = vary_alike((X, parameters))
    mapped = functools.partial(f, **dict(options))
    turn = (lambda M: M.T) if X.shape[0] < X.shape[1] else (lambda M: M)
    X = hermitian_part(X) if hermitian else turn(X)
    return turn(_assemble(mapped, X, _factor(X, hermitian), parameters))


def on_eigenvalues(f: VectorMap, X: PyTree, *parameters: Scalar, **options: Any) -> Array:
    """Apply f(λ, *parameters, **options) to the eigenvalues of the Hermitian part of X."""
    return _lift(f, tuple(options.items()), True, inputs.matrix(X, "X", square=True), parameters)


def on_singular_values(f: VectorMap, X: PyTree, *parameters: Scalar) -> Array:
    """Apply f(σ, *parameters) to the singular values of X."""
    return _lift(f, (), False, inputs.matrix(X, "X"), parameters)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spectrum(hermitian: bool, X: Array) -> Array:
    safe, finite = finite_part(X)
    if hermitian:
        values = lapack.factor(jnp.linalg.eigvalsh, safe, symmetrize_input=False)
        return checks.nan_unless(finite, values)
    return checks.nan_unless(finite, lapack.factor(jnp.linalg.svd, safe, compute_uv=False)[::-1])


@_spectrum.defjvp
@full_precision()
def _spectrum_jvp(hermitian: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (X,), (dX,) = primals, tangents
    factors = _factor(X, hermitian)
    frame = _follow(X, factors)
    change = jnp.diag(_perturbation(X, dX, factors, frame)).real
    return with_value(frame.values, factors.values), change


@jax.jit
def eigenvalues(X: PyTree) -> Array:
    """The eigenvalues of the Hermitian part of X, ascending."""
    return _spectrum(True, hermitian_part(inputs.matrix(X, "X", square=True)))


@jax.jit
def singular_values(X: PyTree) -> Array:
    """The singular values, ascending. One that is zero has derivative zero."""
    X = inputs.matrix(X, "X")
    return _spectrum(False, X.T if X.shape[0] < X.shape[1] else X)
