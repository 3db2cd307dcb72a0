"""Nested FISTA's step from y with the length τ, by the fast dual proximal gradient method:

    z = argmin φ(f(y) + J(z − y)) + g(Az) + ‖z − y‖²/(2τ).

The objective is multiplied by τ and each of J and A is divided by its gain. All vectors are then
in units of x, one dual step suits both blocks, and that step outlives changes of τ and J. Where A
is the identity, g stays beside the square instead, so that z comes from its prox.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import control, tree
from fomjax._base.random import noise_like
from fomjax._base.scalars import first_usable
from fomjax._base.tree import Map, Scalar, Vector, normalise
from fomjax._components import dual_step as ds
from fomjax._components.dual_step import Ascent, length
from fomjax._components.line_search import Search, StepRule
from fomjax._components.stopping.certificates import overlap
from fomjax._engine.method import RUNNING
from fomjax._oracles.conjugate import Dual, Effort, bend_by_slopes
from fomjax._oracles.proximable import Proximable
from fomjax._solvers.fista.method import Momentum


class Block(NamedTuple):
    """The term h(offset + Bd) of the move d = z − y.

    Attributes:
        gain: The typical length of a row of B.
    """

    h: Proximable
    offset: Vector
    forward: Map
    adjoint: Map
    gain: Array


def block(h: Proximable, offset: Vector, forward: Map, adjoint: Map) -> Block:
    direction, _ = normalise(noise_like(offset))
    return Block(h, offset, forward, adjoint, length(adjoint(direction)))


class Warm(NamedTuple):
    """Where the last solve left off: its two latest duals, with one part for each block."""

    duals: tuple[Vector, ...]
    others: tuple[Vector, ...]
    momentum: Momentum
    search: Search


class Answer(NamedTuple):
    """How a solve ended.

    Attributes:
        force: −Σ B*y over the blocks, at the duals y.
        splits: For each block, the point at which its dual is a subgradient.
        error: How far the splits are from the images of the move, relative to the move.
        units: For each block, the power of two by which it was divided.
        status: `RUNNING`, unless the solve failed.
    """

    warm: Warm
    force: Vector
    splits: tuple[Vector, ...]
    error: Array
    units: tuple[Array, ...]
    status: Array


class _Progress(NamedTuple):
    ascent: Ascent
    split: Vector
    size: Array
    error: Array
    steps: Array
    trials: Array
    running: Array
    status: Array


class Subproblem:
    """The scaled problem. It serves `dual_step` as f, as A and as the prox of g."""

    def __init__(
        self, blocks: list[Block], g: Proximable | None, y: Vector, tau: Array, warm: Warm
    ) -> None:
        self.blocks, self.g, self.y, self.tau, self.warm = blocks, g, y, tau, warm
        self.extrapolates, self.bend = g is None, bend_by_slopes
        # A dual is read off as (a − prox_{αh}(a))/α, which loses it unless α is large enough.
        tau, duals, offsets = lax.stop_gradient((tau, warm.duals, [b.offset for b in blocks]))
        eps = tree.epsilon(tau)
        self.units: list[Array] = []
        self.longest, self.rounding = jnp.full_like(tau, eps**-0.5), jnp.zeros_like(tau)
        for b, dual, offset in zip(blocks, duals, offsets, strict=True):
            direction, size = normalise(dual)
            active = overlap(direction, offset)
            least = first_usable(eps**0.125 * jnp.sqrt(active / size) / jnp.sqrt(tau), 0)
            unit = jnp.exp2(jnp.ceil(jnp.log2(first_usable(jnp.maximum(b.gain, least), 1)) - 0.07))
            self.units.append(unit)
            self.longest = jnp.minimum(
                self.longest, jnp.exp2(jnp.round(jnp.log2(4 * (unit / least) ** 2)))
            )
            self.rounding += active / unit

    def _parts(self, v: Vector) -> Any:
        return zip(self.blocks, self.units, v.tree, strict=True)

    def forward(self, d: Vector) -> Vector:
        pairs = zip(self.blocks, self.units, strict=True)
        return Vector([(b.offset + b.forward(d)) / unit for b, unit in pairs])

    def adjoint(self, y: Vector) -> Vector:
        first, *rest = (b.adjoint(part) / unit for b, unit, part in self._parts(y))
        return sum(rest, first)

    def prox(self, a: Vector, alpha: Scalar) -> Vector:
        parts = self._parts(a)
        return Vector([b.h.prox(v * u, alpha * (self.tau * u) * u) / u for b, u, v in parts])

    def minimiser(self, p: Vector, guess: Vector, effort: Effort) -> tuple[Vector, Effort]:
        return (p if self.g is None else self.g.prox(self.y + p, self.tau) - self.y), effort

    def _scaled(self, duals: tuple[Vector, ...]) -> Dual:
        y = Vector([dual * (self.tau * u) for dual, u in zip(duals, self.units, strict=True)])
        p = -self.adjoint(y)
        return Dual(y, p, self.minimiser(p, p, Effort())[0])

    def _unscaled(self, point: Dual) -> tuple[Vector, ...]:
        return tuple(part / (self.tau * unit) for _, unit, part in self._parts(point.y))

    def solve(self, rule: StepRule, max_iter: int, tol: Scalar, bounded: bool) -> Answer:
        """Take at most `max_iter` steps. `bounded` asks for a loop that has a reverse mode."""
        eps, most_trials = tree.epsilon(self.y), max_iter + max_iter // 4 + 16
        extent = length(self.y)

        def trial(old: _Progress) -> _Progress:
            search = old.ascent.search
            s = jnp.minimum(search.step, self.longest)
            ascent = old.ascent._replace(search=search._replace(step=s))
            size = old.size + s * (self.rounding + (0 if self.g is None else extent))
            ascent, outcome = ds.dual_step(self, self, self.prox, rule, True, ascent, size)
            dual, move = length(outcome.point.y), length(outcome.point.x)
            mismatch, noise = outcome.move / s, eps * (dual / s + self.rounding + extent)
            error = jnp.where(mismatch <= noise / 2, 0, mismatch / move)
            # The step gains about ‖d‖², and the mismatch must not cost more than that.
            done = error <= jnp.minimum(tol, first_usable(move / dual, 1))
            steps = old.steps + outcome.accepted
            running = ~(outcome.accepted & done) & (outcome.status == RUNNING)
            running &= (steps < max_iter) & (old.trials + 1 < most_trials)
            kept = tree.where(outcome.accepted, (outcome.split(), dual, error), old[1:4])
            new = _Progress(ascent, *kept, steps, old.trials + 1, running, outcome.status)
            return tree.cast_like(new, old)

        def masked(old: _Progress) -> tuple[_Progress, None]:
            return tree.where(old.running, trial(old), old), None

        duals, others, momentum, search = self.warm
        point = self._scaled(duals)
        ascent = Ascent(point, self._scaled(others), momentum, search, Effort())
        split = Vector([b.offset / u for b, u in zip(self.blocks, self.units, strict=True)])
        size, zero = length(point.y), jnp.int32(0)
        unknown, status = jnp.full_like(size, jnp.inf), jnp.int32(RUNNING)
        start = _Progress(ascent, split, size, unknown, zero, zero, jnp.bool_(True), status)
        if bounded:
            end, _ = control.scan(masked, start, most_trials)
        else:
            end = control.while_loop(lambda progress: progress.running, trial, start)

        point, other, momentum, search, _ = end.ascent
        # A solve that was cut short keeps its momentum, as the next is likely to be much the same.
        momentum = momentum.reset(end.steps < max_iter)
        warm = Warm(self._unscaled(point), self._unscaled(other), momentum, search)
        splits = tuple(part * unit for _, unit, part in self._parts(end.split))
        return Answer(warm, point.p / self.tau, splits, end.error, tuple(self.units), end.status)
