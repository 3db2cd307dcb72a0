"""Compiling a whole small solve into one CPU kernel.

XLA's CPU runtime schedules each fused operation as a task of its own, which for a small problem
costs several times the arithmetic. XLA can instead emit a call as one native function, and does so
by itself for tiny loops. The hint here asks the same for ours.

That emitter refuses to compile whatever XLA would hand to a library, so the hint is given only to
programs made of operations known to work, on the platform and JAX versions where they are tested.
Everything else takes the ordinary route, with the same results.
"""

from __future__ import annotations

import math
import platform
from collections.abc import Callable
from typing import Any

import jax
from jax import device_count
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from fomjax._tree import LONG

NEWEST_TESTED_JAX = (0, 12)

ELEMENTWISE = frozenset(
    {"abs", "add", "add_any", "and", "ceil", "clamp", "complex", "conj", "cos", "div", "eq"}
    | {"exp", "exp2", "expm1", "floor", "ge", "gt", "imag", "integer_pow", "is_finite", "le"}
    | {"log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow"}
    | {"real", "rem", "round", "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "sub"}
    | {"tanh", "xor", "convert_element_type", "bitcast_convert_type", "log2", "one_minus_square"}
)
MOVEMENTS = frozenset(
    {"broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "dynamic_update_slice", "gather"}
    | {"iota", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack", "transpose"}
    | {"unstack", "stop_gradient", "pvary"}
)
REDUCTIONS = frozenset(
    {"reduce", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum", "cumsum"}
    | {"argmax", "argmin"}
)
_NESTED = frozenset({"jit", "closed_call", "custom_jvp_call", "while", "scan", "cond"})


def is_available() -> bool:
    tested = (platform.system(), platform.machine()) == ("Linux", "x86_64")
    return tested and jax.__version_info__[:2] <= NEWEST_TESTED_JAX and _is_on_one_device()


def _is_on_one_device() -> bool:
    """Whether the program cannot be partitioned, which would put collectives in the kernel."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.are_all_axes_manual if mesh.axis_names else device_count() == 1


def largest_matrix(jaxpr: Any) -> float:
    """The entries of the largest matrix that a program multiplies by; ∞ if it cannot be a kernel."""
    largest = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        types = [atom.aval for atom in equation.invars]
        sizes = [kind.size for kind in types]
        if equation.effects or not all(map(_is_plain, types)):
            return math.inf
        if name == "dot_general":
            ranks = sorted(kind.ndim for kind in types)
            longest = max(max(kind.shape, default=1) for kind in types)
            if ranks not in ([1, 1], [1, 2]) or longest >= LONG:
                return math.inf
            largest = max(largest, *sizes)
        elif name in _NESTED:
            largest = max(largest, *map(largest_matrix, core.jaxprs_in_params(equation.params)))
        elif name in REDUCTIONS:
            if max(sizes) >= LONG:
                return math.inf
        elif name not in ELEMENTWISE and name not in MOVEMENTS:
            return math.inf
    return largest


def _is_plain(kind: Any) -> bool:
    mesh = kind.sharding.mesh
    is_half = kind.dtype.itemsize < 4 and kind.dtype.kind not in "biu"
    return not is_half and (mesh.size <= 1 or mesh.are_all_axes_manual)


def as_one(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` as one kernel."""
    result = jax.jit(lambda *args: function(*args))(*args)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
