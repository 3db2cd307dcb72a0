"""Whether a program is affine, judged by its construction."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fomjax._terms.opaque import linear_p
from fomjax._tracing.program import Program

_NONLINEAR = 2
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"})
# Indices and predicates need no care: any that depends on the arguments is already non-linear.
_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "fft", "real", "imag", "conj"}
    | {"complex", "convert_element_type", "copy", "broadcast_in_dim", "reshape", "squeeze"}
    | {"transpose", "rev", "slice", "split", "concatenate", "stack", "unstack", "pad", "tile"}
    | {"dynamic_slice", "dynamic_update_slice", "gather", "scatter-add", "select_n", "pvary"}
    | {"psum_invariant", "reshard", "sharding_constraint"}
)


def _epsilon_of(kind: Any) -> float:
    """The machine epsilon of a type; ∞ if it is not floating."""
    is_floating = jax.dtypes.issubdtype(kind.dtype, np.inexact)
    return float(jnp.finfo(kind.dtype).eps) if is_floating else math.inf


def _degree_of(equation: Any, inputs: list[int], epsilon: float) -> int:
    """0 for a constant, 1 for a function that is affine to within `epsilon`, and else 2."""
    name, highest = equation.primitive.name, max(inputs, default=0)
    if highest == 0:
        return 0
    if any(_epsilon_of(variable.aval) > epsilon for variable in equation.outvars):
        return _NONLINEAR
    if isinstance(equation.params.get("precision"), lax.DotAlgorithm | lax.DotAlgorithmPreset):
        return _NONLINEAR  # a named algorithm may round its factors
    if name in _PRODUCTS:
        return min(sum(inputs), _NONLINEAR)
    is_linear = (
        name in _LINEAR
        or (name == linear_p.name and not any(inputs[: sum(equation.params["counts"])]))
        or (name == "div" and inputs[1] == 0)
        or (name == "integer_pow" and equation.params["y"] == 1)
    )
    return highest if is_linear else _NONLINEAR


def is_affine(program: Program, results: slice) -> bool:
    """Whether these results are affine in the arguments. Rounding to a lower precision is not."""
    arguments = [
        kind
        for operation in program.operations
        for source, kind in zip(operation.inputs, operation.types, strict=False)
        if isinstance(source, int) and source < program.arity
    ]
    epsilon = min(map(_epsilon_of, arguments), default=0.0)
    rule = lambda operation, degrees: _degree_of(operation.equation, degrees, epsilon)
    degree = program.propagate([1] * program.arity, 0, rule)
    return all(degree(source) <= 1 for source in program.results[results])
