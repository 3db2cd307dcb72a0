"""Greedy FISTA (Liang, Luo and Schönlieb, 2022): y = x + (x − x⁻) from one restart to the next.

Restarts and the line search rein it in, so it is used only with both.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from fomjax._components.momentum import Momentum

FLATTENED = 256
"""The fall of ‖∇f‖ after which f may be far flatter than the step assumes, as in Poisson fits."""


def coefficient(momentum: Momentum) -> Array:
    return jnp.sign(momentum.t)


def restart_if_flattened(new: Any) -> Any:
    """Down an exponential, momentum would outrun the growth of the step. Begin both anew."""
    flat = new.residual.grad_norm < new.grad_norm_at_reset / FLATTENED
    return new._replace(
        grad_norm_at_reset=jnp.where(flat, new.residual.grad_norm, new.grad_norm_at_reset),
        search=new.search._replace(bracketed=new.search.bracketed & ~flat),
        momentum=new.momentum.reset(flat),
    )
