"""From MATLAB's function handles and `par` struct to the main interface's terms and options."""

from __future__ import annotations

import contextlib
import difflib
import math
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import checks
from fomjax._base.host import is_operator
from fomjax._components.line_search import Backtracking
from fomjax._engine import options
from fomjax._oracles.user import UNTRACEABLE
from fomjax._terms.function import Function
from fomjax._terms.linear import LinearMap

Handle = Callable[..., Any] | None

COMMON = {"max_iter": 1000, "eco_flag": False, "print_flag": True}
SEARCH = {"Lstart": 1, "const_flag": False, "regret_flag": False, "eta": 2, "eps": 1e-5}


def is_empty(value: Any) -> bool:
    """Whether a value stands for MATLAB's []."""
    return value is None or (isinstance(value, list) and not value)


def positive(value: Any, name: str) -> float:
    require_eager(value)
    options.positive(value, name, float)
    return float(value)


def non_negative(value: Any, name: str) -> float:
    require_eager(value)
    options.non_negative(value, name, float)
    return float(value)


def require_eager(*values: Any) -> None:
    if not checks.is_concrete(values):
        raise TypeError(
            "fomjax.toolbox cannot run under jit, vmap or grad, since it prints and trims its "
            "histories: use the solver of the same name in fomjax"
        )


def _flag(value: Any, name: str) -> bool:
    if np.ndim(value) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _factor(value: Any, name: str) -> float:
    if positive(value, name) <= 1:
        raise ValueError(f"{name} must be greater than 1, got {value!r}")
    return float(value)


def _count(least: int) -> Callable[[Any, str], int]:
    return lambda value, name: checks.as_count(value, name, least)


_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    **dict.fromkeys(("max_iter", "inner_max_iter", "cont_cycles"), _count(1)),
    **dict.fromkeys(("alpha", "Lstart", "inner_Lstart", "rho"), positive),
    **dict.fromkeys(("eps", "inner_eps", "feas_eps"), non_negative),
    **dict.fromkeys(("eta", "gamma"), _factor),
    "stuck_iter": _count(0),
}


def read_par(solver: str, par: Any, defaults: dict[str, Any], *values: Handle) -> SimpleNamespace:
    """The fields of `par` over their defaults. An empty value oracle turns economy mode on."""
    par = {} if is_empty(par) else vars(par) if isinstance(par, SimpleNamespace) else par
    if not isinstance(par, Mapping):
        raise TypeError(f"par must be a dict of options or None, got {type(par).__name__}")
    fields = dict(defaults)
    for field, value in par.items():
        if field not in defaults:
            close = difflib.get_close_matches(str(field), defaults, 1)
            raise ValueError(
                f"par has the unknown field {field!r}"
                + "".join(f" (is it {name!r}?)" for name in close)
                + f": {solver} takes {', '.join(defaults)}"
            )
        check = _flag if isinstance(defaults[field], bool) else _CHECKS.get(field)
        fields[field] = value if check is None else check(value, f"par[{field!r}]")

    fields["has_values"] = not any(map(is_empty, values))
    fields["eco_flag"] = fields.get("eco_flag", False) or not fields["has_values"]
    if fields["eco_flag"]:
        fields.update(print_flag=False, const_flag=True, monotone_flag=False)
    fields["defaulted"] = {name: value for name, value in defaults.items() if name not in par}
    return SimpleNamespace(**fields)


def step_option(par: SimpleNamespace) -> float | Backtracking:
    """The classical search on L = 1/step."""
    if getattr(par, "const_flag", False):
        return 1 / par.Lstart
    grow = par.eta if getattr(par, "regret_flag", False) else 1.0
    return Backtracking(initial=1 / par.Lstart, shrink=1 / par.eta, grow=grow)


class _Untraceable(Exception):
    """Carries a handle's own name past the solver, which knows it only as a part of f or g."""


@contextlib.contextmanager
def naming_handles() -> Iterator[None]:
    """Surrounds all code that traces a handle."""
    try:
        yield
    except _Untraceable as error:
        raise TypeError(str(error)) from error.__cause__


def handle(function: Handle, name: str) -> Handle:
    """A function handle that names itself if JAX cannot trace it, or None if it is empty."""
    if is_empty(function):
        return None
    if not callable(function):
        raise TypeError(f"{name} must be a function or None, got {type(function).__name__}")

    def call(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except UNTRACEABLE as error:
            raise _Untraceable(
                f"{name} cannot be traced by JAX ({type(error).__name__}): write it with "
                "jax.numpy rather than NumPy or math, and with jnp.where rather than a Python if"
            ) from error

    return call


def required(function: Handle, name: str) -> Callable[..., Any]:
    call = handle(function, name)
    if call is None:
        raise TypeError(f"{name} must be a function, got None: it cannot be derived")
    return call


def value_handle(function: Handle, name: str) -> Callable[[Array], Any]:
    """A value oracle that may return a 1×1 matrix, as x.T @ x does. An empty one gives 0."""
    call = handle(function, name)
    if call is None:
        return lambda x: 0.0

    def value(x: Array) -> Array:
        result = jnp.asarray(call(x))
        return result.reshape(()) if result.size == 1 else result

    return value


def differentiable(value: Handle, gradient: Handle, name: str = "Ffun_grad") -> Function:
    """The f of Ffun and its gradient."""
    if is_empty(value) and is_empty(gradient):
        raise TypeError(f"Ffun and {name} are both None: give at least one")
    return Function(value_handle(value, "Ffun"), grad=handle(gradient, name))


def proximable(value: Handle, prox: Handle, name: str) -> Function:
    return Function(value_handle(value, name), prox=required(prox, f"{name}_prox"))


def linear_map(Afun: Any, Atfun: Handle, norm: float | None = None) -> LinearMap:
    """The map of Afun, which may also be a matrix, or empty for the identity."""
    is_handle = callable(Afun) and not is_operator(Afun)
    forward = (lambda x: x) if is_empty(Afun) else handle(Afun, "Afun") if is_handle else Afun
    return LinearMap(forward, handle(Atfun, "Atfun"), norm=norm)


def start(point: Any, name: str = "startx") -> Array:
    array = checks.as_array(point, name)
    require_eager(array)
    checks.require_finite(array, name)
    return array


def by_columns(function: Callable[[Array], Any], gradients: Handle, name: str) -> Function:
    """A vector-valued function whose gradients stand side by side, as MATLAB's columns."""
    call = handle(gradients, name)
    value = lambda x: jnp.asarray(function(x))
    if call is None:
        return Function(value)

    def jacobian(x: Array) -> Array:
        blocks, shape, rows = jnp.asarray(call(x)), value(x).shape, len(jnp.atleast_1d(x))
        count = math.prod(shape)
        if blocks.size != count * x.size or (blocks.ndim > 1 and len(blocks) != rows):
            raise ValueError(
                f"{name} must return {count} gradients side by side, so shape "
                f"{(rows, count * x.size // rows)}, got {blocks.shape}"
            )
        return jnp.moveaxis(blocks.reshape(rows, count, -1), 1, 0).reshape(shape + x.shape)

    return Function(value, grad=jacobian)
