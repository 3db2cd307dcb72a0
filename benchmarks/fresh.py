"""Call a function in a new process, for what cannot be measured in one that has already run."""

from __future__ import annotations

import contextlib
import os
import pathlib
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax


def call(function: Callable[..., Any], *args: Any, **environment: str) -> Any:
    """`function(*args)` in float64, with no compilation cache on disk. All three are pickled."""
    child = subprocess.run(
        [sys.executable, "-m", "benchmarks.fresh"],
        input=pickle.dumps((function, args)),
        capture_output=True,
        cwd=pathlib.Path(__file__).parent.parent,
        env={**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false", **environment},
        timeout=600,
    )
    if child.returncode:
        raise RuntimeError(f"{function.__name__} failed in its process:\n{child.stderr.decode()}")
    return pickle.loads(child.stdout)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with contextlib.redirect_stdout(sys.stderr):
        function, args = pickle.load(sys.stdin.buffer)
        result = function(*args)
    pickle.dump(result, sys.stdout.buffer)
