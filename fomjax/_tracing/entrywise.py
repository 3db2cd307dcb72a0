"""Oracles that act on each entry alone, and such a prox run with a step for each entry.

Whether one acts so is read from its traced operations, so a user's own qualifies too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fomjax._base.tree import Vector
from fomjax._tracing.capture import Oracle
from fomjax._tracing.program import Constant, Operation, Program

_ELEMENTWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "select_n"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"}
    | {"sqrt", "rsqrt", "square", "pow", "integer_pow", "exp", "expm1", "log", "log1p"}
    | {"real", "imag", "conj", "complex", "convert_element_type", "copy", "stop_gradient", "pvary"}
    | {"tanh", "logistic", "exp2", "log2", "floor", "ceil", "round", "erf", "cbrt", "nextafter"}
    | {"sin", "cos", "atan2"}
)
# These qualify if their operand is a scalar, which shows as an empty list of axes.
_ON_SCALARS = {"broadcast_in_dim": "broadcast_dimensions", "reduce_and": "axes"}


def _is_elementwise(equation: Any) -> bool:
    name, parameters = equation.primitive.name, equation.params
    if name in ("custom_jvp_call", "jit"):
        inner = parameters["jaxpr" if name == "jit" else "call_jaxpr"]
        return all(map(_is_elementwise, inner.eqns))
    if name in _ON_SCALARS:
        return not parameters[_ON_SCALARS[name]]
    return name in _ELEMENTWISE


_MIXED = -1
"""Stands among a value's arguments for the other entries, once an operation has mixed them."""


def _dependencies(program: Program) -> Callable[[int | Constant], frozenset[int]]:
    """A map from a program's values to the arguments on which they depend."""

    def rule(operation: Operation, inputs: list[frozenset[int]]) -> frozenset[int]:
        used = frozenset().union(*inputs)
        return used if not used or _is_elementwise(operation.equation) else frozenset({_MIXED})

    return program.propagate([frozenset({i}) for i in range(program.arity)], frozenset(), rule)


@functools.lru_cache(maxsize=64)
def _is_entrywise(program: Program) -> bool:
    step, of = program.arity - 1, _dependencies(program)

    def is_rigid(operation: Operation) -> Any:
        # A call that was traced for a scalar step cannot take an array in its place.
        pairs = zip(operation.inputs, operation.types, strict=False)
        shapes = {kind.shape for source, kind in pairs if of(source) == {step}}
        is_call = operation.name == "custom_jvp_call"
        return operation.equation.effects or (is_call and shapes - {operation.types[-1].shape})

    is_apart = all(of(r) <= {i, step} for i, r in enumerate(program.results))
    return is_apart and not any(map(is_rigid, program.operations))


def is_entrywise(prox: Oracle) -> bool:
    return _is_entrywise(prox.program)


def keeps_entries_apart(oracle: Oracle, results: slice) -> bool:
    """Whether each entry of these results depends only on the same entry of the one argument."""
    of = _dependencies(oracle.program)
    return all(of(r) <= {i} for i, r in enumerate(oracle.program.results[results]))


def entrywise_prox(prox: Oracle, v: Vector, steps: Vector) -> Vector:
    """The prox at v, with `steps` shaped like v."""
    leaves, of = jax.tree.leaves(v), _dependencies(prox.program)
    data = dict(zip(prox.program.data, prox.data, strict=True))

    def for_leaf(index: int, alpha: Any) -> Any:
        def apply(operation: Operation, operands: list[Any]) -> list[Any]:
            if not of(operation.outputs[0]) or operation.name == "custom_jvp_call":
                return operation.apply(operands)
            operands = [jnp.broadcast_to(operand, leaves[index].shape) for operand in operands]
            return operands if operation.name == "broadcast_in_dim" else operation.apply(operands)

        part = prox.program.pruned([prox.program.results[index]])
        (result,) = part.run([data[number] for number in part.data], [*leaves, alpha], apply)
        return jnp.asarray(result, prox.out_types[index].dtype)

    results = [for_leaf(index, alpha) for index, alpha in enumerate(jax.tree.leaves(steps))]
    return jax.tree.unflatten(prox.out_structure, results)
