"""Differentiate the problems in both modes, and judge each derivative right, NaN or wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import fomjax as fom
from fomjax import functions, sets
from tests.stress_derivatives import problems

LIMIT = {"float64": 1e-3, "float32": 5e-2}
MODELS = [("lasso", 16, 48), ("group lasso", 32, 24), ("lasso", 528, 4), ("filter", 600, 12)]
"""Families, sizes and counts. The sizes lie on both sides of the dense fallback's 512 unknowns."""
ON_THE_DUAL = ("prox_gradient", "fista")
"""These solve a filter's dual problem, and their output is Dᵀy = w(b − x)."""


def differences(taps, x):
    return taps[0] * x[:-2] + taps[1] * x[1:-1] + taps[2] * x[2:]


def times_blocks(blocks, x):
    return jnp.sum(blocks * x.reshape(-1, 1, problems.BLOCK), 2).ravel()


def solve(name, family, p, b, w, lam):
    """The output, Mx and the status, for data that equal p's but may have tangents."""
    zeros, total = jnp.zeros_like(b), functions.zero().tilt(1.0)
    loss = fom.Function(
        lambda z: 0.5 * jnp.sum(w * (z - b) ** 2), prox=lambda z, a: (z + a * w * b) / (1 + a * w)
    )
    if family == "filter":
        M, A, g = lambda x: x, functools.partial(differences, p.shape), lam * functions.l1()
        if name in ON_THE_DUAL:
            pull = lambda y: jax.linear_transpose(A, b)(y)[0]
            energy = lambda y: 0.5 * jnp.sum(w * (b - pull(y) / w) ** 2)
            solution = getattr(fom, name)(energy, sets.box(-lam, lam), zeros[2:])
            return pull(solution.x), zeros, solution.status
    else:
        M = functools.partial(times_blocks, p.shape)
        A, g = None, lam * functions.l1()
        if family == "group lasso":
            zeros, g = zeros.reshape(-1, 2), lam * functions.along(functions.euclidean_norm(), 1)
    f = lambda x: loss(M(x))
    if name == "fdpg" and family != "filter":  # an inner solve would take minutes
        inverse = jnp.linalg.inv(p.shape)
        back = lambda v: b + times_blocks(inverse.mT, v) / w
        f = fom.Function(f, grad_conj=lambda v: times_blocks(inverse, back(v)).reshape(v.shape))
    terms = {
        "sfista": (f, g, A, None),
        "ssnal": (f, g, A, None) if family == "filter" else (f, None, None, g),
        "minimize": ([f, g.compose(A)],),
        "adlpmm": (loss, g, A) if family == "filter" else (g, loss, M),
        "fdpg": (f, g, A),
        "nested_fista": (total, lambda x: f(x)[None], g, A),
    }.get(name, (f, g))
    solution = getattr(fom, name)(*terms, zeros)
    return solution.x.ravel(), M(solution.x), solution.status


def derivatives(name, family, p):
    """The derivatives along p's tangent and along λ alone, the gradient, and the status."""

    def output(*data):
        x, fit, status = solve(name, family, p, *data)
        return jnp.where(p.by_fit, fit, x), status

    _, push, status = jax.linearize(output, p.b, p.w, p.lam, has_aux=True)
    gradient = jax.linear_transpose(push, p.b, p.w, p.lam)(p.cotangent)
    tangents = [jnp.stack([t, 0 * t if t.ndim else t]) for t in p.tangent]
    return jax.lax.map(lambda t: push(*t), tangents), gradient, status


def errors(p, jacobians, forward, gradient):
    """The worst relative error of each mode, each array in norm."""
    norm, cotangent = np.linalg.norm, np.asarray(p.cotangent, float)
    along = [np.dot(J, np.asarray(t, float)) for J, t in zip(jacobians, p.tangent, strict=True)]
    # A derivative that is exactly 0 is measured against the rounding of the others.
    least = 1e-4 * norm(sum(along)) or 1.0
    expected = sum(along), along[2]
    of_forward = [norm(a - e) / max(norm(e), least) for a, e in zip(forward, expected, strict=True)]
    # The gradient in λ is one number, which may vanish by chance: it counts against its usual size.
    usual = norm(cotangent) * max(norm(jacobians[2]), least / p.lam) / np.sqrt(cotangent.size)
    of_reverse = [
        norm(actual - cotangent @ J) / (max(norm(cotangent @ J), floor) or 1.0)
        for actual, J, floor in zip(gradient, jacobians, (0, 0, usual), strict=True)
    ]
    return {"forward": np.max(of_forward), "reverse": np.max(of_reverse)}


def verdict(error, dtype):
    return "NaN" if np.isnan(error) else "right" if error <= LIMIT[dtype] else "wrong"


draw = functools.lru_cache(maxsize=256)(problems.draw)


def run(name, family, size, dtype, seeds):
    """For each problem and mode: the verdict, then the mode, seed, kind, status and error."""
    differentiate = jax.jit(functools.partial(derivatives, name, family))
    for seed in seeds:
        p, kind, jacobians = draw(family, size, dtype, seed)
        if name == "fdpg" and kind in ("dependent columns", "wide"):  # not strongly convex
            continue
        if family == "filter" and name in ON_THE_DUAL:
            by_b, by_w, by_lam = (-(J.T * p.w).T for J in jacobians)
            jacobians = by_b + np.diag(p.w), by_w + np.diag(p.b - p.x), by_lam
        *results, status = jax.device_get(differentiate(p))
        for mode, error in errors(p, jacobians, *results).items():
            yield verdict(error, dtype), mode, seed, kind, fom.Status(status).name, float(error)
