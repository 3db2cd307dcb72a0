"""What several workloads need in order to run a peer at its best."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

MAX_ITER = 20_000  # so that the tolerance, not the count, ends a peer's solve


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Turn off scikit-learn's checks of its input, and warnings about loose tolerances."""
    import sklearn

    config = sklearn.config_context(assume_finite=True, skip_parameter_validation=True)
    with config, warnings.catch_warnings(action="ignore"):
        yield


def import_jaxopt() -> Any:
    with warnings.catch_warnings(action="ignore"):  # it announces that it is no longer maintained
        import jaxopt
    return jaxopt


def summed(mean_loss: Any) -> Any:
    """A loss of `jaxopt.objective` as a sum over the samples, for its coordinate descent.

    The steps are taken from the sum's curvature, so on the mean they are m times too short.
    """

    class Summed(type(mean_loss)):
        def subfun(self, predictions: Array, data: Any) -> Array:
            return len(predictions) * super().subfun(predictions, data)

    return Summed()


def each(how: str, solve: Callable[..., Any], *batches: Array) -> Any:
    """Apply `solve` along the first axis, by "vmap" or by "lax.map"."""
    if how == "vmap":
        return jax.vmap(solve)(*batches)
    return jax.lax.map(lambda instance: solve(*instance), batches)


def is_predictable(how: str) -> bool:
    """Whether time grows at least in proportion to the batch: not for vmap on an accelerator."""
    return how != "vmap" or jax.default_backend() == "cpu"


def squared_norm(A: Array) -> Array:
    """‖A‖² by a short power iteration, with a margin. An SVD would cost more than most solves."""

    def step(_: int, v: Array) -> Array:
        return (A @ (v / jnp.linalg.norm(v))) @ A

    return 1.05 * jnp.linalg.norm(jax.lax.fori_loop(0, 20, step, jnp.ones(A.shape[1])))
