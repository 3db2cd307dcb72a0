"""The proximal Newton method, a route of `minimize` for regressions on few variables."""

from __future__ import annotations

from typing import Any

import jax

from fomjax._base.tree import Vector
from fomjax._components.hessian_diagonal import ByEntry, ByProbes
from fomjax._components.preconditioner import Preconditioner
from fomjax._solvers import fista
from fomjax._solvers.prox_newton.derivatives import ByMatrix, hessian_oracle, prox_oracle
from fomjax._solvers.prox_newton.method import ProxNewton
from fomjax._terms.function import Function


def build(f: Any, g: Any, x: Vector) -> ProxNewton:
    """For an f with a second derivative, and a g whose prox is piecewise linear in each entry."""
    plain = fista.build(f, g, x)
    hessian = hessian_oracle(plain.f, x)
    if plain.preconditioner and isinstance(plain.preconditioner.hessian, ByEntry | ByProbes):
        plain = plain._replace(preconditioner=Preconditioner(ByMatrix(hessian)))
    is_users = lambda part: type(part) is Function
    is_convex = not any(map(is_users, jax.tree.leaves(f, is_users)))
    return ProxNewton(plain, hessian, prox_oracle(plain.g, x), is_convex)
