"""The functional constraints of `comd`, of which a step needs only the most violated."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fomjax._base import checks, shapes, tree
from fomjax._base.node import Node
from fomjax._base.scalars import finite_or_zero
from fomjax._base.tree import Scalar, Vector
from fomjax._engine import options
from fomjax._operators.common.pieces import flatten
from fomjax._oracles import user
from fomjax._oracles.linear import check_maps

FEAS_TOL = {"float64": 1e-8, "float32": 1e-6}
"""The default share: what a constraint that holds with equality can be computed to."""


class Constraints(Node):
    """c(x) ≤ 0, up to a tolerance.

    Attributes:
        values: x ↦ c(x), flattened.
        row: (x, i) ↦ a subgradient of cᵢ. The Jacobian is formed only if it was supplied.
        tolerance: The user's `feas_tol`, or None.
    """

    def __init__(self, constraints: Any, feas_tol: Scalar | None, like: Vector) -> None:
        c, dtype = user.finite_function(constraints, "constraints"), tree.real_dtype(like)

        def values(x: Vector) -> Array:
            result = checks.as_tree(c._value(x.tree), "the result of constraints")
            checks.require_real(result, "the result of constraints")
            return flatten(result)[0] * jnp.ones_like(tree.largest(x))

        def by_autodiff(x: Vector, i: Array) -> Vector:
            return tree.conjugate(jax.grad(lambda x: values(x)[i])(x))

        def from_jacobian(x: Vector, i: Array) -> Vector:
            rows, jacobian = jnp.shape(c._value(x.tree)), c._grad(x.tree)
            expected = jax.tree.map(lambda leaf: jnp.zeros(rows + leaf.shape), x.tree)
            if not shapes.are_same(jacobian, expected):
                raise ValueError(
                    f"its Jacobian must have one row for each constraint, so shape "
                    f"{shapes.of(expected)}, got {shapes.of(jacobian)}"
                )
            row = jax.tree.map(
                lambda J, v: jnp.asarray(J).reshape(-1, *v.shape)[i], jacobian, x.tree
            )
            return user.same_space(row, "the Jacobian of constraints", x, project=True)

        check_maps(c, "constraints", like)
        self.values = user.capture("constraints", values, like)
        if not self.values.out_types[0].size:
            raise ValueError("constraints returned no values: pass None if there are none")
        row = from_jacobian if c._has("grad") else by_autodiff
        self.row = user.capture("constraints", row, like, user.scalar_like(like).astype("int32"))
        self.tolerance = (
            None if feas_tol is None else options.non_negative(feas_tol, "feas_tol", dtype)
        )

    def allowance(self, start: Vector) -> Array:
        """How far each constraint may be violated: by default, a trace of its size at the start."""
        if self.tolerance is not None:
            return self.tolerance
        size = jnp.abs(self.values(start))
        return FEAS_TOL[size.dtype.name] * finite_or_zero(size)
