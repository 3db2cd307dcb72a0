"""An array-valued function, linearised once at a point for many products with its Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fomjax._base import checks, shapes, tree
from fomjax._base.tree import PyTree, Vector
from fomjax._oracles import user
from fomjax._oracles.linear import check_maps
from fomjax._terms.linear import LinearMap
from fomjax._tracing.capture import Oracle


class Linearisation(NamedTuple):
    """f(x), d ↦ Jd and w ↦ J*w. What the products need of x is their data."""

    value: Vector
    forward: Oracle
    adjoint: Oracle


def linearisation_oracle(f: Any, name: str, like: Vector) -> Oracle:
    """x ↦ the `Linearisation` of f at x. The Jacobian is formed only if f supplies it."""
    if f is None:
        raise TypeError(f"{name} must be a Function or a callable that returns an array, got None")
    f = user.finite_function(f, name)
    check_maps(f, name, like)

    def value(x: Vector) -> Vector:
        result = checks.as_tree(f._value(x.tree), f"the result of {name}")
        return Vector(jax.tree.map(lambda v: user.widen(v, user.scalar_like(x)), result))

    def linearise(x: Vector) -> Linearisation:
        if f._has("grad"):
            result = value(x)
            adjoint = _rows_first(f._grad(x.tree), result.tree, x, name)
        else:
            result, vjp = jax.vjp(value, x)
            adjoint = lambda w: tree.conjugate(vjp(tree.conjugate(w))[0])
        forward = lambda d: LinearMap(adjoint)._adjoint(d, result)
        return Linearisation(result, Oracle(forward, x), Oracle(adjoint, result))

    return user.capture(name, linearise, like)


def _rows_first(
    jacobian: PyTree, value: PyTree, x: Vector, name: str
) -> Callable[[Vector], Vector]:
    """w ↦ J*w, for a Jacobian whose leading axes are those of the value."""
    if not isinstance(value, jax.Array) or jnp.iscomplexobj(value):
        raise user.Misfit(f"{name} must return one real array if it supplies its Jacobian")
    jacobian = checks.as_tree(jacobian, f"the Jacobian of {name}")
    wanted = jax.tree.map(lambda v: jax.ShapeDtypeStruct(value.shape + v.shape, v.dtype), x.tree)
    if not shapes.are_same(jacobian, wanted):
        raise user.Misfit(
            f"the Jacobian of {name} must have shape {shapes.of(wanted)}, with one row for "
            f"each entry of {name}, got {shapes.of(jacobian)}"
        )

    def adjoint(w: Vector) -> Vector:
        products = jax.tree.map(lambda rows: jnp.tensordot(w.tree, rows, value.ndim), jacobian)
        return user.same_space(products, name, x, project=True)

    return adjoint
