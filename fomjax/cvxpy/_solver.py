"""fomjax behind CVXPY's interface for conic solvers."""

from __future__ import annotations

import time
from typing import Any, ClassVar, NamedTuple

import cvxpy.settings as names
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.constraints import SOC, ExpCone, NonNeg, SvecPSD, Zero
from cvxpy.reductions import solution as cvxpy_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from fomjax._engine.solution import Status
from fomjax.cvxpy._program import Program, in_precision
from fomjax.cvxpy._solve import Settings, solve

_STATUSES = {
    Status.CONVERGED: names.OPTIMAL,
    Status.STALLED: names.OPTIMAL_INACCURATE,
    Status.MAX_ITER: names.USER_LIMIT,
    Status.INFEASIBLE: names.INFEASIBLE,
    Status.UNBOUNDED: names.UNBOUNDED,
}
_compiled = jax.jit(solve)


class Answer(NamedTuple):
    """What `solve_via_data` hands to `invert`. `attributes` become the `solver_stats`."""

    status: str
    value: float
    x: np.ndarray
    y: np.ndarray
    attributes: dict[str, Any]


class _Kept(NamedTuple):
    """What CVXPY keeps for the next solve of a problem."""

    source: Any
    program: Program
    method: str | None
    state: Any


class Solver(ConicSolver):
    """A solver for CVXPY, as in `problem.solve(solver=fomjax.cvxpy.Solver())`.

    It solves min ½xᵀPx + qᵀx subject to Ax + b ∈ K, for the zero, non-negative, second-order,
    semidefinite and exponential cones, and fills in the values, the duals and the status. It works
    in float64 whatever JAX's setting is, except on a TPU. Problems of one structure share a
    compilation. `verbose` prints the steps, and `warm_start` carries on from the last solve.

    Args:
        **options: Those of `minimize`, such as `tol` and `max_iter`. They may also be given to
            `problem.solve`, and then take precedence.

    Example:
        >>> import cvxpy as cp
        >>> x = cp.Variable(2)
        >>> budget = cp.sum(x) <= 1
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [budget])
        >>> print(round(problem.solve(solver=fom.cvxpy.Solver()), 6), round(budget.dual_value, 6))
        0.5 1.0
    """

    SUPPORTED_CONSTRAINTS: ClassVar = [Zero, NonNeg, SOC, SvecPSD, ExpCone]
    EXP_CONE_ORDER: ClassVar = [0, 1, 2]
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING = TriangleKind.LOWER, True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        Settings("Solver", options)
        self._options = options

    # CVXPY drops a problem's reductions and its warm start when the solver differs from the last.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other)["_options"] == self._options

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        """The name in CVXPY's messages."""
        return "FOMJAX"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        """A quadratic objective is kept as it is."""
        return True

    def cite(self, data: Any) -> str:
        """A BibTeX entry."""
        return "@misc{fomjax, title = {fomjax: convex solvers and proximal operators in JAX}}"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Answer:
        """Solve the cone program that `apply` gave. CVXPY calls this."""
        options = self._options | {k: v for k, v in solver_opts.items() if k != "use_quad_obj"}
        if verbose:
            options.setdefault("callback", _print_step)
        source, cache = data[names.PARAM_PROB], {} if solver_cache is None else solver_cache
        start, size = time.perf_counter(), source.total_param_size
        with jax.enable_x64(jax.default_backend() != "tpu"):
            settings, dtype = Settings("Solver", options), jnp.result_type(float)
            kept = cache.get(self.name())
            if kept is None or kept.source is not source:
                program = in_precision(Program(source, np.arange(size), [size]), dtype)
                kept = _Kept(source, program, None, None)
            values, method = [_parameters(source).astype(dtype)], options.get("method")
            if settings.state is None:
                resumes = warm_start and kept.state is not None and kept.method == method
                state = kept.state if resumes else _blank_state(kept.program, values, settings)
                settings = settings._replace(state=state)
            if verbose:
                print(f"fomjax, in {dtype}: {kept.program.size} variables after presolve")
                print(f"{'step':>6} {'objective':>14} {'residual':>10}", flush=True)
            found = jax.device_get(_compiled(kept.program, values, settings))
            jax.effects_barrier()
        cache[self.name()] = kept._replace(method=method, state=found.state)

        status, steps = Status(int(found.status)), int(found.iterations)
        if verbose:
            print(f"{status.name} after {steps} steps, with the residual {found.residual:.2e}")
        seconds = time.perf_counter() - start
        attributes = {names.NUM_ITERS: steps, names.SOLVE_TIME: seconds, names.EXTRA_STATS: found}
        x, y = np.array(found.x, float), np.array(found.dual, float)
        return Answer(
            _STATUSES.get(status, names.SOLVER_ERROR), float(found.value), x, y, attributes
        )

    def invert(self, solution: Answer, inverse_data: Any) -> cvxpy_solution.Solution:
        """Name the parts of an answer by CVXPY's ids. CVXPY calls this."""
        status, duals = solution.status, {}
        if status in (*names.SOLUTION_PRESENT, names.INFEASIBLE):
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = utilities.get_dual_values(solution.y, utilities.extract_dual_value, constraints)
        if status not in names.SOLUTION_PRESENT:
            return cvxpy_solution.failure_solution(status, solution.attributes, duals)
        primal = {inverse_data[self.VAR_ID]: solution.x}
        return cvxpy_solution.Solution(status, solution.value, primal, duals, solution.attributes)


def _parameters(source: Any) -> np.ndarray:
    vector = np.zeros(source.total_param_size)
    for parameter in source.parameters:
        start = source.param_id_to_col[parameter.id]
        vector[start : start + parameter.size] = np.ravel(parameter.value, order="F")
    return vector


def _blank_state(program: Program, values: Any, settings: Settings) -> Any:
    """A state of NaN gives a cold start, by the same compiled program as a warm one."""
    blank = lambda kind: np.full(kind.shape, np.nan if kind.dtype.kind == "f" else 0, kind.dtype)
    plain = settings._replace(fixed=tuple((dict(settings.fixed) | {"lanes": None}).items()))
    return jax.tree.map(blank, _compiled.eval_shape(program, values, plain).state)  # traces faster


def _print_step(step: int, value: float, residual: float) -> None:
    if len(str(step).rstrip("0")) == 1:  # 1, 2, …, 10, 20, …, 100, 200, …
        print(f"{step:6d} {value:14.6e} {residual:10.2e}", flush=True)
