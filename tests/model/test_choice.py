"""The choice of method, and the errors of models that fit none. Nothing here is solved."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions, sets

RNG = np.random.default_rng(0)
A, B, X = RNG.normal(size=(3, 4)), RNG.normal(size=3), np.zeros(4)
IMAGE, LARGE = np.ones((8, 8)), np.ones((64, 64))
L1, TV, POSITIVE = functions.l1(), functions.total_variation(), sets.nonnegative()
FIT, NEAR = functions.least_squares(A, B), functions.squared_distance(1.0)
QUADRATIC = functions.quadratic(A.T @ A, np.ones(4))


def blur(x):
    return (x + jnp.roll(x, 1, 0) + jnp.roll(x, 1, 1)) / 3


def residuals(x):
    return jnp.sum((A @ x - B) ** 2) / 2


MODELS = {
    "lasso": ([FIT, L1], X, "fista"),
    "lasso by its Gram matrix": ([QUADRATIC, L1], X, "fista"),
    "smooth alone": (residuals, X, "prox_newton"),
    "non-negative least squares": ([residuals, POSITIVE, L1], X, "fista"),
    "a quadratic on a simplex": ([QUADRATIC, sets.simplex()], X, "fista"),
    "not convex": ([QUADRATIC, sets.sparse(2)], X, "fista"),
    "wavelets": ([FIT, L1.compose(fom.LinearMap(jnp.fft.fft, tight=4))], X + 0j, "fista"),
    "a quadratic with signs": ([QUADRATIC, POSITIVE], X, "active_set"),
    "a bare quadratic with signs": ([lambda x: x @ x / 2 - x.sum(), POSITIVE], X, "active_set"),
    "a tilted set": (POSITIVE.tilt(-1.0), X, "ssnal"),
    "a large linear cost": ([jnp.sum, POSITIVE], LARGE, "ssnal"),
    "a constraint through a map": ([NEAR, POSITIVE.compose(A)], X, "active_set"),
    "a large constraint": ([NEAR, TV, sets.point(1.0).compose(jnp.sum)], LARGE, "ssnal"),
    "two sets": ([NEAR, sets.simplex(), sets.euclidean_ball()], X, "ssnal"),
    "trend filter": ([NEAR, L1.compose(lambda x: jnp.diff(x, 2))], X, "ssnal"),
    "svm": ([NEAR, functions.hinge().compose(A)], X, "ssnal"),
    "denoising": ([functions.squared_distance(IMAGE), 0.1 * TV], IMAGE, "fdpg"),
    "denoising in a box": ([3 * NEAR, TV, sets.box(0, 1)], LARGE, "fdpg"),
    "bare denoising": ([lambda x: jnp.sum((x - B) ** 2) / 2, L1.compose(jnp.diff)], B, "fdpg"),
    "inpainting": ([functions.squared_distance(1.0, np.tri(64)), TV], LARGE, "sfista"),
    "bare inpainting": ([lambda x: jnp.sum(np.tri(64) * (x - 1) ** 2), TV], LARGE, "sfista"),
    "a free leaf": (
        [lambda p: jnp.sum(p[0] ** 2), L1.compose(lambda p: p[0] - p[1])],
        (LARGE, 0.0),
        "sfista",
    ),
    "deblurring": ([functions.least_squares(blur, LARGE), TV, sets.box(0, 1)], LARGE, "sfista"),
    "poisson": ([functions.poisson(LARGE), TV], LARGE, "adlpmm"),
    "blurred poisson": (
        [functions.poisson(LARGE).compose(blur), TV, POSITIVE, 1e-3 * NEAR],
        LARGE,
        "adlpmm",
    ),
    "a barrier and a bare callable": (
        [functions.poisson(LARGE).compose(blur), lambda x: jnp.sum(x**4)],
        LARGE,
        "ssnal",
    ),
}


@pytest.mark.parametrize("case", MODELS)
def test_the_method_is_the_same_with_traced_data(case):
    terms, x0, method = MODELS[case]
    text = fom.explain(terms, x0)
    assert text.startswith(f"Method: {method}, because")

    def traced(x0, scale):
        listed = terms if isinstance(terms, list) else [terms]
        scaled = [scale * (f if isinstance(f, fom.Function) else fom.Function(f)) for f in listed]
        assert fom.explain(scaled, x0) == text

    jax.eval_shape(traced, x0, 2.0)


def test_explain_gives_each_term_a_line_and_solves_nothing(compilations):
    caps = sets.box(-np.inf, 1).compose(A)
    terms = [residuals, L1.shift(0.25), sets.simplex(), caps]
    fom.explain(terms, X)
    assert not [c for c in compilations if "run" in c.get("fun_name", "")]
    assert fom.explain(terms, X).splitlines()[1:] == [
        "What it has not finished in 20 steps is solved again by ssnal.",
        "Variables: 4.",
        "- term 0 (residuals): smooth, used through its gradient and Hessian.",
        "- term 1 (l1): split off on a copy of x, so split[1] has its exact zeros and bounds.",
        "- term 2 (simplex): in the prox of x, so x has its exact zeros and bounds.",
        "- term 3 (box): split off on its map, of size 3, so split[3] has its exact zeros and "
        "bounds.",
    ]


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ([FIT, functions.l0().compose(A)], {}, r"^term 1 \(l0\) is not convex.*a convex term"),
        ([FIT, sets.sparse(2), POSITIVE], {}, r"^term 1 \(sparse\).*term 2 \(nonnegative\) cannot"),
        ([FIT, functions.l0()], {"method": "ssnal"}, r'^term 1 \(l0\).*method="auto"'),
        ([FIT, L1.compose(A)], {"method": "fista"}, r'^term 1 \(l1\).*its map.*method="ssnal"'),
        ([FIT, 2 * (L1 + sets.simplex())], {"method": "fista"}, r"^l1 in term 1 does not fit"),
        ([FIT, POSITIVE.compose(A)], {"method": "sfista"}, r"^term 1 \(nonnegative\).*not finite"),
        ([residuals, L1], {"method": "adlpmm"}, r"^term 0 \(residuals\).*has no prox"),
        ([L1, L1.compose(A)], {"method": "fdpg"}, "strongly convex"),
        ([FIT, L1], {"method": "comd"}, "bounded domain"),
        ([FIT, L1], {"method": "newton"}, r'^method must be "auto" or one of.*"ssnal"'),
        ([FIT, functions.l1], {}, "^term 1 is the constructor l1"),
        ([FIT, 3.0], {}, "^term 1 must be a Function"),
        ([], {}, "^objective must be a list of terms or their sum"),
        ({"fit": FIT}, {}, "^objective must be a list"),
        ([FIT, lambda x: x**2], {}, r"^term 1 \(lambda\) must return a scalar"),
        ([FIT, L1.shift(B)], {}, r"^term 1 \(l1\) fails at a point of shape \(4,\)"),
        ([FIT, L1.compose(A.T)], {}, r"^the map of term 1 \(l1\) fails.*\(4, 3\)"),
        ([FIT, L1.compose(np.diff)], {}, r"^the map of term 1 \(l1\) cannot be traced"),
    ],
)
def test_an_error_names_the_term_and_what_would_work(terms, options, message):
    for entry in (fom.minimize, fom.explain):
        with pytest.raises((TypeError, ValueError), match=message):
            entry(terms, X, **options)


def test_a_misspelt_option():
    with pytest.raises(TypeError, match="minimize has no option maxiter: did you mean max_iter"):
        fom.minimize([FIT, L1], X, maxiter=3)


PAGE = (Path(__file__).parents[2] / "docs" / "modelling.md").read_text(encoding="utf-8")
ROWS = re.findall(r"^\| ([^|]+) \| `(\[.*\])` \| `(\w+)`(?:, `(\w+)`)? \|$", PAGE, re.MULTILINE)


@pytest.mark.parametrize("large", [False, True], ids=["small", "large"])
def test_the_manual_gives_the_method_of_each_common_model(large):
    n, side = (2001, 45) if large else (4, 4)
    names = {name: getattr(module, name) for module in (functions, sets) for name in module.__all__}
    names |= {"jnp": jnp, "blur": blur, "groups": np.arange(n) // 2}
    shapes = {"A": (3, n), "P": (n, n), "b": (3,), "y": (3,), "c": (n,), "lam": ()}
    shapes |= {"M": (side, side), "mask": (side, side)}

    def check(data):
        for name, terms, small_method, large_method in ROWS:
            x0 = data["M" if re.search(r"\bM\b", terms) else "c"]
            method = (large and large_method) or small_method
            assert f"Method: {method}," in fom.explain(eval(terms, names | data), x0), name

    assert len(ROWS) == PAGE.count("| `[") > 0
    jax.eval_shape(check, {k: jax.ShapeDtypeStruct(shape, float) for k, shape in shapes.items()})
