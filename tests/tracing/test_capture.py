"""Captured data is never stale, never baked in, and always differentiable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fomjax as fom
from fomjax._tracing import capture
from fomjax._tracing.affine import is_affine
from fomjax._tracing.capture import Oracle
from tests.solvers import models

TARGET = None


def distance_to_global(x):
    return jnp.sum((x - TARGET) ** 2)


@pytest.mark.parametrize("name", ["fista", "adlpmm"])
def test_a_rebound_or_mutated_global_is_read_again(name):
    global TARGET
    h = fom.Function(distance_to_global, prox=lambda x, a: (x + 2 * a * TARGET) / (1 + 2 * a))
    for target in (jnp.array([1.0, 2.0]), jnp.array([3.0, -1.0]), np.array([0.5, 0.5])):
        TARGET = target
        models.assert_solved(name, models.solve(name, h, None, None, np.zeros(2)), target)
    TARGET[0] = -2
    models.assert_solved(name, models.solve(name, h, None, None, np.zeros(2)), [-2, 0.5])


def in_jit(c):
    return jax.jit(lambda x: jnp.sum((x - c) ** 2))


def in_jit_as_number(c):
    number = float(np.asarray(c)[0])
    return jax.jit(lambda x: jnp.sum((x - number) ** 2))


def in_jit_in_loop(c):
    shift = jax.jit(lambda x: x - c / 2)
    return lambda x: jnp.sum(jax.lax.fori_loop(0, 2, lambda _, v: shift(v), x) ** 2)


def in_branch(c):
    return lambda x: jax.lax.cond(x[0] > 99, jnp.sum, in_jit_as_number(c), x)


def in_custom_rule(c):
    f = jax.custom_vjp(lambda x: jnp.sum((x - c) ** 2))
    f.defvjp(lambda x: (f(x), x), lambda x, g: (2 * g * (x - c),))
    return f


def in_callback(c):
    shift = lambda x: jax.pure_callback(lambda v: v - np.asarray(c), jax.typeof(x), x)
    return fom.Function(lambda x: jnp.sum(shift(x) ** 2), grad=lambda x: 2 * shift(x))


def in_index(c):
    table, index = jnp.arange(9.0), np.asarray(c, int)
    return lambda x: jnp.sum((x - table[index]) ** 2)


@pytest.mark.parametrize(
    "hide",
    [in_jit, in_jit_as_number, in_jit_in_loop, in_branch, in_custom_rule, in_callback, in_index],
)
def test_hidden_data_never_reuses_an_old_answer(hide):
    for value in (1.0, 5.0):
        solution = fom.fista(hide(jnp.full(2, value)), None, np.zeros(2))
        np.testing.assert_allclose(solution.x, value, rtol=1e-6)


def test_a_custom_derivative_rule_is_never_an_earlier_call_s():
    def slope(factor):
        scale = jax.custom_jvp(lambda c: c)
        scale.defjvp(lambda primals, dots: (primals[0], factor * dots[0]))
        pinned = lambda c: fom.Function(lambda x: 0, prox=lambda x, alpha: scale(c))
        return jax.grad(lambda c: fom.fista(lambda x: x**2, pinned(c), 0.0).x)(1.0)

    assert [slope(2.0), slope(3.0)] == pytest.approx([2, 3])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_large_matrix_is_one_argument_of_the_compiled_program(wrap, monkeypatch):
    A, calls, compiled = np.eye(1500), [], capture.compiled

    def spy(function, layout):
        def run(leaves):
            text = compiled(function, layout).lower(leaves).as_text()
            calls.append((text, [leaf.shape for leaf in leaves]))
            return compiled(function, layout)(leaves)

        return run

    monkeypatch.setattr(capture, "compiled", spy)
    solution = fom.fista(wrap(lambda x: jnp.sum((A @ x - 1) ** 2)), None, np.zeros(1500))
    np.testing.assert_allclose(solution.x, 1, rtol=1e-6)
    text, shapes = calls[-1]  # the outermost call ends last
    assert len(text) < 1e6
    assert shapes.count(A.shape) == 1


def test_a_silent_solve_holds_no_callback():
    lower = lambda **options: jax.jit(
        lambda x0: fom.fista(jnp.square, None, x0, **options).x
    ).lower(1.0)
    assert "callback" not in lower().as_text().replace("holds_no_callback", "")
    assert "callback" in lower(progress=True).as_text()


M = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    ("f", "quadratic"),
    [
        (lambda x: 0.5 * jnp.sum((M @ x - 1) ** 2), True),
        (
            lambda x: jnp.mean(jnp.square(jnp.diff(x))) + x @ x / 3 + x[jnp.array([0, 2])].sum(),
            True,
        ),
        (lambda x: jnp.sum(jnp.where(M[0] > 0, x, 0) ** 2), True),
        (lambda x: jnp.sum(jnp.where(x > 0, x, 0) ** 2), False),
        (lambda x: jnp.sum(x**3), False),
        (lambda x: jnp.sum(x * x * x[::-1]), False),
        (lambda x: jnp.sum(x * x.astype(int)), False),
        (lambda x: jnp.sum(1 / x), False),
        (lambda x: x[jnp.argmax(x)] ** 2, False),
    ],
)
def test_quadratics_are_recognised_and_nothing_else(f, quadratic):
    assert is_affine(Oracle(jax.grad(f), np.ones(3)).program, slice(None)) == quadratic


def test_a_transposed_product_is_turned_round():
    r = np.array([1.0, -2.0])
    oracle = Oracle(lambda r: jnp.asarray(M).T @ r, r)
    assert "transpose" not in str(jax.make_jaxpr(oracle)(r))
    np.testing.assert_allclose(oracle(r), r @ M)
