"""Operators that live on the host, such as SciPy's `LinearOperator` and those of PyLops.

They are known by their methods, so that neither package is imported.
"""

from __future__ import annotations

import dataclasses
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Shape = tuple[int, ...]

_TURN = threading.RLock()
"""XLA may run two callbacks at once, and an operator may keep a work buffer."""


def is_operator(value: Any) -> bool:
    return all(hasattr(value, part) for part in ("matvec", "rmatvec", "shape"))


@dataclasses.dataclass(frozen=True)
class Product:
    """Multiplication by an operator or by its adjoint.

    Those of one operator are equal, so that solves with it share a compilation.

    Attributes:
        dtype: The type that the operator works in, at least float32.
    """

    operator: Any = dataclasses.field(compare=False)
    identity: int
    dtype: np.dtype
    is_adjoint: bool = False

    @property
    def adjoint(self) -> Product:
        return dataclasses.replace(self, is_adjoint=not self.is_adjoint)

    @property
    def shape(self) -> Shape:
        return tuple(map(int, self.operator.shape))[:: -1 if self.is_adjoint else 1]

    def __call__(self, x: Any) -> Array:
        """The product, in the shape that the operator's own `@` would give it."""
        shape, columns = self._image_shape(x)
        rows = x.reshape(self.shape[1], *columns).T
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.promote_types(self.dtype, x.dtype)))
        image = jax.ShapeDtypeStruct((*columns, self.shape[0], dtype.itemsize // 4), np.uint32)
        callback = _Callback(self, np.dtype(x.dtype), dtype)
        words = jax.pure_callback(callback, image, _to_words(rows), vmap_method="expand_dims")
        return _from_words(words, dtype).T.reshape(*shape, *columns)

    def _image_shape(self, x: Any) -> tuple[Shape, Shape]:
        """The shape of the image of one column, and (k,) if x has k columns."""
        m, n = self.shape
        sides = [getattr(self.operator, name, None) for name in ("dims", "dimsd")]
        domain, image = sides[:: -1 if self.is_adjoint else 1]  # PyLops's shapes of x and of Ax
        forms: dict[Shape, Shape] = {(n,): (m,)}
        if domain is not None and image is not None:
            is_flat = getattr(self.operator, "forceflat", False)
            forms[tuple(map(int, domain))] = (m,) if is_flat else tuple(map(int, image))
        if isinstance(x, jax.Array) and x.shape in forms:
            return forms[x.shape], ()
        if isinstance(x, jax.Array) and x.shape[:-1] in forms:
            return forms[x.shape[:-1]], x.shape[-1:]
        raise ValueError(
            f"the operator has shape {self.shape} but x has shape {jax.tree.map(np.shape, x)}: x "
            f"(and x0) must have shape {' or '.join(map(str, forms))}, or one more axis of columns"
        )

    def of_vector(self, vector: np.ndarray) -> np.ndarray:
        """The product, on the host. `matmat` is not used: by default it hands `matvec` columns."""
        if vector.dtype.kind == "c" and self.dtype.kind != "c":
            return self.of_vector(vector.real) + 1j * self.of_vector(vector.imag)
        multiply = self.operator.rmatvec if self.is_adjoint else self.operator.matvec
        with _TURN:  # both copies are because an operator may write to its input or its last result
            image = multiply(vector.astype(np.promote_types(self.dtype, vector.dtype)))
            return np.array(image).reshape(self.shape[0])

    def dense(self) -> np.ndarray:
        """The matrix, from the fewest products."""
        m, n = self.shape
        if m < n:
            return self.adjoint.dense().conj().T
        dtype = np.promote_types(self.dtype, float)
        return np.stack([self.of_vector(np.eye(1, n, j, dtype)[0]) for j in range(n)], axis=1)


@dataclasses.dataclass(frozen=True)
class _Callback:
    """The product with each row of an array of any rank, so that a batch is one call."""

    product: Product
    in_dtype: np.dtype
    out_dtype: np.dtype

    def __call__(self, words: Any) -> np.ndarray:
        rows = np.ascontiguousarray(words).view(self.in_dtype)[..., 0]
        batch, (m, n) = rows.shape[:-1], self.product.shape
        images = np.empty((math.prod(batch), m), self.out_dtype)
        for image, row in zip(images, rows.reshape(len(images), n), strict=True):
            image[:] = self.product.of_vector(row)
        return images.reshape(*batch, m, 1).view(np.uint32)


def _to_words(x: Array) -> Array:
    """The bits of each entry, along a new last axis.

    A callback may run in another thread, where a `with jax.enable_x64()` does not hold and JAX
    would round numbers to float32.
    """
    parts = jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x
    return lax.bitcast_convert_type(parts, np.uint32).reshape(*x.shape, x.dtype.itemsize // 4)


def _from_words(words: Array, dtype: np.dtype) -> Array:
    real = np.finfo(dtype).dtype
    read = lambda part: lax.bitcast_convert_type(part, real).reshape(words.shape[:-1])
    return lax.complex(*map(read, jnp.split(words, 2, -1))) if dtype.kind == "c" else read(words)


def product_with(operator: Any, name: str) -> Product:
    """The operator's `Product`, tried once each way: an error in a callback is hard to read."""
    declared = np.dtype(getattr(operator, "dtype", None) or np.float32)
    dtype = np.promote_types(declared if declared.kind in "fc" else np.float32, np.float32)
    product = Product(operator, id(operator), dtype)
    for method, trial in (("matvec", product), ("rmatvec", product.adjoint)):
        try:
            image = trial.of_vector(np.ones(trial.shape[1], dtype))
        except NotImplementedError:
            raise TypeError(
                f"{name} is an operator without {method}: it needs both matvec, the product with "
                "it, and rmatvec, the product with its adjoint"
            ) from None
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"the {method} of {name} must map {trial.shape[1]} numbers to {trial.shape[0]}, "
                f"but fails: {error}"
            ) from error
        if not np.isfinite(image).all():
            raise ValueError(f"{name} contains NaN or infinity: its {method} of ones is not finite")
        if image.dtype.kind == "c":  # whatever it declares: the default in PyLops is float64
            product = dataclasses.replace(product, dtype=np.promote_types(dtype, np.complex64))
    return product
