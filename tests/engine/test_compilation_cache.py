"""A second process finds the first one's compilations in JAX's persistent cache."""

import json
import os
import subprocess
import sys

import numpy as np

SCRIPT = """
import collections, json, jax, numpy as np, fomjax as fom
from fomjax import functions

events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.split("/")[-1]]))

def shrink(b):
    return fom.fista(lambda x: ((x - b) ** 2).sum() / 2, functions.l1(), np.zeros(3)).x

b = np.array([3.0, 0.5, -2.0])
answers = shrink(b), jax.jit(jax.vmap(shrink))(np.stack([b, -b]))[0]
print(json.dumps([np.array(answers).tolist(), events["cache_hits"], events["cache_misses"]]))
"""


def test_a_plain_call_and_a_jitted_batch_are_compiled_once_for_two_processes(tmp_path):
    def process(hash_seed):
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
            "PYTHONHASHSEED": hash_seed,  # the order of a set must not reach the program
        }
        command = [sys.executable, "-c", SCRIPT]
        return json.loads(subprocess.check_output(command, env=environment, timeout=600))

    (first, _, compiled), (second, hits, misses) = process("1"), process("2")
    assert compiled >= 2 and hits >= compiled and misses == 0
    assert second == first
    np.testing.assert_allclose(second, [[2, 0, -1]] * 2, atol=1e-5)
