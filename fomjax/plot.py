"""Pictures of convergence. They need matplotlib, which is the optional extra `plot`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fomjax._engine.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence"]


def __dir__() -> list[str]:
    return __all__


def convergence(
    solutions_by_label: Mapping[str, Solution],
    optimum: float | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the objective F(xₖ) of each solution against the iteration k.

    Args:
        solutions_by_label: Solutions made with `history=True`, by their label in the legend. A
            batch from `vmap` gives one line for each instance, in one colour.
        optimum: The optimal value F*. With it, |F(xₖ) − F*| is drawn on a logarithmic axis.
        ax: The axes to draw on. By default they are those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from fomjax import plot
        >>> solution = fom.fista(lambda x: jnp.cosh(x - 1), None, 0.0, history=True)
        >>> print(plot.convergence({"fista": solution}, optimum=1.0).get_yscale())
        log
    """
    if not isinstance(solutions_by_label, Mapping) or not solutions_by_label:
        raise TypeError(
            'solutions_by_label must be a dict with at least one entry, such as {"fista": '
            f"solution}}, got {type(solutions_by_label).__name__}"
        )
    curves = {label: _values(label, solution) for label, solution in solutions_by_label.items()}
    if optimum is not None and (np.ndim(optimum) or not np.isfinite(optimum)):
        raise ValueError(f"optimum must be one finite number or None, got {optimum!r}")
    if ax is None:
        ax = _pyplot().subplots()[1]

    for label, values in curves.items():
        heights = values if optimum is None else np.abs(values - float(optimum))
        steps = np.arange(1, values.shape[1] + 1)
        (line,) = ax.plot(steps, heights[0], label=str(label))
        if len(heights) > 1:
            ax.plot(steps, heights[1:].T, color=line.get_color())
    if optimum is not None:
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="iteration", ylabel="objective" if optimum is None else "|objective − optimum|")
    ax.legend()
    return ax


def _values(label: Any, solution: Any) -> np.ndarray:
    """A row of recorded values for each instance."""
    if not isinstance(solution, Solution):
        raise TypeError(f"{label!r} must be a fomjax.Solution, got {type(solution).__name__}")
    if solution.history is None:
        raise ValueError(f"the solution {label!r} has no history: solve with history=True")
    values = np.asarray(solution.history.value, float)
    return values.reshape(-1, values.shape[-1])[:, : np.max(solution.iterations)]


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("fomjax.plot needs matplotlib: pip install 'fomjax[plot]'") from error
    return plt
