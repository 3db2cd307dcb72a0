"""The proximal gradient method."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp

from fomjax import _tree as tree
from fomjax._engine.method import Method, Report, Result, Shortcut
from fomjax._engine.options import Callback, Options, spell_checked
from fomjax._engine.solution import Solution, Status
from fomjax._engine.solve import solve
from fomjax._solvers import forward_backward as fb
from fomjax._solvers.line_search import Backtracking, Search, StepRule, step_rule
from fomjax._solvers.smooth import Point, Smooth, smooth_term, through_hessian
from fomjax._solvers.terms import Proximable
from fomjax._tree import PyTree, Scalar, Vector


class ProxGradientState(NamedTuple):
    x: Vector
    search: Search
    scales: fb.Scales


class _Iterate(NamedTuple):
    point: Point
    search: Search
    scales: fb.Scales


class ProxGradient(Method):
    name: ClassVar = "prox_gradient"

    def __init__(self, f: Smooth, g: Proximable, rule: StepRule) -> None:
        self.f, self.g, self.rule = f, g, rule

    def objective(self, point: Point) -> Scalar:
        return self.f.value(point) + self.g.value(point.x)

    def init(self, x0: Vector, memory: Any) -> Any:
        x, search, scales = (x0, None, None) if memory is None else memory[:3]
        point = self.f.at(x)
        scales, estimate = fb.survey(self.f, point, self.g.value(x), scales)
        return _Iterate(point, self.rule.start(estimate, search), scales)

    def step(self, state: Any) -> tuple[Any, Report]:
        x, search, scales = state
        t = search.step
        z, trial, _, defined = fb.attempt(self.f, self.g.prox, x.x, x, t, scales)
        accepted, status, search = self.rule.judge(search, trial, self.f.supplied)
        measured, residual, noise = fb.measure(self.f, scales, trial, t)

        x, scales = tree.where(accepted, (z, measured), (x, scales))
        status = jnp.where(defined, status, int(Status.NON_FINITE))
        report = Report(self.objective(z), residual, noise, t, accepted, status)
        return _Iterate(x, search, scales), report

    def result(self, state: Any) -> Result:
        point, search, scales = state
        return Result(point.x, self.objective(point), ProxGradientState(point.x, search, scales))

    def shortcut(self) -> Shortcut | None:
        if (found := through_hessian(self.f)) is None:
            return None
        return Shortcut(self._replace(f=found[0]), found[0].hessian, found[1])

    def _forward(self, x: Vector, t: Scalar) -> Vector:
        return x - t * self.f.gradient(self.f.at(x))[0]

    def condition(self, x: Vector, dual: None, memory: Any) -> tuple[Vector, None]:
        t = memory.search.step
        return x - self.g.prox(self._forward(x, t), t), None

    def envelope(self, fixed: Self, x: Vector, dual: None, memory: Any) -> Scalar:
        t = memory.search.step
        return self.f.value(self.f.at(x)) + self.g.envelope(fixed._forward(x, t), t)


@spell_checked
def prox_gradient(
    f: Any,
    g: Any,
    x0: PyTree,
    *,
    step: Scalar | Backtracking | None = None,
    max_iter: int = 10_000,
    tol: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    state: Any = None,
    diff: str = "implicit",
    lanes: int | str | None = "auto",
) -> Solution:
    """Minimise f(x) + g(x) by the proximal gradient method, x ← prox_{tg}(x − t∇f(x)).

    The objective never rises, and its error falls as O(1/k). If f is not convex, the limit is a
    stationary point. `fista` solves the same model, usually much faster.

    Args:
        f: A smooth function: a `Function`, a bare callable, or None for zero.
        g: A closed convex `Function` with a prox, a set, or None.
        x0: The start: an array or a pytree of arrays.
        step: A fixed step, at most 1/L, or a `Backtracking`, which is the default.
        max_iter, tol, history, progress, callback, state, diff, lanes: As in `fista`.

    Example:
        >>> f = lambda x: 0.5 * jnp.sum((x - jnp.array([3.0, -2.0])) ** 2)
        >>> print(fom.prox_gradient(f, sets.nonnegative(), jnp.zeros(2)).x.round(6))
        [3. 0.]
    """

    def build(x: Vector) -> ProxGradient:
        smooth = smooth_term(f, "f", x, extrapolates=False)
        return ProxGradient(smooth, Proximable(g, "g", x), step_rule(step, tree.real_dtype(x)))

    return solve(build, x0, tol, state, Options(max_iter, history, progress, callback, diff, lanes))
