"""One step of FISTA on the dual of f(x) + g(Ax), which is to minimise f*(−A*y) + g*(y):

    u = ∇f*(−A*w),   v = prox_{g/s}(Au + w/s),   y⁺ = w + s(Au − v),   x⁺ = ∇f*(−A*y⁺),

where w is the extrapolation of y (Beck and Teboulle, 2014).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Prox, Scalar, Vector
from fomjax._components.line_search import Search, SearchResult, StepRule, Trial
from fomjax._components.momentum import Momentum, extrapolate, unless_undefined
from fomjax._engine.cpu.materialize import LARGE, materialize
from fomjax._oracles.conjugate import Dual, InnerState


class DualIterate(NamedTuple):
    """What one step hands to the next."""

    point: Dual
    previous: Dual
    momentum: Momentum
    search: Search
    inner: InnerState


class DualStep(NamedTuple):
    """How a trial went.

    Attributes:
        point: The new dual point.
        split: Gives the v that stands in for Ax, at which the new y is a subgradient of g. If v
            is large it is computed again, which costs less than to store it at each step.
        step_norm: ‖y⁺ − w‖, which is s‖Au − v‖.
    """

    point: Dual
    split: Callable[[], Vector]
    step_norm: Array
    result: SearchResult


def dual_step(
    f: Any, A: Any, prox: Prox, rule: StepRule, restart: bool, state: DualIterate, y_scale: Array
) -> tuple[DualIterate, DualStep]:
    """One trial. `y_scale` is the size of the terms that make up y, and so sets its rounding."""
    old, previous, momentum, search, inner = state
    s, (t, beta) = search.step, momentum.coefficients(search.step)
    w, p_w, u = extrapolate(old, previous, beta)
    if not f.extrapolates:
        u, inner = f.minimiser(p_w, u, inner)
    a = materialize(s, w, lambda: A.forward(u) + w * (1 / s))
    v = lambda: prox(a, 1 / s)
    if tree.size(w) < LARGE:
        v = functools.partial(lambda known: known, v())
    y = materialize(s, w, lambda: s * (a - v()))
    p = materialize(s, u, lambda: -A.adjoint(y))
    x, inner = f.minimiser(p, u, inner)
    new = Dual(y, p, x)

    end, start, last = lax.stop_gradient((new, Dual(w, p_w, u), old.y))
    d, onward = end.y - start.y, end.y - last
    scale: Scalar = 1.0
    if not tree.squares_fit(d):
        scale = first_usable(y_scale, 1)
        d, onward = d * (1 / scale), onward * (1 / scale)
    square, agreement = tree.inner_products((d, d), (d, onward))
    step_norm = scale * jnp.sqrt(square)
    result = rule.accept(search, Trial(f.curvature(start, end), step_norm, y_scale, y_scale), False)
    defined = ~jnp.isnan(step_norm)  # where f is only locally strongly convex, f* has a domain
    result = unless_undefined(result, search, defined, momentum.numerator != 0)

    moved = new, old, Momentum.after_move(t, s).reset(restart & (agreement < 0))
    stayed = old, previous, momentum.reset(~defined)
    point, previous, momentum = tree.where(result.accepted, moved, stayed)
    state = DualIterate(point, previous, momentum, result.search, inner)
    return state, DualStep(new, v, step_norm, result)
