"""Rewriting a kernel's program, at every depth, into one that compiles sooner.

XLA gives each result a fusion of its own, with a copy of all the cheap operations that lead to it.
The scalar logic of a trial has dozens of results, and would be compiled dozens of times. So a small
value that is worth sharing is stored.
"""

from __future__ import annotations

import collections
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend import core

from fomjax._base import kernel
from fomjax._engine.cpu.reductions import as_loop

SMALL = 64
"""The most entries of a value to be stored: a scalar for each lane of the widest pool."""
FEWEST_COPIES = 10
"""The copies of operations that storing a value must save. Tuned on `fista` and `ssnal`."""


def rewritten(traced: Any) -> Any:
    """A jaxpr, closed or not, with the same results. Any other parameter is left as it is."""
    if isinstance(traced, tuple) and any(map(_is_jaxpr, traced)):
        return tuple(map(rewritten, traced))
    if not _is_jaxpr(traced):
        return traced
    if (inner := getattr(traced, "jaxpr", traced)) is not traced:
        new = rewritten(inner)
        return traced if new is inner else traced.replace(jaxpr=new)
    equations = [_with_inner_rewritten(as_loop(equation)) for equation in _with_stores(traced)]
    is_same = [*map(id, equations)] == [*map(id, traced.eqns)]
    return traced if is_same else traced.replace(eqns=equations)


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _with_inner_rewritten(equation: Any) -> Any:
    if equation.primitive.name == "reduce":  # whose function must stay one that LLVM vectorises
        return equation
    parameters = equation.params
    changed = {key: new for key, old in parameters.items() if (new := rewritten(old)) is not old}
    return equation.replace(params=parameters | changed) if changed else equation


def _variables(atoms: Any) -> set[Any]:
    return {atom for atom in atoms if isinstance(atom, core.Var)}


def _is_small_and_entrywise(equation: Any) -> bool:
    if len(equation.outvars) != 1 or equation.primitive.name in ("while", "scan", "cond"):
        return False
    kind = equation.outvars[0].aval
    return 0 < kind.size <= SMALL and all(a.aval.shape in ((), kind.shape) for a in equation.invars)


def _with_stores(jaxpr: Any) -> Iterator[Any]:
    readers = [equation.invars for equation in jaxpr.eqns] + [jaxpr.outvars]
    uses = collections.Counter(variable for atoms in readers for variable in _variables(atoms))
    leading_to: dict[Any, set[int]] = {}
    for number, equation in enumerate(jaxpr.eqns):
        if not (kernel.IS_WIDELY_TESTED and _is_small_and_entrywise(equation)):
            yield equation
            continue
        (result,) = equation.outvars
        chain = {number}.union(*(leading_to.get(v, ()) for v in _variables(equation.invars)))
        if len(chain) * (uses[result] - 1) < FEWEST_COPIES:
            leading_to[result] = chain
            yield equation
            continue
        (store,), value = jax.make_jaxpr(kernel.stored)(result.aval).eqns, core.Var(result.aval)
        yield equation.replace(outvars=[value])
        yield store.replace(invars=[value], outvars=[result])
