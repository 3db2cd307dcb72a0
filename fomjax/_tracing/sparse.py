"""Finding the sparse matrix in a function of Aw, from its traced operations.

A product is either that of a BCOO or BCSR matrix, or the gather and scatter that `Sparse` makes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base.tree import Vector
from fomjax._terms.linear import Sparse
from fomjax._tracing.capture import Oracle
from fomjax._tracing.forms import only_moves
from fomjax._tracing.program import Constant, Operation, Program

Source = int | Constant


class Factored(NamedTuple):
    """f(x) = outer(matrix·pick(x), [the leaves of x that `direct` numbers])."""

    matrix: Sparse
    pick: Callable[[Vector], Array]
    outer: Callable[[Array, list[Array]], Array]
    direct: tuple[int, ...]


class _Product(NamedTuple):
    """The operation that gives a product, its vector, and the arrays of its matrix.

    Attributes:
        coordinates: Takes the `arrays` to the values, rows and columns.
        onto: What the product is added to.
    """

    last: Operation
    vector: Source
    arrays: tuple[Source, ...]
    coordinates: Callable[..., tuple[Array, Array, Array]]
    onto: Source = Constant(0)


def _of_jax_matrix(operation: Operation) -> _Product | None:
    if operation.name not in ("bcoo_dot_general", "bcsr_dot_general"):
        return None
    *arrays, vector = operation.inputs
    contracted, batched = operation.equation.params["dimension_numbers"]
    shape = operation.equation.params["lhs_spinfo"].shape
    if any(batched) or len(shape) != 2 or any(operation.types[i].ndim != 1 for i in (0, -2, -1)):
        return None

    def coordinates(
        values: Array, indices: Array, starts: Any = None
    ) -> tuple[Array, Array, Array]:
        if starts is None:
            pair = indices[:, 0], indices[:, 1]
        else:
            ends = jnp.zeros_like(indices).at[starts[1:]].add(1, mode="drop")
            pair = jnp.cumsum(ends, dtype=ends.dtype), indices
        (axis,), _ = contracted
        rows, columns = (jnp.where(i < 0, i + n, i) for i, n in zip(pair, shape, strict=True))
        return (values, rows, columns) if axis else (values, columns, rows)

    return _Product(operation, vector, tuple(arrays), coordinates)


def _of_gather(operation: Operation, makers: dict[Source, Operation]) -> _Product | None:
    """onto.at[rows].add(values * vector[columns]), where indices out of range are padding."""

    def is_plain(op: Operation | None, name: str) -> bool:
        if op is None or op.name != name or op.types[1].shape[1:] != (1,):
            return False
        is_padded = op.equation.params["mode"] is lax.GatherScatterMode.FILL_OR_DROP
        return is_padded and all(kind.ndim == 1 for kind in (op.types[0], *op.types[2:]))

    maker = lambda source: makers.get(source) if isinstance(source, int) else None
    if not is_plain(operation, "scatter-add"):
        return None
    onto, rows, terms = operation.inputs
    if (times := maker(terms)) is None or times.name != "mul":
        return None
    values, gather = times.inputs[0], maker(times.inputs[1])
    if (
        gather is None
        or not is_plain(gather, "gather")
        or gather.equation.params["fill_value"] != 0
    ):
        return None
    if len({kind.shape for kind in times.types}) > 1:
        return None
    coordinates = lambda values, rows, columns: (values, rows[:, 0], columns[:, 0])
    return _Product(
        operation, gather.inputs[0], (values, rows, gather.inputs[1]), coordinates, onto
    )


def _are_same(a: Source, b: Source, makers: dict[Source, Operation]) -> bool:
    """Whether two values come from the same operations, as when a product is written twice."""
    if a == b or not (isinstance(a, int) and isinstance(b, int) and a in makers and b in makers):
        return bool(a == b)
    p, q = makers[a], makers[b]
    is_alike = (p.name, len(p.inputs), p.outputs.index(a)) == (
        q.name,
        len(q.inputs),
        q.outputs.index(b),
    )
    pairs = zip(p.inputs, q.inputs, strict=False)
    return (
        is_alike
        and p.equation.params == q.equation.params
        and all(_are_same(*pair, makers) for pair in pairs)
    )


def factor(value: Oracle) -> Factored | None:
    """None unless f has just one product of a real sparse matrix with entries of x."""
    program, data = value.program, dict(zip(value.program.data, value.data, strict=True))
    makers: dict[Source, Operation] = {n: op for op in program.operations for n in op.outputs}
    moves = program.propagate([True] * program.arity, False, lambda _, inputs: any(inputs))
    found = [_of_jax_matrix(op) or _of_gather(op, makers) for op in program.operations]
    products = [p for p in found if p and moves(p.vector)]
    copies = [p.last.outputs[0] for p in products]
    if not copies or not all(_are_same(copy, copies[0], makers) for copy in copies):
        return None
    if any(operation.equation.effects for operation in program.operations):
        return None
    (_, vector, arrays, coordinates, onto), image = products[0], products[0].last.types[-1]
    picking = program.pruned([vector])
    if any(map(moves, (*arrays, onto))) or not only_moves(picking) or image.dtype.kind != "f":
        return None

    def run(part: Program, arguments: Any) -> list[Any]:
        return part.run([data[number] for number in part.data], arguments)

    pick = lambda x: run(picking, jax.tree.leaves(x))[0]
    kind = jax.eval_shape(pick, [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in value.in_types])
    values, rows, columns = coordinates(*run(program.pruned(arrays), ()))
    if not values.dtype == kind.dtype == image.dtype:
        return None
    matrix = Sparse(values, rows, columns, (image.size, kind.size))

    others = [op for op in program.operations if not set(op.outputs) & set(copies)]
    rest = Program(others, program.arity, [*program.data, *copies], ()).pruned(program.results)
    read = {*(source for op in rest.operations for source in op.sources), *program.results}
    direct = tuple(number for number in range(program.arity) if number in read)

    def outer(z: Array, leaves: list[Array]) -> Array:
        known = data | dict.fromkeys(copies, z + run(program.pruned([onto]), ())[0])
        arguments = map(dict(zip(direct, leaves, strict=True)).get, range(program.arity))
        return rest.run([known[number] for number in rest.data], list(arguments))[0]

    return Factored(matrix, pick, outer, direct)
