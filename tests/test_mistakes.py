"""Each mistake gets one short error that names the argument, outside `jit` and inside it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse

import fomjax as fom
from fomjax import functions, sets
from tests.solvers.models import ALL, GRADIENT, lasso, planted, solve

M, B, LAM, _ = planted(shape=(4, 3))
X0 = np.zeros(3)
L1, BOWL = functions.l1(), functions.squared_distance(0.5)
every_solver = pytest.mark.parametrize("name", ALL)

TERMS = {
    "prox_subgradient": {"f": BOWL, "g": L1},
    "comd": {"f": BOWL, "domain": sets.euclidean_ball(), "constraints": None},
    "prox_gradient": {"f": BOWL, "g": L1},
    "fista": {"f": BOWL, "g": L1},
    "sfista": {"f": BOWL, "g": L1, "A": None, "h": L1},
    "adlpmm": {"f": BOWL, "g": L1, "A": None},
    "ssnal": {"f": BOWL, "g": L1, "A": None, "h": L1},
    "fdpg": {"f": BOWL, "g": L1, "A": None},
    "nested_fista": {"phi": functions.max(), "f": jnp.square, "g": L1, "A": None},
}
WITH_A = [name for name in ALL if "A" in TERMS[name]]
BY_GRADIENT = [(name, "f") for name in (*GRADIENT, "prox_subgradient", "comd", "ssnal", "fdpg")]
BY_PROX = [(name, "g") for name in ALL if name != "comd"]
BY_PROX += [("sfista", "h"), ("ssnal", "h"), ("adlpmm", "f"), ("nested_fista", "phi")]
VECTOR_VALUED = [("nested_fista", "f"), ("comd", "constraints")]


def call(name, **changes):
    return getattr(fom, name)(**{**TERMS[name], "x0": X0, **changes})


def refused(message, function, *args, **keywords):
    plain = lambda: function(*args, **keywords)
    for run in (plain, jax.jit(plain).trace):
        with pytest.raises((TypeError, ValueError), match=message) as caught:
            run()
        assert caught.type in (TypeError, ValueError)
        assert len(str(caught.value)) < 260 and "\n" not in str(caught.value)


def spoilt(array, entry):
    array = np.array(array, float)
    array.flat[0] = entry
    return array


@every_solver
def test_a_start_that_is_not_finite_numbers(name):
    for x0 in (spoilt(X0, np.nan), jnp.array([0, np.inf, 0]), {"w": [np.nan]}, -math.inf):
        refused("^x0 contains NaN or infinity", call, name, x0=x0)
    for x0 in (pd.Series([1, None], dtype="boolean"), np.ma.masked_equal(X0, 0)):
        refused("^x0 has missing entries", call, name, x0=x0)
    for x0 in (None, "zeros", L1, jnp.zeros, [[0.0], [0.0, 1.0]]):
        refused("^x0 must be", call, name, x0=x0)


@every_solver
def test_shapes_that_do_not_fit(name):
    refused(r"\(4, 3\).*\(2,\).*x0", lasso, name, M, B, LAM, np.zeros(2))
    refused(r"\(4, 3\).*'w'.*x0", lasso, name, M, B, LAM, {"w": X0})
    refused(r"b has shape \(4, 1\).*\(4,\)", lasso, name, M, B[:, None], LAM, X0)
    refused(r"b has shape \(4,\).*\(4, 1\)", lasso, name, M, B, LAM, X0[:, None])
    refused(r"weights has shape \(2,\)", solve, name, BOWL, None, functions.l1([1, 2]), X0)


@pytest.mark.parametrize(("name", "term"), BY_GRADIENT + BY_PROX)
def test_an_objective_that_is_not_a_real_scalar(name, term):
    prox = {"prox": fom.prox_l1} if (name, term) in BY_PROX else {}
    for value in (jnp.abs, lambda x: None, lambda x: (x.sum(),), lambda x: (x.sum(), x)):
        f = fom.Function(value, **prox)
        refused(f"^{term} must return a scalar", call, name, **{term: f})
    f = fom.Function(lambda x: 1j * x.sum(), **prox)
    refused(f"^{term} must return a real", call, name, **{term: f})


@pytest.mark.parametrize(("name", "term"), BY_PROX)
def test_a_prox_that_is_missing_or_malformed(name, term):
    for g in (jnp.sum, L1 + functions.linf(), L1.compose(np.eye(3))):
        refused(f"^{term} has no prox", call, name, **{term: g})
    refused(rf"^{term} is .*functions.l1\(", call, name, **{term: fom.prox_l1})
    refused(f"^{term} is the constructor", call, name, **{term: functions.l1})
    refused(f"^{term} must be a Function", call, name, **{term: 0.1})
    for prox, message in [
        (lambda x, a: x[:, None], r"must keep the shape \(3,\), got \(3, 1\)"),
        (lambda x, a: (x,), "must keep the shape"),
        (lambda x, a: None, "must keep the shape"),
        (lambda x, a: np.maximum(x - a, 0), "cannot be traced.*jax.numpy"),
        (lambda x, a: 1j * x, "turns a real point into a complex one"),
        (lambda x: x, r"is called with \(x, alpha\)"),
    ]:
        g = fom.Function(jnp.sum, prox=prox)
        refused(f"^the prox of {term} {message}", call, name, **{term: g})


@pytest.mark.parametrize(("name", "term"), BY_GRADIENT + VECTOR_VALUED)
def test_a_gradient_that_changes_shape(name, term):
    f = fom.Function(jnp.sum, grad=lambda x: x[:, None])
    refused(rf"(gradient of {term}|Jacobian).*got \(3, 1\)", call, name, **{term: f})


def test_other_oracles_that_change_shape():
    f = fom.Function(jnp.sum, grad_conj=jnp.sum)
    refused("^the grad_conj of f must keep the shape", call, "fdpg", f=f)
    refused("needs a prox: .*from_projection", sets.Set, jnp.sum)
    refused("project returned shape", call, "fista", g=sets.from_projection(jnp.sum))
    refused(r"^y0 must have the shape \(4,\)", call, "fdpg", A=M, y0=X0)


def by_assignment(x):
    x[0] = 0
    return x.sum()


def into_numpy(x):
    out = np.zeros(1)
    out[0] = x[0]
    return out[0]


@pytest.mark.parametrize(("name", "term"), BY_GRADIENT + VECTOR_VALUED + [(n, "A") for n in WITH_A])
def test_an_oracle_that_jax_cannot_trace(name, term):
    for oracle in (
        np.linalg.norm,
        lambda x: x[0] if x[0] > 0 else -x[0],
        lambda x: math.exp(x[0]),
        lambda x: x[x > 0].sum(),
        lambda x: (scipy.sparse.csr_array(M) @ x).sum(),
        lambda x: (pd.DataFrame(M) @ x).sum(),
        by_assignment,
        into_numpy,
    ):
        refused(f"^{term} cannot be traced.*jax.numpy.*jnp.where", call, name, **{term: oracle})


def test_an_oracle_that_expects_another_pytree():
    refused("^f fails .*x0.*no key 'b'", call, "fista", f=lambda p: p["b"], x0={"w": X0})
    refused("^f fails .*x0.*'tuple'", call, "fista", f=lambda p: p.sum(), x0=(0.0, 0.0))


SHARED_OPTIONS = {
    "max_iter": [0, 2.5, np.inf, None, True],
    "tol": [-1.0, np.nan, np.inf, "tight", True, [1e-3, 1e-4]],
    "history": ["yes", 10],
    "progress": ["bar"],
    "callback": [True],
    "diff": ["implict", "Unroll", False],
    "lanes": ["Auto", 0, 1.5, True],
}
STEP = [0, -1.0, np.inf, "backtracking", True, fom.Backtracking]
OWN_OPTIONS = {
    "prox_subgradient": {"step": [0, np.nan, "auto", fom.Backtracking()]},
    "comd": {"feas_tol": [-1.0, "small"], "accelerate": ["no"]},
    "prox_gradient": {"step": STEP},
    "fista": {"step": STEP, "restart": ["gradient"], "monotone": [1]},
    "sfista": {"step": STEP, "restart": ["no"], "monotone": [None], "mu": [0, "auto"]},
    "adlpmm": {"rho": [0, np.inf, "auto"], "restart": ["no"]},
    "ssnal": {},
    "fdpg": {"step": STEP, "restart": ["no"], "y0": [spoilt(X0, np.nan)]},
    "nested_fista": {"inner_max_iter": [0, 1.5], "inner_tol": [-1.0, "auto"]},
}


@every_solver
def test_options(name):
    fixed = {"constraints": jnp.negative} if name == "comd" else {}
    for option, values in (SHARED_OPTIONS | OWN_OPTIONS[name]).items():
        for value in values:
            refused(f"^{option} ", call, name, **fixed, **{option: value})
    refused(f"^{name} has no option maxiter: did you mean max_iter", call, name, maxiter=5)
    refused(f"^{name} has no option verbose: it takes .*progress", call, name, verbose=True)
    refused("^history=True .* at most 10,000,000", call, name, history=True, max_iter=10**9)


@pytest.mark.parametrize(("option", "value"), [("initial", 0), ("shrink", 2), ("grow", 0.5)])
def test_options_of_the_search(option, value):
    refused(f"^{option} must be", fom.Backtracking, **{option: value})


HOLDERS = {name: lambda A, name=name: call(name, A=A) for name in WITH_A} | {
    "LinearMap": lambda A: call("adlpmm", A=fom.LinearMap(A)),
    "compose": lambda A: call("fista", f=BOWL.compose(A)),
    "least_squares": lambda A: call("fista", f=functions.least_squares(A, B)),
    "logistic": lambda A: call("fista", f=functions.logistic(A, np.sign(B))),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_matrix_that_is_not_one(holder):
    use, argument = HOLDERS[holder], "^forward" if holder == "LinearMap" else "^A"
    for form in (np.array, jnp.array, pd.DataFrame, scipy.sparse.csr_array, sparse.BCOO.fromdense):
        for entry in (np.nan, np.inf):
            refused(f"{argument} contains NaN or infinity", use, form(spoilt(M, entry)))
    gap = pd.DataFrame(spoilt(M, np.nan)).convert_dtypes()
    refused(f"{argument} (has missing entries|contains NaN)", use, gap)
    refused(f"{argument} must be .* numbers", use, pd.DataFrame(M).assign(label="a"))
    for A in (B, 2.0, M[None], scipy.sparse.coo_array(B)):
        refused(f"{argument} must be a 2-D matrix", use, A)
    operator = scipy.sparse.linalg.LinearOperator
    refused(f"{argument} is an operator without rmatvec", use, operator(M.shape, M.dot))
    refused(f"{argument} contains NaN", use, scipy.sparse.linalg.aslinearoperator(M * np.nan))


SQUARE, NORMAL = M.T @ M, np.array([1.0, 2.0, 3.0])
DATA = [
    (functions.l1, {"weights": NORMAL}),
    (functions.elastic_net, {"l1": 1, "l2": 1}),
    (functions.huber, {"mu": 1}),
    (functions.sum_k_largest, {"k": 1}),
    (functions.sum_k_largest_abs, {"k": 1}),
    (functions.sum_k_largest_eigenvalues, {"k": 1}),
    (functions.ky_fan, {"k": 1}),
    (functions.squared_distance, {"b": NORMAL, "weights": NORMAL}),
    (functions.least_squares, {"A": M, "b": B}),
    (functions.logistic, {"A": M, "y": np.sign(B)}),
    (functions.quadratic, {"A": SQUARE, "b": NORMAL}),
    (functions.norm2_linear, {"A": M.T}),
    (sets.affine_set, {"A": M.T, "b": NORMAL}),
    (sets.point, {"b": NORMAL}),
    (sets.euclidean_ball, {"center": NORMAL}),
    (sets.halfspace, {"a": NORMAL, "b": 1}),
    (sets.halfspace_box, {"a": NORMAL, "b": 1}),
    (sets.hyperplane_box, {"a": NORMAL, "b": 1}),
    (sets.two_halfspaces, {"a1": NORMAL, "b1": 1, "a2": -NORMAL, "b2": 1}),
    (sets.l1ball_box, {"weights": NORMAL}),
    (sets.simplex, {"radius": 1}),
    (sets.spectahedron, {"radius": 1}),
    (sets.spectahedron_box, {"radius": 1}),
    (sets.product, {"radius": 1}),
    (L1.shift, {"b": NORMAL}),
    (L1.tilt, {"c": NORMAL}),
    (L1.__mul__, {"c": 1}),
]
BOUNDS = [
    *((ball, {"radius": 1}) for ball in (sets.euclidean_ball, sets.l1_ball, sets.l1ball_box)),
    *((ball, {"radius": 1}) for ball in (sets.nuclear_ball, sets.spectral_ball)),
    *((box, {"lower": 0, "upper": 1}) for box in (sets.box, sets.spectral_box_sym, sets.simplex)),
]


@pytest.mark.parametrize(
    ("build", "data", "entry"),
    [(*row, np.nan) for row in DATA + BOUNDS] + [(*row, np.inf) for row in DATA],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_catalogue_data_that_are_not_finite(build, data, entry):
    for key, value in data.items():
        refused(rf"\b{key}\b", build, **{**data, key: spoilt(value, entry)})


@pytest.mark.parametrize("y", [[0, 1, 1, 0], B > 0, pd.Series([0, 1, 1, 0], dtype="uint8")])
def test_labels_of_zero_and_one(y):
    refused(r"labels y must be -1 or \+1.*2 \* y - 1", functions.logistic, M, y)


NOT_LINEAR = {
    "affine": lambda x: M @ x + 1.0,
    "barely affine": lambda x: M @ x + 1e-12,
    "homogeneous": lambda x: jnp.abs(M @ x),
    "saturating": lambda x: jnp.clip(M @ x, -100, 100),
}


@pytest.mark.parametrize("kind", NOT_LINEAR)
def test_a_map_that_is_not_linear(kind):
    for holder, use in HOLDERS.items():
        if holder != "compose":
            refused("^A is not linear.*shift", use, NOT_LINEAR[kind])
        elif "affine" not in kind:
            refused("^A is not linear or affine", use, NOT_LINEAR[kind])


@pytest.mark.parametrize(("name", "term"), BY_GRADIENT + VECTOR_VALUED)
def test_a_bad_map_anywhere_inside_a_function(name, term):
    for A, message in [
        (NOT_LINEAR["affine"], "^A is not linear"),
        (fom.LinearMap(lambda x: M @ x, lambda y: 2 * y @ M), "^the adjoint of A fails"),
    ]:
        f = functions.least_squares(A, B)
        for g in (f, BOWL + 2 * f, f.shift(1.0).tilt(1.0), f.compose(np.eye(3))):
            refused(message, call, name, **{term: g})
    refused(message, call, name, **{term: functions.along(f, 0)}, x0=np.zeros((3, 2)))
    refused(message, call, name, **{term: functions.separable((f, None))}, x0=(X0, X0))


@pytest.mark.parametrize("name", WITH_A)
def test_a_wrong_adjoint(name):
    for factor in (-1.0, 1.001, 0.0):
        A = fom.LinearMap(lambda x: M @ x, lambda y, factor=factor: factor * y @ M)
        refused("^the adjoint of A fails the dot-product test", call, name, A=A)
    refused("^the adjoint of A must keep the shape", call, name, A=fom.LinearMap(M, jnp.negative))


def test_one_wrong_entry_of_a_large_map_in_float32():
    x0 = np.zeros(200_000, np.float32)
    use = lambda *parts: call("adlpmm", A=fom.LinearMap(*parts), x0=x0)
    adjoint = lambda y: -jnp.diff(jnp.pad(y, 1))
    assert jax.eval_shape(lambda: use(jnp.diff, adjoint)).x.shape == x0.shape
    refused("^the adjoint of A fails", use, jnp.diff, lambda y: adjoint(y).at[0].set(0))
    refused("^A is not linear", use, lambda x: x.at[7].set(jnp.abs(x[7])))


def test_a_map_that_cannot_be_transposed_has_its_adjoint_checked_too():
    once = lambda x: jax.lax.while_loop(lambda c: c[0], lambda c: (False, 2 * c[1]), (True, x))[1]
    use = lambda adjoint: call("adlpmm", A=fom.LinearMap(once, adjoint))
    assert jax.eval_shape(lambda: use(once)).x.shape == X0.shape
    refused("^the adjoint of A fails", use, jnp.negative)


@pytest.mark.parametrize(
    ("name", "term"),
    [*(BY_GRADIENT[:-1]), *VECTOR_VALUED, ("sfista", "g"), ("nested_fista", "phi")],
)
def test_a_set_where_a_finite_function_is_needed(name, term):
    box = sets.box(0, 1)
    for f in (box, 2 * box.shift(1.0), box.tilt(1.0), box + L1, box.compose(M)):
        refused(f"^{term} must be a finite function, got a set", call, name, **{term: f})


@pytest.mark.parametrize(("name", "term"), [("sfista", "g"), ("nested_fista", "phi")])
def test_a_barrier_where_the_function_must_be_finite_everywhere(name, term):
    barrier = functions.neg_sum_log()
    for f in (barrier, functions.neg_log_det(), 2 * functions.along(barrier, 0).shift(1.0)):
        refused(f"^{term} must be a finite function, got a barrier", call, name, **{term: f})
    assert jax.eval_shape(lambda: call("fista", f=barrier, x0=X0 + 1)).x.shape == X0.shape


@pytest.fixture(scope="module")
def solutions():
    """Zeros in the form of each solver's solution."""
    shapes = {name: jax.eval_shape(lambda name=name: call(name)) for name in ALL}
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


