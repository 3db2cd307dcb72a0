"""The check of a promise that AA* = cI."""

from __future__ import annotations

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from fomjax._base import checks, control, tree
from fomjax._base.random import random_like
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._operators.common.pieces import tolerance


def allowance(x: PyTree) -> float:
    """The relative error that the promise is allowed. The map may work in float32 inside."""
    return max(tolerance(x), 2 * checks.DATA_ROUNDING)


@control.full_precision()
def probe(A: Any, like: PyTree) -> Scalar:
    """Try a `LinearMap` on random points shaped as `like`, and raise if it is not tight.

    Returns:
        True, or a flag for `nan_unless` if the map's data are traced.
    """
    # Only running a callable tells whether it closes over traced data.
    with contextlib.nullcontext() if control.is_manual() else jax.ensure_compile_time_eval():
        A = checks.frozen(A)
        draw = lambda like, seed: jax.tree.map(jnp.asarray, random_like(like, seed))
        x = draw(like, 0)
        Ax = A._forward(x)
        y = draw(Ax, 1)
        back = A._adjoint(y, x)
        # The worst entry, since a norm would hide one wrong row among many.
        error = tree.largest(Vector(A._forward(back)) / A._tight - Vector(y)) / tree.largest(y)
        # An inverse that is given as the adjoint passes that test with c = 1.
        length = tree.norm(back) / tree.norm(y)
        gap = (tree.inner(Ax, y) - tree.inner(x, back)) / tree.norm(x) / tree.norm(back)
        mismatch = jnp.maximum(jnp.abs(length / jnp.sqrt(A._tight) - 1), jnp.abs(gap))
        limit = allowance((x, y))
        is_tight, is_adjoint = error <= limit, mismatch <= limit
        valid = is_tight & is_adjoint
    if not checks.is_concrete(valid):
        return valid
    if not is_tight:
        is_complex = lambda v: any(map(jnp.iscomplexobj, jax.tree.leaves(v)))
        hint = ", or make x complex" if is_complex(y) and not is_complex(back) else ""
        raise ValueError(
            f"tight={float(A._tight):g} promises that AA* is that multiple of the identity, but a "
            f"probe finds a relative error of {float(error):.1g}, and ‖A*y‖² = "
            f"{float(length) ** 2:.6g}‖y‖²: correct tight or leave it out{hint}"
        )
    if not is_adjoint:
        raise ValueError(
            "the adjoint of a tight map fails the dot-product test ⟨Ax, y⟩ = ⟨x, A*y⟩: it must be "
            "tight times the inverse. Correct it or, if the map is written in JAX, leave it out"
        )
    return True
