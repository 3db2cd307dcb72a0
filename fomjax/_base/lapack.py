"""Factorisations and triangular solves that cannot deadlock under `vmap`.

Before 0.11.1, jaxlib shares a batch of LAPACK calls among XLA's threads, and waits for them on one
of those threads. As many independent batches as there are cores then wait on each other for ever.
A call on one matrix waits for nothing, so where that may happen a CPU takes the matrices in turn.
"""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fomjax._base import control

FEW_CORES = 4
"""A model seldom has more independent factorisations, and more cores gain more from a batch."""

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
MAY_DEADLOCK = jax.__version_info__ < (0, 11, 1) and _CORES <= FEW_CORES


def _on_stacks(routine: Callable[..., Any], *stacks: Array) -> Any:
    """`routine` of matrices that have the same leading axes."""
    leading = stacks[0].shape[:-2]
    if math.prod(leading) <= 1 or control.is_split(stacks):  # a loop cannot take a sharded axis
        return routine(*stacks)

    def each(*stacks: Array) -> Any:
        rows = [v.reshape(math.prod(leading), *v.shape[-2:]) for v in stacks]
        found = lax.map(lambda row: routine(*row), rows)
        return jax.tree.map(lambda v: v.reshape(*leading, *v.shape[1:]), found)

    return lax.platform_dependent(*stacks, cpu=each, default=routine)


@functools.cache
def _in_turn(routine: Callable[..., Any], **options: Any) -> Callable[[Array], Any]:
    run = custom_vmap(functools.partial(_on_stacks, functools.partial(routine, **options)))

    @run.def_vmap
    def with_more_matrices(size: int, batched: list[bool], stack: Array) -> tuple[Any, Any]:
        found = jitted(stack)
        return found, jax.tree.map(lambda _: True, found)

    jitted = jax.jit(run)  # one trace for each shape, or solvers would take each for a new program
    return jitted


def factor(routine: Callable[..., Any], A: Array, **options: Any) -> Any:
    """`routine(A, **options)`, with no derivatives. It must take stacks, as `eigh` does."""
    A = lax.stop_gradient(A)
    return _in_turn(routine, **options)(A) if MAY_DEADLOCK else routine(A, **options)


@jax.custom_jvp
def cholesky(A: Array) -> Array:
    """The lower factor of a Hermitian matrix, from its lower triangle. NaN if it has none."""
    return factor(lax.linalg.cholesky, A, symmetrize_input=False)


@cholesky.defjvp
@control.full_precision()
def _cholesky_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """L⁻¹·dA·L⁻* is the sum of the lower triangular L⁻¹·dL and its adjoint."""
    L = cholesky(*primals)
    M = solve_lower(L, solve_lower(L, tangents[0]).conj().T)
    return L, L @ (jnp.tril(M) * (1 - jnp.eye(len(L), dtype=L.dtype) / 2))


@functools.cache
def _substitution(transposed: bool) -> Callable[[Array, Array], Array]:
    routine = functools.partial(_substitute, transposed)
    run = custom_vmap(functools.partial(_on_stacks, routine))

    @run.def_vmap
    def with_more_systems(size: int, batched: list[bool], L: Array, B: Array) -> tuple[Array, bool]:
        if batched[0]:
            return jitted(L, B if batched[1] else jnp.broadcast_to(B, (size, *B.shape))), True
        if control.is_split(B):
            return jax.vmap(routine, (None, 0))(L, B), True
        B = jnp.moveaxis(B, 0, -2)  # a shared matrix takes them as more columns
        X = jitted(L, B.reshape(*B.shape[:-2], size * B.shape[-1]))
        return jnp.moveaxis(X.reshape(B.shape), -2, 0), True

    jitted = jax.jit(run)
    return jitted


def _substitute(transposed: bool, L: Array, B: Array) -> Array:
    return lax.linalg.triangular_solve(L, B, left_side=True, lower=True, transpose_a=transposed)


@functools.partial(jax.jit, static_argnames="transposed")
def solve_lower(L: Array, b: Array, transposed: bool = False) -> Array:
    """L⁻¹b or L⁻ᵀb, for a lower triangular L and a vector or matrix b of the same dtype."""
    L, B = control.vary((L, b if b.ndim == 2 else b[:, None]), control.varying_axes((L, b)))
    if not MAY_DEADLOCK:
        return _substitute(transposed, L, B).reshape(b.shape)
    product = control.full_precision()(lambda X: (jnp.tril(L).T if transposed else jnp.tril(L)) @ X)
    solver = lambda how: lambda _, B: _substitution(how)(lax.stop_gradient(L), B)
    X = lax.custom_linear_solve(product, B, solver(transposed), solver(not transposed))
    return X.reshape(b.shape)
