"""Taking the branches out of a program, for a device that waits for the host at each of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import core

from fomjax._base import tree
from fomjax._base.tree import Scalar
from fomjax._tracing.invariants import FACTORISATIONS
from fomjax._tracing.program import Operation, separate

_SERIAL = (*FACTORISATIONS, "pure_callback", "opaque_linear")
"""Beside any of these, as beside a loop of unknown length, one more wait does not count."""


class Branchless:
    """A closed jaxpr that computes both sides of each `cond`, and each cheap `lazy_cond`.

    Attributes:
        work: The entries that it reads outside its `lazy_cond`s, or ∞ if that part is serial.
        costly: The `lazy_cond`s that would more than double it.
    """

    def __init__(self, traced: Any) -> None:
        self._program, self._data = separate(traced, hoist_numbers=False)
        equations = [operation.equation for operation in self._program.operations]
        self.work = sum(_work(equation) for equation in equations if not _is_lazy(equation))
        self.costly = [e for e in equations if _is_lazy(e) and _work(e) > self.work]

    def run(self, arguments: Sequence[Any], *, in_full: bool) -> tuple[list[Any], Scalar]:
        """The results, and whether they are void: unless `in_full`, costly branches are skipped."""
        needs = []

        def apply(operation: Operation, operands: list[Any]) -> list[Any]:
            if not any(operation.equation is equation for equation in self.costly):
                return _with_all_branches(operation, operands)
            if in_full:
                return operation.apply(operands)
            carry = operands[operation.equation.params["body_nconsts"] :]
            needs.append(carry[0])
            return carry

        results = self._program.run(self._data, arguments, apply)
        return results, bool(needs) and jnp.any(jnp.stack(needs))


def _with_all_branches(operation: Operation, operands: list[Any]) -> list[Any]:
    def run(closed: Any, arguments: list[Any]) -> list[Any]:
        program, data = separate(closed, hoist_numbers=False)
        return program.run(data, arguments, _with_all_branches)

    parameters = operation.equation.params
    if operation.name == "cond" and not parameters.get("branches_platforms"):
        sides = [run(side, operands[1:]) for side in parameters["branches"]]
        return [lax.select_n(operands[0], *each) for each in zip(*sides, strict=True)]
    if _is_lazy(operation.equation):
        carry = operands[parameters["body_nconsts"] :]
        return tree.where(carry[0], run(parameters["body_jaxpr"], operands), carry)
    return operation.apply(operands)


def _work(equation: Any) -> float:
    """The entries that an operation reads, if it takes every branch."""
    name, parameters = equation.primitive.name, equation.params
    if equation.effects or name in _SERIAL or (name == "while" and not _is_lazy(equation)):
        return math.inf
    inner = list(core.jaxprs_in_params(parameters))
    if inner and name != "reduce" and not name.startswith("scatter"):
        taken = inner[-1:] if parameters.get("branches_platforms") else inner
        return max(parameters.get("length", 1), 1) * sum(_work(e) for j in taken for e in j.eqns)
    shapes = (getattr(atom.aval, "shape", ()) for atom in equation.invars)
    return sum(math.prod(n for n in shape if isinstance(n, int)) for shape in shapes)


def _is_lazy(equation: Any) -> bool:
    """Whether this is the loop of `control.lazy_cond`, whose body clears the flag that it tests."""
    if equation.primitive.name != "while":
        return False
    test, body = (equation.params[name].jaxpr for name in ("cond_jaxpr", "body_jaxpr"))
    if test.eqns or test.outvars[0] is not test.invars[0] or test.outvars[0].aval.shape:
        return False
    makers = {variable: maker for maker in body.eqns for variable in maker.outvars}

    def is_false(atom: Any) -> bool:
        if isinstance(atom, core.Literal):
            return not atom.val
        keeps_false = atom in makers and makers[atom].primitive.name in ("and", "pvary")
        return keeps_false and any(map(is_false, makers[atom].invars))

    return is_false(body.outvars[0])
