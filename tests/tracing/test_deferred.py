"""A solve's loop is traced only when it is lowered, and as if it had been traced at once."""

import jax
import jax.numpy as jnp
import numpy as np

import fomjax as fom
from fomjax import functions
from fomjax._engine import loop
from fomjax._tracing import deferred


def test_only_the_batch_on_the_platform_in_hand_is_traced(monkeypatch):
    runs, run = [], loop.run
    monkeypatch.setattr(loop, "run", lambda *args: runs.append(len(args)) or run(*args))
    f = lambda b: functions.squared_distance(b)
    solve = lambda b: fom.prox_gradient(f(b), None, b, max_iter=77, lanes=None).x
    single, batch = jax.jit(solve).trace(np.ones(3)), jax.jit(jax.vmap(solve)).trace(np.eye(3))
    batch.lower()
    assert runs == []
    single.lower()
    assert runs == [1]  # an accelerator's run is also given its rounds


def test_settings_that_have_ended_by_the_time_of_lowering():
    def program(x):
        with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
            add = lambda leaves: leaves[0] + jnp.arange(2.0)
            return deferred.call(add, [x], jax.typeof(x))

    found = jax.jit(program)(np.ones((3, 2), np.float32))
    assert found.dtype == np.float32 and found.tolist() == [[1, 2]] * 3
