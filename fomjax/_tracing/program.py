"""A traced function as a flat list of operations, apart from the data that it captured.

Two programs are equal when they compute the same function of their data and arguments, so that
one compilation can serve both. Whatever cannot be compared by structure is compared by identity:
a needless compilation is cheap beside a wrong answer.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from fomjax._base.node import Node

T = TypeVar("T")


class Constant(NamedTuple):
    value: Any


class Operation(NamedTuple):
    equation: Any  # gives the primitive, its parameters and its types, but no values
    inputs: tuple[int | Constant, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def sources(self) -> list[int]:
        """The inputs that are not constants."""
        return [source for source in self.inputs if isinstance(source, int)]

    @property
    def types(self) -> list[Any]:
        """Those of the inputs, then those of the outputs."""
        return [variable.aval for variable in (*self.equation.invars, *self.equation.outvars)]

    @property
    def is_matvec(self) -> bool:
        """Whether this multiplies a real matrix and a vector of the same type, in either order."""
        return (
            self.name == "dot_general"
            and sorted(kind.ndim for kind in self.types) == [1, 1, 2]
            and len({kind.dtype for kind in self.types}) == 1
            and self.types[0].dtype.kind == "f"
        )

    def apply(self, operands: list[Any]) -> list[Any]:
        equation, primitive = self.equation, self.equation.primitive
        if stand_ins := [operand for operand in operands if isinstance(operand, StandIn)]:
            return [stand_ins[0].apply(equation, operands)]
        with equation.ctx.manager:
            out = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        return out if primitive.multiple_results else [out]


Apply = Callable[[Operation, list[Any]], list[Any]]


class StandIn(Node):
    """A datum in another form, which carries out the operations that it takes part in."""

    def apply(self, equation: Any, operands: list[Any]) -> Any:
        raise NotImplementedError


class Program:
    """Operations on numbered values. The arguments come first, and `data` numbers the data."""

    def __init__(
        self,
        operations: Sequence[Operation],
        arity: int,
        data: Sequence[int],
        results: Sequence[int | Constant],
    ) -> None:
        self.operations, self.arity, self.data, self.results = operations, arity, data, results

    @functools.cached_property
    def _key(self) -> Hashable:
        steps = tuple((_equation_key(e), _key(ins), outs) for e, ins, outs in self.operations)
        return steps, self.arity, tuple(self.data), _key(self.results)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def run(
        self, data: Sequence[Any], arguments: Sequence[Any], apply: Apply = Operation.apply
    ) -> list[Any]:
        """The results. Another `apply` gives the operations another meaning."""
        values = dict(enumerate(arguments)) | dict(zip(self.data, data, strict=True))

        def read(source: int | Constant) -> Any:
            return source.value if isinstance(source, Constant) else values[source]

        for operation in self.operations:
            results = apply(operation, [*map(read, operation.inputs)])
            values.update(zip(operation.outputs, results, strict=True))
        return [read(source) for source in self.results]

    def propagate(
        self, seeds: Sequence[T], constant: T, rule: Callable[[Operation, list[T]], T]
    ) -> Callable[[int | Constant], T]:
        """A fact about each value, from those of the arguments and a rule for an operation's."""
        facts = dict(enumerate(seeds))
        fact = lambda source: facts.get(source, constant) if isinstance(source, int) else constant
        for operation in self.operations:
            found = rule(operation, [*map(fact, operation.inputs)])
            facts.update(dict.fromkeys(operation.outputs, found))
        return fact

    def pruned(self, results: Sequence[int | Constant]) -> Program:
        """The part of this program that has effects or leads to these results."""
        live, needed = {source for source in results if isinstance(source, int)}, []
        for operation in reversed(self.operations):
            if operation.equation.effects or live.intersection(operation.outputs):
                live.update(operation.sources)
                needed.append(operation)
        return Program(needed[::-1], self.arity, [n for n in self.data if n in live], results)

    def uses(self, *names: str) -> bool:
        """Whether one of these primitives occurs, at any depth."""

        def holds(equation: Any) -> bool:
            inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
            return equation.primitive.name in names or any(map(holds, inner))

        return any(holds(operation.equation) for operation in self.operations)

    @property
    def has_effects(self) -> bool:
        return any(operation.equation.effects for operation in self.operations)

    @property
    def products(self) -> int:
        """The multiplications in its dense products, as a measure of its cost."""
        dots = [e for e, _, _ in self.operations if e.primitive.name == "dot_general"]
        return sum(
            e.outvars[0].aval.size
            * math.prod(
                e.invars[0].aval.shape[axis] for axis in e.params["dimension_numbers"][0][0]
            )
            for e in dots
        )


