"""The peers of B9 to B11. Those outside JAX set up their structure once, which is not timed."""

from __future__ import annotations

import contextlib
import functools
import io
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from benchmarks import peers, qp
from benchmarks.method import EXACT, TOLERANCES, Form, Run, jax_form
from fomjax._base import lapack

QPAX_ITERATIONS = tuple(range(6, 31))
"""Below a `solver_tol` of 1e-6 it runs to its `max_iter`, so that is what is searched."""
QPAX_TOL = 1e-9
QPAX_KAPPA = {"e": 1e-9, "i": 1e-15}
"""It smooths the gradients. For each back end, this left the least error."""


def qpax_ways() -> tuple[str, ...]:
    """On a CPU `vmap` is the slower way, and its batches of LAPACK calls can deadlock."""
    may_hang = lapack.MAY_DEADLOCK and jax.default_backend() == "cpu"
    return ("lax.map",) if may_hang else ("lax.map", "vmap")


def _on_standard(form: Form) -> Form:
    prepare = lambda problem: form.prepare(qp.Programs(*problem.standard()))
    return Form(**vars(form) | {"prepare": prepare})


def _each(how: str, solve: Callable[..., Any], *data: Array) -> Any:
    P, q, A, b, G, h = data
    if P.ndim == 2:
        return peers.each(how, lambda q, b, h: solve(P, q, A, b, G, h), q, b, h)
    return peers.each(how, solve, *data)


def qpax(how: str, by: str = "max_iter") -> Form:
    def program(*arguments: Any) -> Array:
        import qpax

        options = {"solver_tol": QPAX_TOL, by: arguments[-1]}
        return _each(how, lambda *data: qpax.solve_qp(*data, **options)[0], *arguments[:-1])

    ladder = QPAX_ITERATIONS if by == "max_iter" else TOLERANCES
    return _on_standard(jax_form("qpax", f"by {by}, {how}", program, needs="qpax", ladder=ladder))


def qpax_gradient(how: str, backend: str) -> Form:
    """The default back end, "e", is the faster, but in qpax 0.1.4 its gradient in G is 30% off.

    So it runs as qpax-rough, which is held only to the gradient in q of the median instance.
    """

    def program(*arguments: Any) -> Any:
        import qpax

        options = {"solver_tol": QPAX_TOL, "max_iter": arguments[-1], "backend": backend}
        solve = functools.partial(qpax.solve_qp_primal, target_kappa=QPAX_KAPPA[backend], **options)
        loss = lambda *data: jnp.sum(solve(*data) ** 2) / 2
        return peers.each(how, jax.grad(loss, range(6)), *arguments[:-1])

    name, accepts = (
        ("qpax", None) if backend == "i" else ("qpax-rough", qp.Gradients.roughly_accepts)
    )
    label = f'back end "{backend}", by max_iter, {how}'
    return jax_form(name, label, program, needs="qpax", ladder=QPAX_ITERATIONS, accepts=accepts)


def _two_sided(problem: qp.Programs) -> tuple[np.ndarray, ...]:
    """P, q, K and the bounds of Kx."""
    if isinstance(problem, qp.Control):
        P, q, C, lower, upper = problem.arrays
        force = np.full_like(q, qp.MOST_FORCE)
        return P, q, np.vstack([np.eye(len(P)), C]), np.c_[-force, lower], np.c_[force, upper]
    P, q, A, b, G, h = problem.arrays
    return P, q, np.concatenate([A, G], 1), np.c_[b, h - np.inf], np.c_[b, h]


def _prepare_osqp(polishing: bool, problem: qp.Programs) -> Run:
    import osqp

    P, q, K, lower, upper = _two_sided(problem)
    first_P, first_K = (M if M.ndim == 2 else M[0] for M in (P, K))
    matrices: list[dict[str, Any]] = [{}] * len(q)
    if P.ndim == 3:
        triangle = np.tril_indices(P.shape[1])
        matrices = [{"Px": M[triangle], "Ax": N.ravel("F")} for M, N in zip(P, K, strict=True)]
    solver, sparse = osqp.OSQP(), scipy.sparse.csc_matrix
    options = {"verbose": False, "warm_starting": False, "max_iter": peers.MAX_ITER}
    solver.setup(sparse(np.triu(first_P)), q[0], sparse(first_K), lower[0], upper[0], **options)
    rho = solver.settings.rho

    def run(tol: float) -> np.ndarray:
        solver.update_settings(eps_abs=tol, eps_rel=tol, polishing=polishing, rho=rho)
        answers = []
        with contextlib.redirect_stdout(io.StringIO()):  # it says when it has nothing to polish
            for k, own in enumerate(matrices):
                solver.update(q=q[k], l=lower[k], u=upper[k], **own)
                answers.append(solver.solve(raise_error=False).x)
        return np.array(answers)

    return run


def osqp(polishing: bool) -> Form:
    label = "updated in a loop" + ", polished" * polishing
    return Form("OSQP", label, functools.partial(_prepare_osqp, polishing), needs="osqp")


def _prepare_piqp(problem: qp.Programs) -> Run:
    import piqp

    solver, by_columns = piqp.DenseSolver(), np.asfortranarray
    if isinstance(problem, qp.Control):
        P, q, C, lower, upper = problem.arrays
        force = np.full(len(P), qp.MOST_FORCE)
        data = [{"c": c, "h_l": low, "h_u": up} for c, low, up in zip(q, lower, upper, strict=True)]
        solver.setup(P=by_columns(P), G=by_columns(C), x_l=-force, x_u=force, **data[0])
    else:
        names = "P", "c", "A", "b", "G", "h_u"
        data = [dict(zip(names, map(by_columns, one), strict=True)) for one in problem.instances()]
        solver.setup(**data[0])

    def run(tol: float) -> np.ndarray:
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tol)
        answers = []
        for own in data:
            solver.update(**own)
            solver.solve()
            answers.append(solver.result.x.copy())
        return np.array(answers)

    return run


def piqp() -> Form:
    return Form("PIQP", "dense, updated in a loop", _prepare_piqp, needs="piqp")


def _prepare_moreau(method: str, problem: qp.Programs) -> Run:
    import moreau

    P, q, A, b, G, h = problem.standard()
    K, sides = np.concatenate([A, G], -2), np.c_[b, h]
    masks = [M != 0 if M.ndim == 2 else np.ones(M.shape[1:], bool) for M in (P, K)]
    patterns = [v for m in map(scipy.sparse.csr_array, masks) for v in (m.indptr, m.indices)]
    values = [np.ascontiguousarray(M[..., mask]) for M, mask in zip((P, K), masks, strict=True)]
    cones = moreau.Cones(num_zero_cones=b.shape[1], num_nonneg_cones=h.shape[1])

    @functools.lru_cache(1)
    def solver_for(tol: float | None) -> Any:
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        options = {} if tol is None else {"ipm_settings": moreau.IPMSettings(**tolerances)}
        settings = moreau.Settings(solver=method, device="cpu", batch_size=len(q), **options)
        solver = moreau.CompiledSolver(q.shape[1], sides.shape[1], *patterns, cones, settings)
        solver.setup(*values)
        return solver

    def run(tol: float | None) -> np.ndarray:
        solver = solver_for(tol)
        if P.ndim == 3:
            solver.setup(*values)
        return solver.solve(q, sides).x

    return run


def moreau(method: str) -> Form:
    prepare, ladder = (
        functools.partial(_prepare_moreau, method),
        EXACT if method == "active_set" else TOLERANCES,
    )
    return Form("Moreau", f"{method}, batched", prepare, ladder, needs="moreau")
