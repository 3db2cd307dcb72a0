"""The keywords that every solver takes."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from fomjax._base import checks
from fomjax._base.tree import Scalar

HISTORY_LIMIT = 10_000_000
"""The largest `max_iter` with a history, which takes three numbers for each possible step."""

Lanes = int | str | None
Callback = Callable[[int, float, float], Any]
P = ParamSpec("P")
T = TypeVar("T")


def spell_checked(solver: Callable[P, T]) -> Callable[P, T]:
    """Answer an unknown keyword with the nearest option, or else with all of them."""
    parameters = inspect.signature(solver).parameters
    known = [name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY]

    @functools.wraps(solver)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        for word in keywords:
            if word not in parameters:
                near = difflib.get_close_matches(word, known, 1)
                advice = f"did you mean {near[0]}?" if near else "it takes " + ", ".join(known)
                raise TypeError(f"{solver.__name__} has no option {word}: {advice}")
        return solver(*args, **keywords)

    return checked


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """Those of the keywords that are fixed at compile time, checked."""

    max_iter: int = 10_000
    history: bool = False
    progress: bool = False
    callback: Callback | None = None
    diff: str | None = "implicit"
    lanes: Lanes = "auto"

    def __post_init__(self) -> None:
        vars(self).update(
            max_iter=checks.as_count(self.max_iter, "max_iter", 1),
            history=checks.as_flag(self.history, "history"),
            progress=checks.as_flag(self.progress, "progress"),
        )
        if self.history and self.max_iter > HISTORY_LIMIT:
            raise ValueError(
                f"history=True needs max_iter of at most {HISTORY_LIMIT:,}, got "
                f"{self.max_iter:,}: lower max_iter, or record with a callback"
            )
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be a function of (iteration, value, residual) or None, "
                f"got {self.callback!r}"
            )
        if self.diff not in ("implicit", "unroll", "none", None):
            raise ValueError(f'diff must be "implicit", "unroll" or "none", got {self.diff!r}')
        if isinstance(self.lanes, str | bool) and self.lanes != "auto":
            raise ValueError(f'lanes must be "auto", None or a positive int, got {self.lanes!r}')
        if self.lanes is not None and not isinstance(self.lanes, str):
            vars(self).update(lanes=checks.as_count(self.lanes, "lanes", 1))

    @property
    def is_quiet(self) -> bool:
        """Whether the loop reports nothing to the host."""
        return self.callback is None and not self.progress

    def __hash__(self) -> int:  # a callback need not be hashable
        return hash((self.max_iter, self.history, self.progress, self.diff, self.lanes))


def number(
    value: Any, name: str, dtype: Any, holds: Callable[[Any], Any], requirement: str
) -> Scalar:
    """A numeric option in the solve's precision, or NaN if it is traced and out of range."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be a number, got {value!r}")
    array = checks.as_scalar(value, name)
    valid = checks.require(holds, f"{name} must be {requirement}", array)
    if valid is True:
        return np.asarray(array, dtype)
    return jnp.where(valid, array, jnp.nan).astype(dtype)


def positive(value: Any, name: str, dtype: Any) -> Scalar:
    return number(value, name, dtype, lambda v: (v > 0) & (v < np.inf), "positive and finite")


def non_negative(value: Any, name: str, dtype: Any) -> Scalar:
    return number(value, name, dtype, lambda v: (v >= 0) & (v < np.inf), "finite and at least 0")


def tolerance(tol: Any, dtype: Any, name: str = "tol") -> Scalar:
    """`tol`, or the default for the precision."""
    if tol is None:
        return np.asarray(1e-8 if dtype == np.float64 else 1e-5, dtype)
    if isinstance(tol, float) and tol > 0:  # which must not round to 0, as that turns warnings off
        tol = max(tol, float(np.finfo(dtype).tiny))
    return non_negative(tol, name, dtype)
