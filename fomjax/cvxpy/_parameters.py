"""The values of a layer's parameters: their shapes, and the attributes that CVXPY relied on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from fomjax._base import checks, lapack
from fomjax._base.tree import Scalar

Condition = tuple[str, Callable[[Any], Any]]


def checked(parameter: cp.Parameter, value: Any, place: int) -> tuple[Array, Scalar]:
    """The value as an array, and whether it is valid. One that is known not to be is refused."""
    name = f"value {place} (for the parameter {parameter.name()})"
    array = checks.as_array(value, name)
    if array.shape != parameter.shape:
        is_batch = array.shape[max(array.ndim - parameter.ndim, 0) :] == parameter.shape
        raise ValueError(
            f"{name} must have the shape {parameter.shape}, got {array.shape}"
            + (". For a batch, use jax.vmap" if is_batch else "")
        )
    if jnp.iscomplexobj(array) and not parameter.is_complex():
        raise TypeError(f"{name} must be real, as the parameter is, got {array.dtype}")
    flags = [
        checks.require(holds, f"{name} must be {requirement}", checks.frozen(array))
        for requirement, holds in _conditions(parameter)
    ]
    return array, checks.all_of(flags)


def is_mirrored(parameter: cp.Parameter) -> bool:
    """Whether CVXPY reads only one triangle."""
    return any(parameter.attributes[key] for key in ("symmetric", "hermitian", "PSD", "NSD"))


def flattened(value: Array, *, mirrored: bool, is_complex: bool) -> Array:
    """A parameter's part of θ. Taking the symmetric part makes the gradient symmetric too."""
    flat = jnp.ravel(_hermitian_part(value) if mirrored else value)
    return jnp.concatenate([flat.real, flat.imag]) if is_complex else flat


def _hermitian_part(v: Any) -> Any:
    return (v + v.conj().swapaxes(-1, -2)) / 2


def _conditions(parameter: cp.Parameter) -> Iterator[Condition]:
    has = parameter.attributes
    yield "free of NaN", lambda v: v == v
    if has["nonneg"] or has["pos"]:
        yield "non-negative", lambda v: v >= 0
    if has["nonpos"] or has["neg"]:
        yield "non-positive", lambda v: v <= 0
    if has["imag"]:
        yield "imaginary", lambda v: v.real == 0
    if has["PSD"]:
        yield "positive semidefinite", _is_semidefinite
    if has["NSD"]:
        yield "negative semidefinite", lambda v: _is_semidefinite(-v)
    if has["diag"] or has["sparsity"]:
        pattern = np.zeros(parameter.shape, bool)
        pattern[parameter.sparse_idx or np.diag_indices(parameter.shape[0])] = True
        yield "diagonal" if has["diag"] else "0 outside its pattern", lambda v: (v == 0) | pattern
    if has["bounds"] and not any(isinstance(b, cp.Expression) for b in has["bounds"]):
        lower, upper = (b.toarray() if sp.issparse(b) else np.asarray(b) for b in has["bounds"])
        fit = lambda bound, v: np.broadcast_to(bound, v.shape).astype(v.dtype)
        yield "within its bounds", lambda v: (v >= fit(lower, v)) & (v <= fit(upper, v))


def _is_semidefinite(v: Any) -> Any:
    """To within the rounding of data. A Cholesky factor costs a tenth of the eigenvalues."""
    v, identity = _hermitian_part(v), np.eye(v.shape[-1], dtype=v.dtype)
    slack = checks.DATA_ROUNDING * (abs(v) ** 2).sum() ** 0.5 + np.finfo(v.dtype).tiny ** 0.5
    if isinstance(v, np.ndarray):
        return np.isfinite(slack) and np.linalg.eigvalsh(v) >= -slack
    return jnp.isfinite(lapack.factor(jnp.linalg.cholesky, v + slack * identity))