@every_solver
def test_a_state_from_elsewhere(name, solutions):
    own, other = solutions[name], solutions[ALL[ALL.index(name) - 1]]
    assert len({type(solution.state) for solution in solutions.values()}) == len(ALL)
    for state in (other.state, "warm", *([own, own.x] if name == "fista" else [])):
        refused(r"^state must be the \.state of an earlier", call, name, state=state)
    refused(r"^state .* shape \(2,\), .* \[\(3,\)", call, name, state=own.state, x0=np.zeros(2))
    refused(r"^x0 is a Solution: pass its \.x", call, name, x0=own)


@pytest.mark.parametrize("name", ["fista", "prox_subgradient", "adlpmm"])
def test_checks_on_values_add_nothing_to_a_compiled_solve(name, monkeypatch):
    def program():
        A = fom.LinearMap(lambda x: M @ x, lambda y: y @ M)
        run = lambda: solve(name, functions.squared_distance(B), A, LAM * L1, X0, tol=1e-6)
        return jax.jit(run).lower().as_text()

    checked = program()
    for check in ("require", "require_finite"):
        monkeypatch.setattr(fom._base.checks, check, lambda *args: True)
    monkeypatch.setattr(fom._oracles.smooth, "check_maps", lambda *args: None)
    monkeypatch.setattr(fom._oracles.linear.Linear, "_check", lambda *args: None)
    assert program() == checked
