"""Solve one batch of lassos on several processes, which join through `jax.distributed`.

With no arguments this starts two CPU processes that meet on a free port of 127.0.0.1. On a cluster,
run it once on each host, with the address of host 0 and each host's own number:

    python distributed.py --coordinator 10.0.0.1:8476 --num-processes 4 --process-id 0

The coordinator listens only on the address given. On CPUs, JAX also opens ports for Gloo, at the
address to which the machine's own name resolves. Neither is authenticated.
"""

import argparse
import os
import signal
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

import fomjax as fom
from fomjax import functions

PROBLEMS = 101
TIMEOUT = 120  # seconds


def lasso(A, b, lam):
    f, g = functions.least_squares(A, b), lam * functions.l1()
    solution = fom.fista(f, g, jnp.zeros(A.shape[1]))
    return solution.x, solution.converged


def violation(A, b, lams, x):
    """How far Aᵀ(b − Ax)/λ is from a subgradient of ‖x‖₁, at worst."""
    slope = (b - x @ A.T) @ A / lams[:, None]
    return np.where(x == 0, np.abs(slope) - 1, np.abs(slope - np.sign(x))).max()


def member(coordinator, count, number):
    """Join the cluster, take a share of the batch, and check the whole result."""
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        coordinator,
        count,
        number,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
        initialization_timeout=TIMEOUT,
    )
    # Every process must pass the same arrays, so all use one seed.
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(40, 60)), rng.normal(size=(PROBLEMS, 40))
    lams = np.geomspace(0.5, 10, PROBLEMS)

    spread = fom.shard_vmap(lasso, in_axes=(None, 0, 0))(A, b, lams)
    x, converged = multihost_utils.process_allgather(spread, tiled=True)
    worst = violation(A, b, lams, x)
    print(
        f"Process {number} of {jax.process_count()}, with {jax.local_device_count()} of "
        f"{jax.device_count()} devices: {converged.sum()} of {PROBLEMS} problems converged, "
        f"and the optimality conditions hold to {worst:.1e}.",
        flush=True,
    )
    jax.distributed.shutdown()
    if not (converged.all() and worst < 1e-5):
        sys.exit("The batch was not solved.")


def launch(count=2):
    """Run the members on this machine. None outlives a failure, an interrupt or the timeout."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, f"--coordinator={coordinator}", f"--num-processes={count}"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Terminated."))
    members, deadline = [], time.monotonic() + TIMEOUT
    try:
        for number in range(count):
            members.append(subprocess.Popen([*command, f"--process-id={number}"], env=environment))
        while (codes := [process.poll() for process in members]) != [0] * count:
            if any(codes):
                sys.exit(f"A process failed: the exit codes are {codes}.")
            if time.monotonic() > deadline:
                sys.exit(f"The processes did not finish in {TIMEOUT} s.")
            time.sleep(0.1)
    finally:
        for process in members:
            process.kill()
            process.wait()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--coordinator", metavar="ADDRESS:PORT", help="where process 0 listens")
    parser.add_argument("--num-processes", type=int)
    parser.add_argument("--process-id", type=int, help="from 0")
    args = parser.parse_args()
    place = args.coordinator, args.num_processes, args.process_id
    if place == (None, None, None):
        launch()
    elif None in place:
        parser.error("give all of --coordinator, --num-processes and --process-id, or none")
    else:
        member(*place)


if __name__ == "__main__":
    main()
