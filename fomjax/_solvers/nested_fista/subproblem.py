"""Nested FISTA's step from y with the length τ, by the fast dual proximal gradient method:

    z = argmin φ(f(y) + J(z − y)) + g(Az) + ‖z − y‖²/(2τ).

The objective is multiplied by τ and each of J and A is divided by its scale. All vectors are then
in units of x, one dual step suits both blocks, and that step outlives changes of τ and J. Where A
is the identity, g stays beside the square instead, so that z comes from its prox.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import first_usable, nearest_power_of_two
from fomjax._base.tree import Map, Scalar, Vector, normalise
from fomjax._components.dual_step import DualIterate, dual_step
from fomjax._components.inner_solve import inner_solve
from fomjax._components.line_search import Search, SearchResult, StepRule
from fomjax._components.momentum import Momentum
from fomjax._components.scaling import block_scale
from fomjax._oracles.conjugate import Dual, InnerState, secant_curvature
from fomjax._oracles.proximable import Proximable

RESOLUTION = 0.125
"""A dual is read off as (a − prox_{αh}(a))/α. To keep most of its digits, √α must be at least
this power of ε of √(‖a‖/‖dual‖)."""
SPARE_SHARE, SPARE_TRIALS = 4, 16
"""Rejected trials may add a quarter to the steps, and some more while the first step is found."""


class Block(NamedTuple):
    """The term h(offset + Bd) of the move d = z − y, and the typical norm of a row of B."""

    h: Proximable
    offset: Vector
    forward: Map
    adjoint: Map
    row_norm: Array


def block(h: Proximable, offset: Vector, forward: Map, adjoint: Map) -> Block:
    direction, _ = normalise(noise_like(offset))
    return Block(h, offset, forward, adjoint, tree.fast_norm(adjoint(direction)))


class WarmStart(NamedTuple):
    """Where the last solve left off: its two latest duals, with one part for each block."""

    duals: tuple[Vector, ...]
    previous: tuple[Vector, ...]
    momentum: Momentum
    search: Search


class Answer(NamedTuple):
    """How a solve ended.

    Attributes:
        direction: −Σ B*y over the blocks, at the duals y.
        splits: For each block, the point at which its dual is a subgradient.
        error: How far the splits are from the images of the move, relative to the move.
        scales: For each block, the power of two by which it was divided.
    """

    warm: WarmStart
    direction: Vector
    splits: tuple[Vector, ...]
    error: Array
    scales: tuple[Array, ...]
    steps: Array
    status: Array


class _Accepted(NamedTuple):
    split: Vector
    y_norm: Array
    error: Array


class Subproblem:
    """The scaled problem. It serves `dual_step` as f, as A and as the prox of g."""

    def __init__(
        self, blocks: list[Block], g: Proximable | None, y: Vector, tau: Array, warm: WarmStart
    ) -> None:
        self.blocks, self.g, self.y, self.tau, self.warm = blocks, g, y, tau, warm
        self.extrapolates, self.curvature = g is None, secant_curvature
        tau, duals, offsets = lax.stop_gradient((tau, warm.duals, [b.offset for b in blocks]))
        eps = tree.epsilon(tau)
        self.scales: list[Array] = []
        self.longest, self.offset_terms = jnp.full_like(tau, eps**-0.5), jnp.zeros_like(tau)
        for b, dual, offset in zip(blocks, duals, offsets, strict=True):
            direction, size = normalise(dual)
            active = tree.absolute_inner(direction, offset)
            least = first_usable(eps**RESOLUTION * jnp.sqrt(active / size) / jnp.sqrt(tau), 0)
            self.scales.append(scale := block_scale(jnp.maximum(b.row_norm, least)))
            self.longest = jnp.minimum(self.longest, nearest_power_of_two(4 * (scale / least) ** 2))
            self.offset_terms += active / scale

    def _parts(self, v: Vector) -> Any:
        return zip(self.blocks, self.scales, v.tree, strict=True)

    def forward(self, d: Vector) -> Vector:
        pairs = zip(self.blocks, self.scales, strict=True)
        return Vector([(b.offset + b.forward(d)) / scale for b, scale in pairs])

    def adjoint(self, y: Vector) -> Vector:
        first, *rest = (b.adjoint(part) / scale for b, scale, part in self._parts(y))
        return sum(rest, first)

    def prox(self, a: Vector, alpha: Scalar) -> Vector:
        parts = self._parts(a)
        return Vector([b.h.prox(v * s, alpha * (self.tau * s) * s) / s for b, s, v in parts])

    def minimiser(self, p: Vector, guess: Vector, inner: InnerState) -> tuple[Vector, InnerState]:
        return (p if self.g is None else self.g.prox(self.y + p, self.tau) - self.y), inner

    def _scaled(self, duals: tuple[Vector, ...]) -> Dual:
        y = Vector([dual * (self.tau * s) for dual, s in zip(duals, self.scales, strict=True)])
        p = -self.adjoint(y)
        return Dual(y, p, self.minimiser(p, p, InnerState())[0])

    def _unscaled(self, point: Dual) -> tuple[Vector, ...]:
        return tuple(part / (self.tau * scale) for _, scale, part in self._parts(point.y))

    def solve(self, rule: StepRule, max_iter: int, tol: Scalar, reversible: bool) -> Answer:
        eps, extent = tree.epsilon(self.y), tree.fast_norm(self.y)

        def trial(old: tuple[DualIterate, _Accepted]) -> tuple[Any, SearchResult, Array]:
            state, last = old
            s = jnp.minimum(state.search.step, self.longest)
            state = state._replace(search=state.search._replace(step=s))
            y_scale = last.y_norm + s * (self.offset_terms + (0 if self.g is None else extent))
            state, step = dual_step(self, self, self.prox, rule, True, state, y_scale)
            y_norm, d_norm = tree.fast_norm(step.point.y), tree.fast_norm(step.point.x)
            mismatch, rounding = step.step_norm / s, eps * (y_norm / s + self.offset_terms + extent)
            error = jnp.where(mismatch <= rounding / 2, 0, mismatch / d_norm)
            last = tree.where(step.result.accepted, _Accepted(step.split(), y_norm, error), last)
            # The step gains about ‖d‖², and the mismatch must not cost more than that.
            is_good = error <= jnp.minimum(tol, first_usable(d_norm / y_norm, 1))
            return (state, last), step.result, is_good

        duals, previous, momentum, search = self.warm
        point = self._scaled(duals)
        state = DualIterate(point, self._scaled(previous), momentum, search, InnerState())
        split = Vector([b.offset / s for b, s in zip(self.blocks, self.scales, strict=True)])
        last = _Accepted(split, tree.fast_norm(state.point.y), jnp.full_like(extent, jnp.inf))
        max_trials = max_iter + max_iter // SPARE_SHARE + SPARE_TRIALS
        end = inner_solve(trial, (state, last), max_iter, max_trials, reversible)
        (state, last), steps, _, status = end

        # A solve that was cut short keeps its momentum, as the next is likely to be much the same.
        momentum = state.momentum.reset(steps < max_iter)
        duals, previous = self._unscaled(state.point), self._unscaled(state.previous)
        warm = WarmStart(duals, previous, momentum, state.search)
        splits = tuple(part * scale for _, scale, part in self._parts(last.split))
        direction = state.point.p / self.tau
        return Answer(warm, direction, splits, last.error, tuple(self.scales), steps, status)
