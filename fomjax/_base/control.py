"""Control flow and precision that hold on every platform and under `jax.shard_map`.

`shard_map` types each value by the mesh axes along which it varies, and a loop's carry must keep
its type. The loops here cast a constant start to the type that the body gives it.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun

from fomjax._base.tree import PyTree, where

T = TypeVar("T")

_STAYS_INSIDE = {"_xla_disable_loop_instr_hoisting": "true"}
"""A hint that JAX does not document. Where XLA ignores it, only time is lost."""


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Trace matrix products at the highest precision, unless the user has chosen one.

    Accelerators round the factors of float32 products by default, which stalls a line search.
    Works as a decorator too.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield


def is_manual() -> bool:
    """Whether this code is being traced inside `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _types(tree: PyTree) -> list[Any]:
    leaves = jax.tree.leaves(tree)
    return [v if isinstance(v, jax.core.ShapedArray) else jax.typeof(v) for v in leaves]


def is_split(tree: PyTree) -> bool:
    """Whether the type of some leaf (an array or an abstract value) shards it explicitly."""
    return any(any(kind.sharding.spec) for kind in _types(tree))


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The mesh axes along which some leaf (an array or an abstract value) varies."""
    return frozenset().union(*(kind.manual_axis_type.varying for kind in _types(tree)))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as varying along `axes`."""

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def zeros_of(kind: Any) -> jax.Array:
    """Zeros of an abstract type. Under a trace, `zeros_like` drops a concrete array's sharding."""
    sharding = kind.sharding if is_split(kind) else None
    return vary(jax.numpy.zeros(kind.shape, kind.dtype, out_sharding=sharding), varying_axes(kind))


def origin(like: T) -> T:
    """Zeros with the types of these arrays."""
    return jax.tree.map(lambda leaf: zeros_of(jax.typeof(leaf)), like)


def _output_axes(function: Callable[..., Any], *args: Any) -> frozenset[Any]:
    if not is_manual():
        return frozenset()
    return varying_axes((args, jax.make_jaxpr(lambda *a: function(*a))(*args).out_avals))


def while_loop(keep_going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`."""
    axes = _output_axes(lambda carry: (keep_going(carry), body(carry)), start)
    return lax.while_loop(keep_going, lambda carry: vary(body(carry), axes), vary(start, axes))


def scan(body: Callable[[T], tuple[T, Any]], start: T, length: int) -> tuple[T, Any]:
    """`lax.scan` over no inputs. It can be differentiated in reverse."""
    axes = _output_axes(body, start)
    return lax.scan(lambda carry, _: vary(body(carry), axes), vary(start, axes), length=length)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, except inside `shard_map`, where `vmap` of it breaks the types of shared data."""
    if is_manual():
        return where(condition, if_true(), if_false())
    return lax.cond(condition, if_true, if_false)


def lazy_cond(needed: Any, fix: Callable[[T], T], value: T) -> T:
    """`fix(value)` if needed, else `value`.

    Under `vmap`, `lax.cond` always pays for both branches. This pays for `fix` only when some
    instance needs it. It has no reverse-mode derivative.
    """
    once = lambda start: while_loop(lambda c: c[0], lambda c: (c[0] & False, fix(c[1])), start)[1]
    traced, shape = jax.make_jaxpr(once, return_shape=True)((needed, value))
    # Under vmap, XLA cannot see that the loop runs at most once, and would move all the work out.
    with set_xla_metadata(**_STAYS_INSIDE):
        results = jaxpr_as_fun(traced)(*jax.tree.leaves((needed, value)))
    return jax.tree.unflatten(jax.tree.structure(shape), results)


def preserve_custom_jvp(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, keeping the custom derivative rules inside it.

    Differentiating a scan in reverse can strip the rule from a bare `custom_jvp`, which breaks the
    next derivative. It leaves a checkpoint whole, and this one recomputes nothing. JAX cannot keep
    complex values across it, so those go without.
    """
    leaves = jax.tree.leaves(args)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    if not traced or any(map(jax.numpy.iscomplexobj, leaves)):
        return function(*args)
    policy = jax.checkpoint_policies.everything_saveable
    wrap = functools.partial(jax.checkpoint, prevent_cse=False, policy=policy)
    return wrap(wrap(lambda *args: function(*args)))(*args)  # linearising peels one off
