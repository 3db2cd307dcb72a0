"""Monotone FISTA (Beck and Teboulle, 2009b): x⁺ is the better of x and the prox step z, and

y⁺ = x⁺ + (t/t⁺)(z − x⁺) + ((t − 1)/t⁺)(x⁺ − x).
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from fomjax._base import tree
from fomjax._base.scalars import ROUNDING
from fomjax._components.line_search import Trial
from fomjax._components.momentum import Momentum
from fomjax._engine.method import Report


def keep_better(
    new: Any, report: Report, trial: Trial, may_rise: Array
) -> tuple[Any, Report, Array]:
    """The state and report of a step to z, undone if z is worse, and whether it was."""
    # Differences at the level of rounding must not hold x back while z converges.
    magnitude = jnp.abs(new.value) + trial.curvature.magnitude
    rounding = 2 * ROUNDING * tree.epsilon(magnitude) * magnitude
    worse = (report.value > new.value + rounding) & may_rise
    momentum = Momentum.after_pass(new.momentum.t, new.momentum.step)
    passed = new._replace(point=new.previous, previous=new.point, momentum=momentum)
    value = jnp.minimum(report.value, new.value)
    report = report._replace(value=value, residual=jnp.where(worse, jnp.inf, report.residual))
    return tree.where(worse, passed, new)._replace(value=value), report, worse
