"""Linear maps: callables, dense and sparse matrices and host operators behind one interface."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import checks, host, shapes, tree, variables
from fomjax._base.control import full_precision, is_split, origin
from fomjax._base.node import Node, hold, snapshot
from fomjax._base.tree import PyTree, Scalar
from fomjax._operators.common import inputs
from fomjax._terms.opaque import apply_pair
from fomjax._terms.tight import probe


class LinearMap(Node):
    """A linear map x ↦ Ax between arrays or pytrees. It is a pytree.

    Wherever a `LinearMap` is expected, a 2-D array, a JAX or SciPy sparse matrix, a SciPy or PyLops
    operator, a bare callable and None (the identity) work too.

    Args:
        forward: x ↦ Ax, or a matrix.
        adjoint: y ↦ A*y, with ⟨Ax, y⟩ = ⟨x, A*y⟩. By default it comes from transposing `forward`.
            With it, both may be `jax.pure_callback`s, and derivatives still pass through the map.
        norm: An upper bound on ‖A‖₂. By default solvers that need it estimate it.
        tight: A number c > 0 with AA* = cI, as for an orthogonal wavelet transform (1) or the FFT
            of n complex numbers (n). `f.compose(A)` then keeps the prox of f. A probe checks it.

    Example:
        >>> differences = fom.LinearMap(jnp.diff, norm=2.0)
        >>> print(differences(jnp.array([1.0, 4.0, 9.0])))
        [3. 5.]
    """

    _norm: Array | None = None
    _tight: Any = None

    def __init__(
        self,
        forward: Any,
        adjoint: Callable[[Any], Any] | None = None,
        *,
        norm: Scalar | None = None,
        tight: Scalar | None = None,
    ) -> None:
        is_code = _is_function(forward)
        self._map = hold(forward, "forward") if is_code else _matrix(forward, "forward")
        if host.is_operator(adjoint):
            adjoint = _matrix(adjoint, "adjoint")
        self._given_adjoint = None if adjoint is None else hold(adjoint, "adjoint")
        if norm is not None:
            self._norm = checks.as_scalar(norm, "norm")
            message = "norm must be positive and finite"
            checks.require(lambda n: (n > 0) & (n < np.inf), message, self._norm)
        if tight is not None:
            if isinstance(tight, bool | np.bool_):
                raise TypeError(f"tight must be the number c with AA* = cI, got {tight}")
            message = "tight must be positive and finite"
            c = checks.as_scalar(tight, "tight")
            self._tight = inputs.checked(c, lambda c: (c > 0) & (c < np.inf), message)
            if (point := self._own_point()) is not None:
                self._tight = checks.nan_unless(probe(self, point), self._tight)

    @full_precision()
    def __call__(self, x: PyTree) -> PyTree:
        """Ax."""
        with variables.split(x, "x").in_use() as x:
            return self._forward(x)

    @full_precision()
    def adjoint(self, y: PyTree, like: PyTree = None) -> PyTree:
        """A*y. A map given by a callable alone needs `like`, any point of the shape of x."""
        parts = variables.Parts(None, ()) if like is None else variables.split(like, "like")
        with parts.in_use() as like:
            return parts.as_gradient(self._adjoint(checks.as_tree(y, "y"), like))

    def _forward(self, x: PyTree) -> PyTree:
        if self._given_adjoint is None:
            return self._call_map(x)
        return apply_pair(self._call_map, lambda y: self._call_adjoint(y, x), x)

    def _adjoint(self, y: PyTree, like: PyTree) -> PyTree:
        if self._given_adjoint is not None:
            return apply_pair(lambda y: self._call_adjoint(y, like), self._call_map, y, like)
        if isinstance(self._map, LinearMap):
            return self._map._adjoint(y, like)
        if like is None:
            raise TypeError("like is needed: a callable alone does not tell the shape of x")
        return derived_adjoint(self._forward, y, like)

    def _call_map(self, x: PyTree) -> PyTree:
        return self._map(variables.whole(x))

    def _call_adjoint(self, y: PyTree, like: PyTree) -> PyTree:
        assert self._given_adjoint is not None
        return variables.variables_in(self._given_adjoint(y), like)

    def _own_point(self) -> np.ndarray | None:
        """A point of the domain, if the map is a matrix and so tells the shape of one."""
        if isinstance(self._map, Dense):
            return np.zeros(self._map.matrix.shape[1], self._map.matrix.dtype)
        if isinstance(self._map, Sparse):
            return np.zeros(self._map.shape[1], self._map.values.dtype)
        return None

    def _check_tight(self, x: PyTree) -> Scalar:
        """`probe` at the shape of x. A matrix was probed when it was given."""
        return isinstance(self._map, Dense | Sparse) or probe(self, x)

    def _is_from_user(self) -> bool:
        """Whether linearity or the adjoint rests on the user's word."""
        if isinstance(self._map, LinearMap) and self._given_adjoint is None:
            return self._map._is_from_user()
        return True


