"""Factorisations of an oracle's data, taken out of the oracle so that no loop repeats them.

XLA does not move them out of a loop, and an entry that factors on first use cannot leave the trace
that it is called in.
"""

from __future__ import annotations

from typing import Any

from fomjax._tracing.program import Program

FACTORISATIONS = ("svd", "eigh", "cholesky", "qr", "lu")


def hoist(program: Program, data: list[Any]) -> tuple[Program, list[Any]]:
    """If the program factors its data, run now all of it that does not depend on the arguments."""
    varying, fixed, rest = set(range(program.arity)), [], []
    for operation in program.operations:
        if operation.equation.effects or varying.intersection(operation.sources):
            varying.update(operation.outputs)
            rest.append(operation)
        else:
            fixed.append(operation)
    if not Program(fixed, 0, (), ()).uses(*FACTORISATIONS):
        return program, data
    read = [*(source for operation in rest for source in operation.sources), *program.results]
    kept = sorted({source for source in read if isinstance(source, int)} - varying)
    values = Program(fixed, 0, program.data, kept).run(data, ())
    return Program(rest, program.arity, kept, program.results), values
