"""Finding the matrix in a function of Ax, from its traced operations, so a bare lambda has one."""

from __future__ import annotations

from jax import Array

from fomjax._base import control
from fomjax._base.tree import Vector
from fomjax._tracing.capture import Oracle
from fomjax._tracing.program import Operation, Program

_POINT = 0
"""The number of the only argument in an oracle's program."""


def _is_product(operation: Operation, axis: int) -> bool:
    """Whether this is an unsharded product with a vector, along `axis` of the first factor."""
    parameters = operation.equation.params
    return (
        operation.is_matvec
        and parameters["dimension_numbers"] == (((axis,), (0,)), ((), ()))
        and parameters["out_sharding"] is None
        and not control.is_split(operation.types)
    )


def _products(oracle: Oracle) -> tuple[list[Operation], int] | None:
    """The products Ax and the number of A, if x enters in no other way and A is data."""
    program = oracle.program
    uses = [operation for operation in program.operations if _POINT in operation.sources]
    if program.arity != 1 or not uses or not all(_is_product(use, 1) for use in uses):
        return None
    matrix = uses[0].sources[0]
    is_data = matrix in program.data and all(use.inputs == (matrix, _POINT) for use in uses)
    return (uses, matrix) if is_data else None


def matrix_of(forward: Oracle) -> Array | None:
    """A, if the oracle is x ↦ Ax."""
    found, program = _products(forward), forward.program
    if found is None or tuple(program.results) != found[0][0].outputs:
        return None
    return forward.data[program.data.index(found[1])]


def factor(both: Oracle) -> tuple[Oracle, Array] | None:
    """From x ↦ (f(x), ∇f(x)), the same oracle of h and the matrix A, if f(x) = h(Ax)."""
    found, program = _products(both), both.program
    if found is None or not is_array(both.zeros()[1]):
        return None
    (uses, matrix), (value, gradient) = found, program.results
    last = next((op for op in program.operations if gradient in op.outputs), None)
    if last is None or not _is_product(last, 0) or matrix not in last.sources:
        return None
    slope = last.inputs[1 - last.inputs.index(matrix)]
    rest = [op for op in program.operations if not any(op is end for end in (*uses, last))]
    outer = Program(rest, 0, [*program.data, *(use.outputs[0] for use in uses)], [value, slope])

    def outer_both(image: Vector) -> tuple[Array, Vector]:
        value, slope = outer.run([*both.data, *[image.tree] * len(uses)], ())
        return value, Vector(slope)

    image = Vector(control.zeros_of(uses[0].equation.outvars[0].aval))
    return Oracle(outer_both, image), both.data[program.data.index(matrix)]


def is_array(x: Vector) -> bool:
    return isinstance(x.tree, Array)
