"""Finding the logistic loss in a bare lambda, however it is written.

Such a function is f(x) = ℓ(x) + Σₖ⟨cₖ, φₖ(vₖ(x))⟩, with ℓ and the vₖ affine. Each φₖ is softplus
or, for a ridge penalty, the square. This covers `softplus`, `logaddexp`, `log_sigmoid`, Optax's
binary cross-entropy, `log1p(exp(v))` and `log(1 + exp(v))`, with any weights and intercept.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fomjax._base import tree
from fomjax._base.tree import Vector
from fomjax._operators.exponential import decay, sigmoid
from fomjax._tracing.affine import is_affine
from fomjax._tracing.capture import Oracle
from fomjax._tracing.program import Constant, Operation, Program, separate


class Atom(NamedTuple):
    """A convex function of each entry, and its derivative."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]


SOFTPLUS = Atom(jax.jit(lambda v: jnp.where(v < 0, 0, v) + jnp.log1p(decay(v))), jax.jit(sigmoid))
SQUARE = Atom(jnp.square, lambda v: 2 * v)


class Use(NamedTuple):
    """An operation that gives φ(v − offset) + offset, or the sum of that."""

    atom: Atom
    v: int
    offset: int | Constant | None = None


def _is_real(kind: Any) -> bool:
    return kind.dtype in (np.float32, np.float64)


def _is_logaddexp(operation: Operation) -> bool:
    """By its body, since a name proves nothing."""
    if operation.name != "custom_jvp_call" or len(operation.inputs) != 2:
        return False
    if any(t.shape not in ((), operation.types[-1].shape) for t in operation.types):
        return False
    model = separate(jax.make_jaxpr(jnp.logaddexp)(*operation.types[:2]))[0].operations[-1]
    alone = lambda op: Program([Operation(op.equation, (0, 1), (2,))], 2, (), (2,))
    return alone(operation) == alone(model)


def _is_square(operation: Operation) -> bool:
    """Whether this gives v², or ⟨v, v⟩ for a vector."""
    name, types = operation.name, operation.types
    if name == "mul" or (name == "dot_general" and [t.ndim for t in types] == [1, 1, 0]):
        return operation.sources == [operation.inputs[0]] * 2 and types[0].dtype == types[2].dtype
    return name == "square" or (name == "integer_pow" and operation.equation.params["y"] == 2)


def _uses(oracle: Oracle) -> dict[int, Use]:
    """The atoms of real values that depend on x, by the number of their result."""
    program = oracle.program
    varies = program.propagate([True] * program.arity, False, lambda _, inputs: any(inputs))
    makers: dict[Any, Operation] = {n: op for op in program.operations for n in op.outputs}
    data: dict[Any, Any] = dict(zip(program.data, oracle.data, strict=True))

    def operands(source: Any, name: str) -> Any:
        is_made = varies(source) and source in makers and makers[source].name == name
        return makers[source].inputs if is_made else ()

    def is_one(source: Any) -> bool:
        number = source.value if isinstance(source, Constant) else data.get(source, 0)
        return not isinstance(number, jax.core.Tracer) and np.array_equal(number, 1)

    def match(operation: Operation) -> Use | None:
        name, types = operation.name, operation.types
        inputs: Any = sorted(operation.inputs, key=varies, reverse=True)
        if not any(map(varies, inputs)) or not all(_is_real(t) for t in types):
            return None
        if _is_logaddexp(operation) and not varies(inputs[1]):
            return Use(SOFTPLUS, *inputs)
        if name == "log" and (terms := sorted(operands(inputs[0], "add"), key=varies)):
            name, inputs = "log1p" if is_one(terms[0]) else name, terms[1:]
        if name == "log1p" and (exponent := operands(inputs[0], "exp")):
            return Use(SOFTPLUS, *exponent)
        return Use(SQUARE, inputs[0]) if _is_square(operation) else None

    return {op.outputs[0]: use for op in program.operations if (use := match(op))}


def has_softplus(oracle: Oracle) -> bool:
    return oracle.program.uses("exp") and any(u.atom is SOFTPLUS for u in _uses(oracle).values())


class Form:
    """The parts of an oracle of f. They mean nothing unless it `holds`."""

    def __init__(self, value: Oracle) -> None:
        self._oracle, self._uses = value, _uses(value)
        self._atoms = [use.atom for use in self._uses.values()]

    def _run(self, x: Vector, phis: list[Array] | None = None) -> tuple[Array, list[Array]]:
        """f and the vₖ. If `phis` are given, they stand in for the φₖ(vₖ)."""
        program, data = self._oracle.program, self._oracle.data
        values: dict[Any, Any] = dict(enumerate(jax.tree.leaves(x)))
        values |= zip(program.data, data, strict=True)
        read = lambda source: source.value if isinstance(source, Constant) else values[source]
        vs: list[Array] = []
        for operation in program.operations:
            if (use := self._uses.get(next(iter(operation.outputs), -1))) is None:
                results = operation.apply([*map(read, operation.inputs)])
            else:
                v = read(use.v) if use.offset is None else read(use.v) - read(use.offset)
                phi = use.atom.value(v) if phis is None else phis[len(vs)]
                phi = phi if use.offset is None else phi + read(use.offset)
                results, vs = [phi if operation.types[-1].ndim else jnp.sum(phi)], [*vs, v]
            values.update(zip(operation.outputs, results, strict=True))
        return read(program.results[0]), vs

    def holds(self, x: Vector) -> bool:
        arguments = Oracle(self.arguments, x)
        outer = lambda: Oracle(lambda x, phis: self._run(x, phis)[0], x, arguments.zeros())
        is_found = SOFTPLUS in self._atoms and is_affine(arguments.program, slice(None))
        return is_found and is_affine(outer().program, slice(None))

    def arguments(self, x: Vector) -> list[Array]:
        return self._run(x)[1]

    def value(self, x: Vector) -> Array:
        """Its derivatives take no logarithm, and nothing in it overflows."""
        return self._run(x)[0]

    def _weights(self, x: Vector, like: list[Array]) -> list[Array]:
        return jax.grad(lambda phis: self._run(x, phis)[0])(like)

    def slopes(self, vs: list[Array]) -> list[Array]:
        return [atom.slope(v) for atom, v in zip(self._atoms, vs, strict=True)]

    def gradient(self, x: Vector, slopes: list[Array]) -> Vector:
        """∇f(x) from the slopes of the φₖ there, with no forward product."""
        (value, _), pull = jax.vjp(lambda x: self._run(x, slopes), x)
        weighted = jax.tree.map(jnp.multiply, self._weights(x, slopes), slopes)
        return pull((jnp.ones_like(value), weighted))[0]

    def convex_sum(self, x: Vector, terms: list[Array]) -> Array:
        """Σₖ⟨cₖ, termₖ⟩ over the positive weights. Their signs may be known only at run time."""
        positive = [jnp.maximum(c, 0) for c in self._weights(x, terms)]
        return tree.inner(positive, terms)
