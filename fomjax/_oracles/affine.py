"""An affine callable as a linear map and an offset, checked where it rests on the user's word."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fomjax._base import checks, control, tree
from fomjax._base.control import origin
from fomjax._base.random import random_like
from fomjax._base.scalars import first_usable
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._oracles.user import capture
from fomjax._terms.affine import Trusted
from fomjax._terms.function import Function
from fomjax._terms.linear import LinearMap, derived_adjoint
from fomjax._tracing.affine import is_affine
from fomjax._tracing.capture import Layout, Oracle, call_compiled
from fomjax._tracing.forms import has_offset

FAR = 1024
"""The test goes this far out, which shows a map that saturates."""


def offset_by(f: Function, offset: PyTree) -> Function:
    """z ↦ f(z + offset), where None is 0."""
    return f if offset is None else f.shift(jax.tree.map(jnp.negative, offset))


@control.full_precision()
def linear_and_offset(A: LinearMap, name: str, like: Vector) -> tuple[LinearMap, PyTree]:
    """L and b with A(x) = Lx + b. b is None if it is 0 by construction.

    L is the derivative of A, since A(x) − b would lose a small x to rounding. An A that is not
    affine is refused or, if its data are traced, gets a b of NaN.
    """
    apply = lambda x: checks.unwrapped(A._forward(x))
    image = lambda x: Vector(checks.as_tree(apply(x.tree), f"the result of {name}"))
    whole, valid = capture(name, image, like), True
    if not is_affine(whole.program, slice(None)):
        # Transposing twice also takes a map that has a rule for reverse mode alone.
        adjoint = lambda y, x: derived_adjoint(apply, y, x)
        linear = Trusted(lambda x: derived_adjoint(lambda y: adjoint(y, x), x, apply(origin(x))))
        valid = _check(whole, capture(name, lambda x: Vector(linear._forward(x.tree)), like), name)
    elif has_offset(whole.program):
        linear = Trusted(lambda x: jax.jvp(apply, (origin(x),), (x,))[1])
    else:
        return Trusted(apply), None
    offset = whole(jax.tree.map(_unseen_zeros, origin(like))).tree
    checks.require_finite(offset, f"{name} at 0")
    return linear, checks.nan_unless(valid, offset)


def _unseen_zeros(zeros: Array) -> Array:
    """jaxlib 0.10.2 miscompiles a sum over the product of a large matrix with a constant one."""
    if zeros.ndim < 2 or checks.is_concrete(zeros):
        return zeros
    return zeros * lax.broadcasted_iota(zeros.dtype, zeros.shape, 0)


def linearity_limit(A: Oracle) -> float:
    """The relative error that a test of a map allows. The map may work in float32 inside."""
    epsilon = max(float(jnp.finfo(kind.dtype).eps) for kind in (*A.in_types, *A.out_types))
    return max(epsilon**0.5, 2 * checks.DATA_ROUNDING)


def _check(whole: Oracle, linear: Oracle, name: str) -> Scalar:
    limit = linearity_limit(whole)
    u = random_like(Vector(list(whole.in_types)), 0)
    probe = checks.frozen((whole, linear, u))
    if not checks.is_concrete(probe) or control.is_manual():
        return call_compiled(_departure, probe) <= limit
    with jax.core.eval_context():
        if not call_compiled(_departure, probe) <= limit:
            raise ValueError(
                f"{name} is not linear or affine (or not finite): compose needs x ↦ Ax + b. Write "
                "a smooth function of a map that is not affine as one callable"
            )
    return True


def _departure(layout: Layout, leaves: list[Any]) -> Array:
    """The worst entry of A(x) − Lx − b, relative to its terms, near 0 and far out on both sides."""
    whole, linear, u = layout.unpack(leaves)
    offset = whole(0 * u)

    def at(x: Vector) -> Array:
        Lx = linear(x)
        typical = first_usable(tree.largest(Lx), 0) + jnp.finfo(tree.real_dtype(Lx)).tiny
        relative = lambda error, b: jnp.abs(error) / (typical + jnp.abs(b))
        return tree.largest(jax.tree.map(relative, whole(x) - Lx - offset, offset))

    return jnp.max(jnp.stack([at(u), at(FAR * u), at(-FAR * u)]))
