"""What kind of map or cost a program is, judged by its construction and never by its data."""

from __future__ import annotations

import enum
import math

import jax.numpy as jnp

from fomjax._tracing.affine import _PRODUCTS
from fomjax._tracing.program import Operation, Program

_MOVES = frozenset(
    {"slice", "dynamic_slice", "gather", "split", "concatenate", "stack", "unstack", "rev"}
    | {"reshape", "squeeze", "transpose", "broadcast_in_dim", "copy", "pvary"}
)
_SUMS = frozenset({"add", "add_any", "sub"})
_UNARY = frozenset({"neg", "real", "conj", "convert_element_type", "copy", "pvary"})


def has_offset(affine: Program) -> bool:
    """Whether an affine map may be other than 0 at 0."""

    def vanishes(operation: Operation, inputs: list[bool]) -> bool:
        if operation.name in _PRODUCTS or operation.name == "div":
            return any(inputs)
        pairs = zip(inputs, operation.types, strict=False)
        numbers = [fact for fact, kind in pairs if jnp.issubdtype(kind.dtype, jnp.inexact)]
        return bool(numbers) and all(numbers)

    return not all(map(affine.propagate([True] * affine.arity, False, vanishes), affine.results))


def only_moves(program: Program) -> bool:
    """Whether the arguments' entries are rearranged, with no arithmetic."""

    def moves(operation: Operation) -> bool:
        is_cast = operation.name == "convert_element_type"
        keeps_type = is_cast and len({kind.dtype for kind in operation.types}) == 1
        return operation.name in _MOVES or keeps_type

    depends = program.propagate([True] * program.arity, False, lambda _, inputs: any(inputs))
    return all(moves(op) for op in program.operations if any(map(depends, op.inputs)))


def entries_in_a_row(linear: Program) -> float:
    """A bound on the entries that each output combines: 2 for first differences. It may be ∞."""

    def count(operation: Operation, inputs: list[float]) -> float:
        if operation.name in _SUMS:
            return sum(inputs)
        keeps = operation.name in _MOVES | _UNARY | {"pad", "mul", "div", "select_n"}
        return max(inputs, default=0) if keeps or not any(inputs) else math.inf

    return max(map(linear.propagate([1.0] * linear.arity, 0.0, count), linear.results))


class _Cost(enum.IntEnum):
    CONSTANT, CURVED, SLOPED = range(3)


def has_linear_part(value: Program) -> bool:
    """Whether a linear or bilinear form reaches the value through sums alone.

    A loss of residuals, such as a sum of squares, has none.
    """

    def kind(operation: Operation, inputs: list[_Cost]) -> _Cost:
        moving = [fact for fact in inputs if fact is not _Cost.CONSTANT]
        if not moving:
            return _Cost.CONSTANT
        if operation.name in _PRODUCTS:
            is_square = len(moving) == 2 and operation.inputs[0] == operation.inputs[1]
            return _Cost.CURVED if is_square else min(moving)
        passes = operation.name in _MOVES | _SUMS | _UNARY | {"reduce_sum", "cumsum", "div"}
        return max(moving) if passes else _Cost.CURVED

    fact = value.propagate([_Cost.SLOPED] * value.arity, _Cost.CONSTANT, kind)
    return _Cost.SLOPED in map(fact, value.results)


class _Slope(enum.IntEnum):
    NUMBER, DATA, MULTIPLE, OTHER = range(4)


def is_multiple_plus_offset(gradient: Program) -> bool:
    """Whether each result is an argument times one number, plus data. So is ∇ of c‖x − b‖²."""

    def kind(operation: Operation, inputs: list[_Slope]) -> _Slope:
        name, pairs = operation.name, zip(inputs, operation.types, strict=False)
        facts = [_Slope.NUMBER if f is _Slope.DATA and not t.shape else f for f, t in pairs]
        highest = max(facts, default=_Slope.DATA)
        if highest < _Slope.MULTIPLE:
            is_uniform = name in _SUMS | _UNARY | {"broadcast_in_dim", "mul", "div"}
            return highest if is_uniform else _Slope.DATA
        scales = facts == [_Slope.MULTIPLE, _Slope.NUMBER] and name in ("mul", "div")
        scales |= facts == [_Slope.NUMBER, _Slope.MULTIPLE] and name == "mul"
        keeps = name == "integer_pow" and operation.equation.params["y"] == 1
        return highest if scales or keeps or name in _SUMS | _UNARY else _Slope.OTHER

    fact = gradient.propagate([_Slope.MULTIPLE] * gradient.arity, _Slope.DATA, kind)
    return all(fact(result) is _Slope.MULTIPLE for result in gradient.results)
