"""Whatever is allowed into one kernel compiles there and gives the ordinary result."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

import fomjax as fom
from fomjax import functions, sets
from fomjax._base import kernel
from fomjax._base.tree import Vector
from fomjax._engine.cpu import fusion
from fomjax._solvers import fista
from tests.solvers import models

pytestmark = pytest.mark.skipif(not kernel.is_available(), reason="untested platform or JAX")


def everything(x, A):
    p, z, index = jnp.abs(x) + 1, lax.complex(x, x[::-1]), jnp.argmax(x) % 3
    on_reals = (jnp.ceil, jnp.cos, jnp.exp, jnp.exp2, jnp.expm1, jnp.floor, jnp.log, jnp.log1p)
    on_reals += (lax.logistic, jnp.round, lax.rsqrt, jnp.sign, jnp.sin, jnp.sqrt, jnp.square)
    on_reals += (jnp.tanh, jnp.cumsum, jnp.min, jnp.max, jnp.argmin, jnp.copy, lax.stop_gradient)
    flags = (x > 0) & ~(x >= 1) | (x < -1) ^ (x <= 0) | (x == 0) | (x != 1) & jnp.isfinite(x)
    return (
        [f(p) for f in (*on_reals, jnp.log2)],
        (p**x, x**3, lax.rem(x, p), lax.clamp(-p, x, p), jnp.maximum(x, p), jnp.minimum(x, p) / p),
        (jnp.abs(z), jnp.conj(z) * z.imag - z.real, jnp.exp(z), jnp.log(z), jnp.sqrt(z), z / z),
        (
            flags.all(),
            flags.any(),
            p.astype("uint32") >> 1,
            p.astype("int32") >> 1 << 1,
            lax.bitcast_convert_type(jnp.floor(p), jnp.uint8),
        ),
        ((A @ x) @ A, A.T @ (A @ x), A @ z, x @ x, jax.grad(lambda v: jnp.tanh(v) @ v)(x)),
        (jnp.pad(jnp.concatenate(jnp.split(x, [2])), 1), jnp.unstack(jnp.stack([x, p]))),
        (x[index], x[jnp.arange(3) + index], lax.dynamic_update_slice(x, p[:2], (index,))),
        (x[None].T.reshape(1, -1).squeeze(0)[1:], lax.cond(x[0] > 0, jnp.sum, jnp.max, x)),
        lax.reduce((x, p), (x.dtype.type(0),) * 2, lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,)),
    )


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from primitives(inner)


@pytest.mark.parametrize(("dtype", "length"), [("float32", 5), ("float64", 4095)])
def test_every_allowed_operation(dtype, length):
    generator = np.random.default_rng(0)
    x, A = (generator.normal(size=shape).astype(dtype) for shape in (length, (64, length)))
    jaxpr = jax.make_jaxpr(everything)(x, A).jaxpr
    assert A.size <= fusion.largest_matrix(jaxpr) < math.inf
    allowed = fusion.ELEMENTWISE | fusion.MOVEMENTS | fusion.REDUCTIONS
    not_in_every_version = {"log2", "one_minus_square", "stack", "unstack"}
    assert allowed - set(primitives(jaxpr)) <= {"pvary", *not_in_every_version}
    fused = jax.jit(lambda *args: fusion.as_kernel(everything, *args))(x, A)
    for ours, ordinary in zip(
        *map(jax.tree.leaves, (fused, jax.jit(everything)(x, A))), strict=True
    ):
        np.testing.assert_allclose(ours, ordinary, rtol=1e-4 if dtype == "float32" else 1e-9)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        jnp.fft.fft,
        lambda x: x.at[jnp.array([0, 2])].add(1),
        lambda x: jnp.outer(x, x) @ jnp.outer(x, x),
        lambda x: jnp.linalg.eigh(jnp.outer(x, x)),
        lambda x: jnp.ones(4096).sum() + x,
        lambda x: x.astype(jnp.bfloat16) + 1,
        lambda x: lax.fori_loop(0, 2, lambda _, v: jnp.sort(v), x),
        lambda x: lax.while_loop(lambda v: v[0] > 1, jnp.sqrt, x),
        lambda x: jax.debug.print("{}", x),
    ],
)
def test_what_needs_a_library_is_kept_out(function):
    assert fusion.largest_matrix(jax.make_jaxpr(function)(np.ones(4)).jaxpr) == math.inf


def test_a_single_result_that_xla_would_split_among_threads():
    x, costly = np.linspace(1, 2, 50_000), lambda x: jnp.log1p(jnp.exp(x)) / jnp.sqrt(x)
    np.testing.assert_allclose(jax.jit(lambda x: kernel.as_one(costly, x))(x), costly(x))


def test_a_loop_is_split_around_what_needs_a_library():
    def program(x, A):
        def body(carry):
            count, x = carry
            for _ in range(2):
                for _ in range(4):
                    x = jnp.tanh(x + count) / jnp.sum(x**2)
                x = jnp.sort(A @ x, axis=0)
            return count + 1, x

        return lax.while_loop(lambda carry: carry[0] < 3, body, (0, x))[1]

    x, A = np.random.default_rng(0).normal(size=(2, 6, 6))
    split = jax.jit(lambda *args: fusion.fused(program, *args))
    assert split.lower(x, A).as_text().count("xla_cpu_small_call") == 2
    np.testing.assert_allclose(split(x, A), jax.jit(program)(x, A), rtol=1e-9)


@pytest.mark.skipif(not kernel.IS_WIDELY_TESTED, reason="untested JAX")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_largest_product_in_a_run_and_a_shared_scalar(dtype):
    def program(x, A):
        y = (A @ x) @ A
        shared = jnp.tanh(y[0] / 1e3 + 1) * 2 - 3
        return y, [shared * k + k for k in range(1, 9)]

    generator = np.random.default_rng(0)
    shapes = 4095, (fusion.LARGEST_IN_RUN // 4095, 4095)
    x, A = (generator.normal(size=shape).astype(dtype) for shape in shapes)
    lowered = jax.jit(lambda *args: fusion.fused(program, *args)).lower(x, A)
    assert lowered.as_text().count("xla_cpu_small_call") == 1 and "@stored" in lowered.as_text()
    (y, multiples), expected = lowered.compile()(x, A), (A @ x.astype(float)) @ A
    np.testing.assert_allclose(y, expected, atol=0.05 if dtype == "float32" else 1e-9)
    shared = np.tanh(expected[0] / 1e3 + 1) * 2 - 3
    np.testing.assert_allclose(multiples, (shared + 1) * np.arange(1, 9), atol=1e-3)


def test_small_lassos_take_this_route_unless_lanes_is_given():
    problem = models.planted()

    def program(**options):
        solve = lambda lam: models.lasso("fista", problem.M, problem.b, lam, **options).x
        return jax.jit(jax.vmap(solve)).lower(np.ones(3)).as_text()

    assert "xla_cpu_small_call" in program()
    assert "xla_cpu_small_call" not in program(lanes=8)


def test_an_argument_that_the_compiler_finds_unused():
    def count(factor, unused):
        total = jax.lax.while_loop(lambda x: x < 100, lambda x: factor * x + 1, 1.0)
        return jnp.stack([total, unused])[0]

    assert jax.jit(lambda *args: kernel.as_one(count, *args))(2.0, 3.0) == 127


def test_arguments_that_xla_finds_no_use_for():
    def program(x, y):
        kept = kernel.as_one(lambda x, y, zero: (x + 0 * y.astype(int), x * zero), x, y, 0.0)
        return kept, lax.while_loop(lambda c: c[0] < x, lambda c: (c[0] + 1, c[1] + y), (0.0, 0.0))

    assert jax.jit(program)(3.0, 2.0) == ((3, 0), (3, 6))


def test_a_lasso_through_its_hessian_can_be_a_kernel():
    A, x = np.random.default_rng(0).normal(size=(20, 3)), Vector(jnp.zeros(3))
    method = fista.build(functions.least_squares(A, A[:, 0]), functions.l1(), x)
    gram = method.precomputed_variant().method
    first_step = jax.make_jaxpr(lambda x: gram.step(gram.init(x, None)))(x)
    assert fusion.largest_matrix(first_step.jaxpr) < math.inf


def test_the_offset_of_a_sum_over_a_large_product_under_jit():
    """XLA miscompiles such a sum where one factor is a constant, as the 0 of an offset is."""
    X = np.random.default_rng(0).normal(size=(200, 80))

    @jax.jit
    def value(X):
        total = functions.squared_distance(0.0).compose(lambda W: (X @ W).sum() - 1)
        return fom.fista(total, sets.point(0.0), jnp.zeros((80, 64), X.dtype)).value

    assert value(np.float32(X)) == 0.5
