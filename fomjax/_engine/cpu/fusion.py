"""Compiling a whole small solve into one CPU kernel.

XLA's CPU runtime schedules each fused operation as a task of its own, which for a small problem
costs several times the arithmetic. XLA can instead emit a call as one native function, and does so
by itself for tiny loops. The hint of `kernel` asks the same for ours.

That emitter refuses to compile whatever XLA would hand to a library, so the hint is given only to
programs made of operations known to work, on the platform and JAX versions where they are tested.
Everything else takes the ordinary route, with the same results.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from fomjax._base import kernel
from fomjax._base.tree import LONG
from fomjax._engine.cpu import reductions
from fomjax._tracing.program import Constant, Operation, Program, separate

LARGEST_MATRIX = 2**18
"""The most entries of a matrix in a kernel. Products with larger ones gain from more threads."""
PASS_COST = 4
"""How many entries of a matrix cost as much as one entry of an elementwise result."""
FEWEST_OPERATIONS = 12
"""Shorter runs are left for XLA to fuse with their neighbours."""

ELEMENTWISE = frozenset(
    {"abs", "add", "add_any", "and", "ceil", "clamp", "complex", "conj", "cos", "div", "eq"}
    | {"exp", "exp2", "expm1", "floor", "ge", "gt", "imag", "integer_pow", "is_finite", "le"}
    | {"log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow"}
    | {"real", "rem", "round", "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "sub"}
    | {"tanh", "xor", "convert_element_type", "bitcast_convert_type", "log2", "one_minus_square"}
    | {"shift_right_logical", "shift_right_arithmetic"}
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


def largest_matrix(jaxpr: Any) -> float:
    """The entries of the largest matrix that a program works on; ∞ if it cannot be a kernel."""
    return max(map(_weight, jaxpr.eqns), default=0)


def _weight(equation: Any) -> float:
    name = equation.primitive.name
    types = [atom.aval for atom in equation.invars]
    if equation.effects or not all(map(_is_plain, types)):
        return math.inf
    if name == "while" and len(equation.outvars) == 1:  # see kernel.as_one
        return math.inf
    if name in _NESTED:
        return max(map(largest_matrix, core.jaxprs_in_params(equation.params)))
    if name == "dot_general":
        _, (batched, _) = equation.params["dimension_numbers"]
        ranks = [kind.ndim for kind in types]
        longest = max(max(kind.shape, default=1) for kind in types)
        by_vector = min(ranks) <= 1 and equation.outvars[0].aval.ndim <= 1 and not batched
        fits = by_vector and longest < LONG
        return max(kind.size for kind in types) if fits else math.inf
    if name in REDUCTIONS:
        return 0 if types[0].size < LONG else math.inf
    if name in ELEMENTWISE or name in MOVEMENTS:
        return PASS_COST * max(variable.aval.size for variable in equation.outvars)
    return math.inf


def _is_plain(kind: Any) -> bool:
    if not isinstance(kind, jax.core.ShapedArray) or not isinstance(kind.dtype, np.dtype):
        return False  # a ref, or a PRNG key
    mesh = kind.sharding.mesh
    is_half = kind.dtype.itemsize < 4 and kind.dtype.kind not in "biu"
    return not is_half and (mesh.size <= 1 or mesh.are_all_axes_manual)


def as_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` as one kernel. Its `largest_matrix` must be finite."""
    traced, shape = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    results = kernel.as_one(core.jaxpr_as_fun(reductions.as_loops(traced)), *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shape), results)


def fused(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with each run of light operations as one kernel, within its loops too."""
    if not kernel.is_available():
        return function(*args)
    traced, shape = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shape), _evaluate(traced, jax.tree.leaves(args)))


def _evaluate(traced: Any, arguments: Sequence[Any]) -> list[Any]:
    program, data = separate(traced, hoist_numbers=False)
    values = dict(enumerate(arguments)) | dict(zip(program.data, data, strict=True))
    last_use: dict[Any, int] = {s: i for i, op in enumerate(program.operations) for s in op.sources}
    last_use |= {s: len(program.operations) for s in program.results if isinstance(s, int)}

    done = 0
    for is_light, group in itertools.groupby(program.operations, _is_light):
        run = list(group)
        for part in [run] if is_light else [[operation] for operation in run]:
            done += len(part)
            needs = sorted({s for operation in part for s in operation.sources if s in values})
            gives = [s for _, _, outputs in part for s in outputs if last_use.get(s, -1) >= done]
            piece, inputs = Program(part, 0, needs, gives), [values[s] for s in needs]
            if is_light and sum(map(_count, (e for e, _, _ in part))) >= FEWEST_OPERATIONS:
                results = as_kernel(piece.run, inputs, ())
            elif not is_light and _is_plain_loop(part[0].equation):
                results = _loop(part[0], values, gives)
            else:
                results = piece.run(inputs, ())
            values.update(zip(gives, results, strict=True))
    return [s.value if isinstance(s, Constant) else values[s] for s in program.results]


def _is_light(operation: Operation) -> bool:
    # Here a kernel saves less than it does for a whole solve, so threads win sooner.
    return _weight(operation.equation) <= LARGEST_MATRIX // 2


def _count(equation: Any) -> int:
    return len(equation.outvars) + sum(
        len(inner.eqns) for inner in core.jaxprs_in_params(equation.params)
    )


def _is_plain_loop(equation: Any) -> bool:
    """Whether this is a `while_loop` with one predicate, rather than one for each instance."""
    return (
        equation.primitive.name == "while" and not equation.params["cond_jaxpr"].out_avals[0].ndim
    )


def _loop(operation: Operation, values: dict[int, Any], wanted: list[int]) -> list[Any]:
    equation, inputs, outputs = operation
    operands = [s.value if isinstance(s, Constant) else values[s] for s in inputs]
    first = equation.params["cond_nconsts"]
    last = first + equation.params["body_nconsts"]
    keep_going = core.jaxpr_as_fun(equation.params["cond_jaxpr"])
    end = lax.while_loop(
        lambda carry: keep_going(*operands[:first], *carry)[0],
        lambda carry: _evaluate(equation.params["body_jaxpr"], operands[first:last] + carry),
        operands[last:],
    )
    return [value for number, value in zip(outputs, end, strict=True) if number in wanted]
