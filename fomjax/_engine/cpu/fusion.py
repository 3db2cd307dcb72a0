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
from jax.extend import core

from fomjax._base import kernel
from fomjax._base.tree import LONG
from fomjax._engine.cpu.rewriting import rewritten
from fomjax._tracing.program import Constant, Operation, Program, separate

LARGEST_MATRIX = 2**18
"""The most entries of a matrix in a kernel. Products with larger ones gain from more threads."""
LARGEST_IN_RUN = LARGEST_MATRIX // 2
"""The same for a run within a solve, where a kernel saves less and so threads win sooner."""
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
    | {"shift_left", "shift_right_logical", "shift_right_arithmetic"}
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
        inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
        return max(map(_weight, inner), default=0)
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
    call = jax.jit(lambda *args: function(*args))  # as one operation, it is not traced again
    traced, shape = jax.make_jaxpr(lambda *args: call(*args), return_shape=True)(*args)
    results = kernel.as_one(core.jaxpr_as_fun(rewritten(traced)), *jax.tree.leaves(args))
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
        for part in [run] if is_light else [[_with_fused_bodies(heavy)] for heavy in run]:
            done += len(part)
            needs = sorted({s for operation in part for s in operation.sources if s in values})
            gives = [s for _, _, outputs in part for s in outputs if last_use.get(s, -1) >= done]
            piece, inputs = Program(part, 0, needs, gives), [values[s] for s in needs]
            if is_light and sum(map(_count, (e for e, _, _ in part))) >= FEWEST_OPERATIONS:
                results = as_kernel(piece.run, inputs, ())
            else:
                results = piece.run(inputs, ())
            values.update(zip(gives, results, strict=True))
    return [s.value if isinstance(s, Constant) else values[s] for s in program.results]


def _is_light(operation: Operation) -> bool:
    return _weight(operation.equation) <= LARGEST_IN_RUN


def _count(equation: Any) -> int:
    return len(equation.outvars) + sum(
        len(inner.eqns) for inner in core.jaxprs_in_params(equation.params)
    )


def _with_fused_bodies(operation: Operation) -> Operation:
    equation, parameters = operation.equation, operation.equation.params
    fuse = lambda body: jax.make_jaxpr(lambda *args: _evaluate(body, args))(*body.in_avals)
    bodies: dict[str, Any]
    if operation.name == "while" and not parameters["cond_jaxpr"].out_avals[0].ndim:
        bodies = {"body_jaxpr": fuse(parameters["body_jaxpr"])}
    elif operation.name == "scan":
        bodies = {"jaxpr": fuse(parameters["jaxpr"])}
    elif operation.name == "cond" and not parameters.get("branches_platforms"):
        bodies = {"branches": tuple(map(fuse, parameters["branches"]))}
    else:  # a loop with a test for each instance is left whole, and so are others' kernels
        return operation
    return operation._replace(equation=equation.replace(params=parameters | bodies))
