"""Reading, merging and stacking keep the objective. Nothing here is solved."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import fomjax as fom
from fomjax import functions, sets
from fomjax._model.merging import merge
from fomjax._model.reading import read
from fomjax._model.stacking import stack

RNG = np.random.default_rng(0)
A, B, X = RNG.normal(size=(3, 4)), RNG.normal(size=3), jnp.asarray(RNG.normal(size=4))
P = {"b": jnp.asarray(-0.5), "w": X}
L1, NORM = functions.l1(), functions.euclidean_norm()
W, BIAS = (lambda p: p["w"]), (lambda p: p["b"])


def bowl(x):
    return sum(jnp.sum(v**2) for v in jax.tree.leaves(x))


def l1(v):
    return np.abs(v).sum()


def kinds(model):
    """s for smooth, and else x, p or A for a prox on all of x, a part of it, or a map."""
    kind = lambda p: "s" if p.is_smooth else "x" if not p.map else "p" if p.selection else "A"
    return "".join(map(kind, model.pieces))


GRID = jnp.asarray(RNG.normal(size=(2, 4)))
WRAPPED = {
    "shift outside a map": (L1.compose(A).shift(1.0), X, "A", l1(A @ (X - 1))),
    "scaled sum": (2 * (L1 + functions.linf()), X, "xx", 2 * (l1(X) + abs(X).max())),
    "tilt outside a map": (L1.compose(A).tilt(X), X, "As", l1(A @ X) + X @ X),
    "sum under a map": ((bowl + L1.compose(jnp.diff)).compose(A), X, "sA", None),
    "two affine maps": (
        L1.compose(lambda z: 2 * z - 1).compose(lambda x: A @ x - B).shift(X / 3),
        X,
        "A",
        l1(2 * (A @ (2 * X / 3) - B) - 1),
    ),
    "affine, by a loop": (
        L1.compose(lambda x: jax.lax.scan(lambda c, v: (c / 2 + v,) * 2, 1.0, x)[1]),
        X,
        "A",
        None,
    ),
    "smooth and affine": (
        functions.huber_loss(1.0).compose(lambda p: A @ p["w"] + p["b"] - B),
        P,
        "s",
        None,
    ),
    "separable": (
        functions.separable({"w": L1.compose(A), "b": bowl}),
        P,
        "sA",
        l1(A @ X) + 0.25,
    ),
    "along": (
        functions.along(L1.compose(lambda v: A @ v - B) + NORM, 1, np.array([1.0, 3.0])),
        GRID,
        "Ax",
        sum(w * (l1(A @ v - B) + np.linalg.norm(v)) for w, v in zip((1, 3), GRID, strict=True)),
    ),
    "sparse": (L1.compose(scipy.sparse.csr_array(A)), X, "A", l1(A @ X)),
    "an own prox": (fom.Function(bowl, prox=lambda x, t: x / (1 + 2 * t)), X, "x", X @ X),
    "an own function": (fom.Function(bowl).compose(A), X, "s", np.sum((A @ X) ** 2)),
    "an envelope": (L1.smooth(1.0).compose(A), X, "s", None),
    "a sharp huber": (functions.huber(0.0).compose(A), X, "A", np.linalg.norm(A @ X)),
}


@pytest.mark.parametrize("case", WRAPPED)
def test_a_wrapped_term_is_taken_apart_and_keeps_its_value(case):
    term, x, expected, value = WRAPPED[case]
    model = read([term], x)
    assert kinds(model) == expected
    total = sum(piece.whole(x) for piece in model.pieces)
    assert total == pytest.approx(float(term(x) if value is None else value))
    for piece in model.proximable:
        assert piece.function._has("prox")
        assert not any(map(np.any, jax.tree.leaves(piece.image(jax.tree.map(jnp.zeros_like, x)))))


def test_terms_keep_their_written_order():
    assert kinds(read(bowl + L1 + bowl + L1.compose(A), X)) == "sxsA"
    assert [p.term for p in read([None, L1 + functions.linf(), bowl], X).pieces] == [0, 1, 1, 2]


@pytest.mark.parametrize(
    ("pick", "places"),
    [
        (W, [1, 2, 3, 4]),
        (lambda p: p["w"][1:-1], [2, 3]),
        (lambda p: p["w"][::-2], [4, 2]),
        (lambda p: p["w"][-1], [4]),
        (lambda p: p["w"][np.array([3, 0])], [4, 1]),
        (lambda p: p["w"][np.array([True, False, False, True])], [1, 4]),
        (lambda p: (p["b"], p["w"].reshape(2, 2).T[0]), [0, 1, 3]),
        (lambda p: jnp.concatenate([p["w"][:1], p["b"][None]]), [1, 0]),
        (lambda p: p["w"][np.array([0, 0])], None),
        (lambda p: 2 * p["w"][:2], None),
        (lambda p: -p["w"], None),
    ],
)
def test_selections_are_seen_with_or_without_jit(pick, places):
    def check(p):
        selection = read(L1.compose(pick), p).pieces[0].selection
        found = selection and np.hstack(jax.tree.leaves(selection.places)).tolist()
        assert found == places

    check(P)
    jax.eval_shape(check, P)


def test_traced_indices_make_an_ordinary_map():
    def check(indices):
        assert kinds(read(L1.compose(lambda x: x[indices]), X)) == "A"

    jax.eval_shape(check, np.arange(2))


def soft(v):
    return np.sign(v) * np.maximum(np.abs(v) - 0.3, 0)


BOX = sets.box(-0.1, 0.2)
MERGED = {
    "apart": ([L1.compose(W), BOX.compose(BIAS)], -0.1, soft(X)),
    "together": ([BOX.compose(W), L1.compose(W)], -0.5, soft(X).clip(-0.1, 0.2)),
    "part and whole": ([L1.compose(W), sets.box(-1, 0.1)], -0.5, soft(X).clip(-1, 0.1)),
    "separable and part": (
        [2 * functions.separable({"w": L1 / 2, "b": None}), sets.point(7.0).compose(BIAS)],
        7,
        soft(X),
    ),
    "slices": (
        [L1.compose(lambda p: p["w"][:2]), sets.point(1.0).compose(lambda p: p["w"][3])],
        -0.5,
        [*soft(X[:2]), X[2], 1],
    ),
    "shifted part": ([L1.compose(W).shift({"w": 1.0, "b": 5.0})], -0.5, soft(X - 1) + 1),
    "two boxes": ([sets.nonnegative(), sets.box(-1, 0.2)], 0, X.clip(0, 0.2)),
}


@pytest.mark.parametrize("case", MERGED)
def test_one_prox_serves_what_it_can(case):
    terms, b, w = MERGED[case]
    h, _, outside = merge(read(terms, P).pieces, P)
    assert not outside
    found = h.prox(P, 0.3)
    np.testing.assert_allclose(np.append(found["w"], found["b"]), np.append(w, b), atol=1e-15)


@pytest.mark.parametrize(
    ("terms", "inside"),
    [
        ([L1, sets.simplex()], [1]),
        ([L1.compose(lambda x: x[:2]), sets.euclidean_ball()], [1]),
        ([functions.linf(), functions.neg_sum_log(), NORM], [1]),
        ([L1, sets.simplex().compose(A), NORM], [0, 2]),
        ([sets.box(0, 1), sets.box(2, 3)], [0]),
        ([sets.simplex().compose(fom.LinearMap(jnp.negative, tight=1)), L1], [1]),
    ],
)
def test_feasible_before_sparse(terms, inside):
    assert [piece.term for piece in merge(read(terms, X).pieces, X).inside] == inside


def test_the_stack_has_the_sum_of_the_values_and_the_right_adjoint():
    terms = [L1.compose(lambda x: A @ x - B), 2 * NORM, L1.compose(jnp.diff)]
    g, K = stack(read(terms, X).pieces)
    assert g(K(X)) == pytest.approx(l1(A @ X - B) + 2 * np.linalg.norm(X) + l1(np.diff(X)))
    back = K.adjoint((B, X, B), X)
    np.testing.assert_allclose(back, A.T @ B + X + np.diff(np.eye(4), axis=0).T @ B)


def test_a_large_offset_does_not_round_the_linear_part_away():
    x = jnp.full(2, 1e-3, jnp.float32)
    (piece,) = read(L1.compose(lambda x: 2 * x - 1e6), x).pieces
    np.testing.assert_array_equal(piece.image(x), 2 * x)


NOT_AFFINE = {
    "homogeneous": lambda x: jnp.abs(A @ x),
    "saturating": lambda x: jnp.clip(A @ x, -100, 100),
    "one entry": lambda x: x.at[2].set(x[2] ** 2) + 1e3,
    "not finite": jnp.log,
}


@pytest.mark.parametrize("kind", NOT_AFFINE)
@pytest.mark.parametrize("f", [L1, functions.softplus()], ids=["l1", "softplus"])
def test_a_callable_that_is_not_affine_is_refused(f, kind):
    with pytest.raises(ValueError, match=r"^the map of term 1 \(\w+\) is not linear or affine"):
        fom.explain([bowl, f.compose(NOT_AFFINE[kind])], X)


def test_a_traced_callable_that_is_not_affine_gives_nan():
    offset = lambda c: read(L1.compose(lambda x: jnp.maximum(x, c) + 1), X).pieces[0].offset
    bent, straight = jax.vmap(offset)(jnp.array([0.0, -1e9]))
    assert np.isnan(bent).all() and (straight == 1).all()


def test_a_linear_map_must_still_be_linear():
    with pytest.raises(ValueError, match=r"^the map of term 0 \(l1\) is not linear"):
        fom.explain(L1.compose(fom.LinearMap(lambda x: x + 1)), X)
    with pytest.raises(ValueError, match=r"^A is not linear"):
        fom.ssnal(bowl, L1, lambda x: x + 1, None, X)


def test_a_model_keeps_what_is_not_a_variable():
    net = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    terms = [lambda m: m(jnp.ones(2))[0] ** 2, L1.compose(lambda m: m.layers[0].weight)]
    text = fom.explain(terms, net)
    assert "Variables: 13." in text and "in the prox of 6 entries of x" in text
