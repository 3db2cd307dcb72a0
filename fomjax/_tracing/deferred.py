"""A call that is traced only if it is lowered.

`lax.platform_dependent` traces the branch of every platform, and `custom_vmap` traces the unbatched
function even where its rule replaces it. For a solve, each of those takes as long as the program
that is kept.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import mlir

from fomjax._base import control
from fomjax._base.tree import PyTree
from fomjax._tracing.capture import oracles

_MUST_BE_SEEN = ("pure_callback", "opaque_linear", "sharding_constraint", "shard_map", "device_put")
"""JAX may search a program for these before it lowers it, to choose its devices."""
_SETTINGS = (
    "enable_x64",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)
"""A `with` block inside a jitted function may set these, and has ended when that is lowered."""

deferred_p = core.Primitive("deferred")
deferred_p.multiple_results = True


def can_defer(data: PyTree) -> bool:
    """Whether a function of this data, which adds no effect, has none that JAX must know of."""
    leaves = jax.tree.leaves(data)
    if any(jax.export.is_symbolic_dim(size) for leaf in leaves for size in leaf.shape):
        return False
    programs = [oracle.program for oracle in oracles(data)]
    return not control.is_split(leaves) and not any(
        program.has_effects or program.uses(*_MUST_BE_SEEN) for program in programs
    )


def call(function: Callable[[list[Any]], PyTree], leaves: Sequence[Any], types: PyTree) -> PyTree:
    """`function(leaves)`, whose results have these abstract types.

    It must close over no tracer. It can be neither batched nor differentiated.
    """
    kinds, structure = jax.tree.flatten(types)
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}

    def flat(*leaves: Any) -> list[Any]:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            results = jax.tree.leaves(function(list(leaves)))
        found, promised = ([(v.shape, v.dtype) for v in side] for side in (results, kinds))
        if found != promised:
            raise TypeError(f"a deferred call promised {promised}, but gives {found}")
        return results

    return jax.tree.unflatten(structure, deferred_p.bind(*leaves, function=flat, types=(*kinds,)))


def _run(*leaves: Any, function: Callable[..., list[Any]], types: Any) -> list[Any]:
    return function(*leaves)


deferred_p.def_impl(_run)
deferred_p.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(deferred_p, mlir.lower_fun(_run, multiple_results=True), cacheable=False)
