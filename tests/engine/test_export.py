"""What can be shown of GPUs and TPUs without one: the programs that `jax.export` lowers."""

import re

import jax
import numpy as np
import pytest

from fomjax._base import kernel
from tests.solvers.models import ALL, IMPLICIT, lasso, planted

PROBLEM = planted()
M, B, LAM = map(np.float32, PROBLEM.data)
STACK = np.stack([M] * 5)
ACCELERATORS = ("cuda", "tpu")
KERNEL_HINT = "xla_cpu_small_call"


def exported(function, *arguments, platforms=ACCELERATORS):
    return jax.export.export(jax.jit(function), platforms=platforms)(*arguments)


def solver(name, **options):
    return lambda M, b, lam: lasso(name, M, b, lam, **options).x


def with_derivatives(name, **options):
    solve = solver(name, diff="implicit" if name in IMPLICIT else "unroll", max_iter=100, **options)
    return jax.value_and_grad(lambda *data: solve(*data).sum(), (0, 1, 2))


def assert_fit_for_accelerators(text, precision="HIGHEST"):
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)|is_host_transfer", text)
    assert not text.count(KERNEL_HINT)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all(f"[{precision}, {precision}]" in product for product in products)


def float64_types(text):
    return set(re.findall(r"tensor<([\dx]*)f64>", text))


@pytest.mark.parametrize("name", ALL)
def test_a_solve_its_derivative_and_a_pool(name):
    solo, pool = with_derivatives(name), jax.vmap(solver(name, lanes=2), (0, None, None))
    both = lambda stack, *rest: (solo(stack[0], *rest), pool(stack, *rest))
    with jax.enable_x64(False):
        text = exported(both, STACK, B, LAM).mlir_module()
    assert_fit_for_accelerators(text)
    assert not float64_types(text)


@pytest.mark.parametrize("name", ALL)
def test_float32_stays_so_with_x64_on(name):
    """JAX then writes Python's own numbers as float64 scalars, which it converts before use."""
    solve = (with_derivatives if name in IMPLICIT else solver)(name, lanes=None)
    text = exported(solve, M, B, LAM).mlir_module()
    assert_fit_for_accelerators(text)
    assert float64_types(text) <= {"", "2x3x"}  # a table of constants in JAX's SVD for TPUs


def test_the_user_s_precision_is_kept():
    solve = with_derivatives("fista", lanes=None)
    with jax.default_matmul_precision("high"):  # which JAX's own SVD for TPUs overrides
        text = exported(solve, M, B, LAM, platforms=["cuda"]).mlir_module()
    assert_fit_for_accelerators(text, "HIGH")
    assert float64_types(text) <= {""}


def test_the_pool_is_wider_than_on_a_cpu():
    count, pool = 50_000, jax.vmap(solver("fista"), (0, None, None))

    def width(platforms):
        stack = jax.ShapeDtypeStruct((count, *M.shape), M.dtype)
        text = exported(pool, stack, B, LAM, platforms=platforms).mlir_module()
        if "cpu" not in platforms:
            assert_fit_for_accelerators(text)
        return max(set(map(int, re.findall(r"tensor<(\d+)x12x6xf32>", text))) - {count})

    assert width(["cpu"]) <= 64 and 1024 <= width(ACCELERATORS) < count


def test_a_program_for_every_platform_runs_on_the_cpu():
    program = exported(solver("fista"), M, B, LAM, platforms=("cpu", *ACCELERATORS))
    assert bool(program.mlir_module().count(KERNEL_HINT)) == kernel.is_available()
    np.testing.assert_allclose(program.call(M, B, LAM), PROBLEM.x, atol=1e-4)
