"""Pictures that compare solves. They need matplotlib, which is the optional extra `plot`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from fomjax._engine.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "performance_profile"]

# A profile runs this factor past its last rise, so that the share solved shows as a level stretch.
_MARGIN = 1.5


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
    _check(solutions_by_label)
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


def performance_profile(
    solutions_by_label: Mapping[str, Solution],
    cost: Mapping[str, ArrayLike] | None = None,
    *,
    solved: Mapping[str, ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the share of instances that each method solves within a factor τ of the least cost.

    This is the profile of Dolan and Moré (2002). If method s costs tₚₛ on instance p, it is

        ρₛ(τ) = |{p: tₚₛ ≤ τ·min_k tₚₖ}|/n,

    over all n instances. A failure costs ∞, and is within no factor, even if every method fails. So
    a curve starts at the share on which its method is the cheapest, ties included, and ends at the
    share that it solves.

    Args:
        solutions_by_label: Each method's solutions of the same instances, as `vmap` gives them, by
            its label in the legend.
        cost: An array in the shape of the batch for each label, such as seconds. By default it is
            `Solution.iterations`. NaN and ∞ are failures. Since 0 has no ratio, it counts as half
            of the least positive cost of any success.
        solved: A Boolean array in the shape of the batch for each label, such as a common test of
            accuracy. By default it is `Solution.converged`, so any other status is a failure.
        ax: The axes to draw on. By default they are those of a new figure.

    Returns:
        The axes, with one line for each label.

    Example:
        >>> from fomjax import plot
        >>> def solve(solver):
        ...     return jax.vmap(lambda b: solver(lambda x: jnp.cosh(x - b), None, 0.0))(jnp.ones(2))
        >>> solutions = {"plain": solve(fom.prox_gradient), "fast": solve(fom.fista)}
        >>> ax = plot.performance_profile(solutions, {"plain": [1.0, 6.0], "fast": [2.0, 2.0]})
        >>> print(ax.lines[0].get_xydata()[:2].tolist())
        [[1.0, 0.5], [3.0, 1.0]]
    """
    _check(solutions_by_label)
    ratios = _ratios(_costs(solutions_by_label, cost, solved))
    end = _MARGIN * np.max(ratios, initial=2, where=np.isfinite(ratios))
    if ax is None:
        ax = _pyplot().subplots()[1]

    for label, row in zip(solutions_by_label, np.sort(ratios), strict=True):
        factors = np.unique([1, *row[np.isfinite(row)], end])
        shares = np.searchsorted(row, factors, side="right") / row.size
        ax.step(factors, shares, where="post", label=str(label))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02), ylabel="share of instances solved")
    best = "fewest iterations" if cost is None else "least cost"
    ax.set_xlabel(f"within this factor of the {best}")
    ax.legend(loc="lower right")
    return ax


def _costs(solutions: Mapping[str, Solution], cost: Any, solved: Any) -> np.ndarray:
    """A row for each method and a column for each instance, with ∞ for a failure."""
    shapes = {label: np.shape(solution.status) for label, solution in solutions.items()}
    shape, *others = set(shapes.values())
    if others or 0 in shape:
        raise ValueError(
            "solutions_by_label must hold solutions of the same instances, and of at least one, "
            f"got batches of the shapes {shapes}"
        )
    if cost is None:
        cost = {label: solution.iterations for label, solution in solutions.items()}
    if solved is None:
        solved = {label: solution.converged for label, solution in solutions.items()}
    costs, successes = _rows(cost, "cost", shapes), _rows(solved, "solved", shapes)
    for label, row, success in zip(solutions, costs, successes, strict=True):
        if success.dtype != bool:
            raise TypeError(f"solved[{label!r}] must be Boolean, got {success.dtype}")
        if row.dtype.kind not in "iuf":
            raise TypeError(f"cost[{label!r}] must hold real numbers, got {row.dtype}")
        if np.any(row[success] < 0):
            raise ValueError(f"cost[{label!r}] must be at least 0, got {np.nanmin(row[success])}")
    return np.where(np.array(successes) & ~np.isnan(costs), np.array(costs, float), np.inf)


def _rows(arrays: Any, name: str, shapes: dict[str, tuple[int, ...]]) -> list[np.ndarray]:
    """Each label's array, flattened."""
    wanted = f"{name} must be a dict with an array for each of {list(shapes)}"
    if not isinstance(arrays, Mapping):
        raise TypeError(f"{wanted}, got {type(arrays).__name__}")
    if set(arrays) != set(shapes):
        raise ValueError(f"{wanted}, got one for {list(arrays)}")
    for label, shape in shapes.items():
        if np.shape(arrays[label]) != shape:
            raise ValueError(
                f"{name}[{label!r}] must have the shape {shape} of the batch, "
                f"got {np.shape(arrays[label])}"
            )
    return [np.asarray(arrays[label]).ravel() for label in shapes]


def _ratios(costs: np.ndarray) -> np.ndarray:
    """Each cost over the least in its column."""
    positive = costs[(costs > 0) & (costs < np.inf)]
    costs = np.where(costs == 0, positive.min() / 2 if positive.size else 1, costs)
    least = costs.min(axis=0)
    return costs / np.where(least < np.inf, least, 1)


def _check(solutions_by_label: Any) -> None:
    if not isinstance(solutions_by_label, Mapping) or not solutions_by_label:
        raise TypeError(
            'solutions_by_label must be a dict with at least one entry, such as {"fista": '
            f"solution}}, got {type(solutions_by_label).__name__}"
        )
    for label, solution in solutions_by_label.items():
        if not isinstance(solution, Solution):
            raise TypeError(f"{label!r} must be a fomjax.Solution, got {type(solution).__name__}")


def _values(label: str, solution: Solution) -> np.ndarray:
    """A row of recorded values for each instance."""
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