def derived_adjoint(forward: Callable[[PyTree], PyTree], y: PyTree, like: PyTree) -> PyTree:
    """A*y, as the pullback of x ↦ Ax at zero.

    Unlike `jax.linear_transpose`, that takes maps written with loops or custom derivative rules.
    """
    image, pull = jax.vjp(forward, origin(like))
    return tree.conjugate(pull(tree.cast_like(tree.conjugate(y), image))[0])


class BuiltIn(LinearMap):
    """A map that is linear by construction, with its own exact adjoint."""

    def __init__(self) -> None:
        pass

    def _is_from_user(self) -> bool:
        return False


class Identity(BuiltIn):
    def _forward(self, x: PyTree) -> PyTree:
        return x

    def _adjoint(self, y: PyTree, like: PyTree) -> PyTree:
        return y


class Dense(BuiltIn):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def _forward(self, x: PyTree) -> Array:
        shapes.require_columns(self.matrix.shape, x)
        return self.matrix @ x

    def _adjoint(self, y: PyTree, like: PyTree) -> Array:
        if like is not None and is_split(self.matrix):
            return derived_adjoint(self._forward, y, like)  # which knows the result's sharding
        # y @ A rather than A.T @ y, which XLA's CPU back end makes several times slower.
        return jnp.conj(jnp.conj(y).T @ self.matrix).T


class Sparse(BuiltIn):
    """A matrix in coordinate form. Entries whose index is out of range are padding."""

    _static: ClassVar = ("shape",)

    def __init__(self, values: Array, rows: Array, columns: Array, shape: tuple[int, ...]) -> None:
        self.values, self.rows, self.columns, self.shape = values, rows, columns, shape

    def _forward(self, x: PyTree) -> Array:
        shapes.require_columns(self.shape, x)
        return _gather_and_add(self.values, x, self.columns, self.rows, self.shape[0])

    def _adjoint(self, y: PyTree, like: PyTree) -> Array:
        return _gather_and_add(jnp.conj(self.values), y, self.rows, self.columns, self.shape[1])


class Host(LinearMap):
    """An operator whose products are callbacks to its `matvec` and `rmatvec`."""

    _static: ClassVar = ("product",)

    def __init__(self, product: host.Product) -> None:
        self.product = product

    def _forward(self, x: PyTree) -> Array:
        return apply_pair(self.product, lambda y: self.product.adjoint(y).reshape(x.shape), x)

    def _adjoint(self, y: PyTree, like: PyTree) -> Array:
        back = apply_pair(self.product.adjoint, lambda x: self.product(x).reshape(y.shape), y)
        return back if like is None else back.reshape(like.shape)

    def _is_from_user(self) -> bool:
        return True


def _gather_and_add(values: Array, x: Array, source: Array, target: Array, length: int) -> Array:
    entries = x.at[source].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return jax.ops.segment_sum(values.reshape(-1, *[1] * (x.ndim - 1)) * entries, target, length)


def _sparse(A: Any, name: str) -> Sparse:
    with jax.ensure_compile_time_eval():
        values, *indices = _coordinates(A)
        rows, columns = (v if isinstance(v, jax.Array) else snapshot(v) for v in indices)
    return Sparse(checks.as_array(values, name), rows, columns, tuple(map(int, A.shape)))


def _coordinates(A: Any) -> tuple[Any, Any, Any]:
    """The values, rows and columns of the stored entries."""
    if checks.is_scipy_sparse(A):
        A = A.tocoo()
    elif hasattr(A, "to_bcoo"):
        A = A.to_bcoo()
    if hasattr(A, "update_layout"):
        A = A.update_layout(n_batch=0, n_dense=0)
        return A.data, A.indices[:, 0], A.indices[:, 1]
    if hasattr(A, "indptr"):  # JAX's older CSR and CSC
        lines = jnp.searchsorted(A.indptr, jnp.arange(A.nse), side="right") - 1
        return (
            (A.data, A.indices, lines) if type(A).__name__ == "CSC" else (A.data, lines, A.indices)
        )
    return A.data, A.row, A.col


def _is_function(A: Any) -> bool:
    """Operators can be called too, and so can a Flax variable."""
    return callable(A) and not host.is_operator(A) and not checks.is_wrapper(A)


def _matrix(A: Any, name: str) -> LinearMap:
    if host.is_operator(A):
        return Host(host.product_with(A, name))
    is_sparse = checks.is_scipy_sparse(A) or checks.is_jax_sparse(A)
    A = A if is_sparse else checks.as_array(A, name)
    if len(A.shape) != 2:
        raise ValueError(
            f"{name} must be a 2-D matrix, a LinearMap or a callable, got shape {A.shape}"
        )
    matrix = _sparse(A, name) if is_sparse else Dense(A)
    checks.require_finite(matrix, name)
    return matrix


def as_linear_map(A: Any, name: str) -> LinearMap:
    """A `LinearMap` from any of the forms that stand for one."""
    if A is None:
        return Identity()
    if isinstance(A, LinearMap):
        return A
    return LinearMap(A) if _is_function(A) else _matrix(A, name)