def separate(traced: Any, *, hoist_numbers: bool = True) -> tuple[Program, list[Any]]:
    """Split the result of `jax.make_jaxpr` into a program and its data.

    Nested `jit`s are inlined, since they can hide data. With `hoist_numbers`, the numbers in the
    outermost function count as data too, so that a new penalty needs no new compilation.
    """
    arity = len(traced.in_avals)
    numbers = itertools.count(arity)
    data: dict[int, Any] = {}
    operations: list[Operation] = []

    def keep(value: Any) -> int:
        data[number := next(numbers)] = value
        return number

    def inline(closed: Any, arguments: Sequence[int | Constant], outermost: bool) -> list[Any]:
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        names.update(zip(jaxpr.constvars, map(keep, closed.consts), strict=True))

        def read(atom: Any, hoist: bool) -> int | Constant:
            if not isinstance(atom, core.Literal):
                return names[atom]
            kind: Any = atom.aval
            if kind.shape or (hoist and jnp.issubdtype(kind.dtype, jnp.inexact)):
                return keep(np.asarray(atom.val, kind.dtype))
            return Constant(atom.val)

        for equation in jaxpr.eqns:
            name = equation.primitive.name
            # XLA turns a power with a known exponent into something much cheaper.
            inputs = [read(atom, outermost and name != "pow") for atom in equation.invars]
            if name == "jit":
                outputs = inline(equation.params["jaxpr"], inputs, False)
            else:
                outputs = [next(numbers) for _ in equation.outvars]
                operations.append(Operation(equation, tuple(inputs), tuple(outputs)))
            names.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom, outermost) for atom in jaxpr.outvars]

    results = inline(traced, range(arity), hoist_numbers)
    makers = {number: operation for operation in operations for number in operation.outputs}
    operations = [_without_transpose(operation, makers) for operation in operations]
    bare = [operation._replace(equation=_bare(operation.equation)) for operation in operations]
    program = Program(bare, arity, list(data), results).pruned(results)
    return program, [data[number] for number in program.data]


def _without_transpose(operation: Operation, makers: dict[Any, Operation]) -> Operation:
    """Rewrite `A.T @ r` as `r @ A`, which XLA's CPU back end runs several times faster."""
    equation, inputs, _ = operation
    is_product = equation.primitive.name == "dot_general" and isinstance(inputs[0], int)
    if not is_product or (maker := makers.get(inputs[0])) is None:
        return operation
    if (
        maker.equation.primitive.name != "transpose"
        or maker.equation.params["permutation"] != (1, 0)
        or equation.params["dimension_numbers"] != (((1,), (0,)), ((), ()))
        or equation.invars[1].aval.ndim != 1
    ):
        return operation
    parameters = equation.params | {"dimension_numbers": (((0,), (0,)), ((), ()))}
    swapped = equation.replace(
        invars=[equation.invars[1], maker.equation.invars[0]], params=parameters
    )
    return operation._replace(equation=swapped, inputs=(inputs[1], maker.inputs[0]))


def _bare(equation: Any) -> Any:
    """The equation without the values of its literals, which may be large arrays."""
    return equation.replace(invars=[core.Var(atom.aval) for atom in equation.invars])


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _key(value: Any) -> Any:
    if isinstance(value, Constant | core.Literal):
        number = value.value if isinstance(value, Constant) else value.val
        if np.ndim(number):
            return _Identity(number)
        return jax.typeof(number), np.asarray(number).tobytes()
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return type(value), *map(_key, value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _equation_key(equation: Any) -> Hashable:
    parameters = equation.params
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        # A reused compilation is never differentiated, so the rules do not matter to it.
        parameters = {"call_jaxpr": parameters["call_jaxpr"]}
    types = tuple(variable.aval for variable in equation.outvars)
    return equation.primitive, types, tuple((k, _key(v)) for k, v in sorted(parameters.items()))


def _jaxpr_key(value: Any) -> Hashable:
    if getattr(value, "consts", None):
        return _Identity(value)
    jaxpr = value.jaxpr if isinstance(value, core.ClosedJaxpr) else value
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _key(atom)
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
    body = tuple(
        (_equation_key(e), tuple(map(name, e.invars)), tuple(map(name, e.outvars)))
        for e in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))
