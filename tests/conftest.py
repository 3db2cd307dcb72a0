"""Settings for the whole suite: float64, two CPU devices, and JAX's strict checks."""

import gc
import re
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

from fomjax._engine import kernel

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
gc.set_threshold(100_000, 20, 100)  # tracing makes millions of small objects
# The second device is only for the tests of sharding. The rest take a one-device machine's route.
kernel.device_count = lambda: 1

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


# Most tests compile for far longer than they run. These run long, or test the code that users get.
OPTIMISED = {"test_fista", "test_kernel", "test_paper", "test_sfista"}


@pytest.fixture(autouse=True, scope="module")
def compiler(request):
    jax.config.update("jax_disable_most_optimizations", request.path.stem not in OPTIMISED)
    yield
    # Each compiled program holds memory maps, and Linux allows a process 65,530 of them.
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 25_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


@pytest.fixture(autouse=True)
def small_heap():
    """Leak checking collects garbage after many traces. Spare it what earlier tests left."""
    if jax.config.jax_check_tracer_leaks:
        gc.freeze()


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles a program."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_addoption(parser):
    parser.addoption("--extended", action="store_true", help="also run those in extended.txt")


def pytest_collection_modifyitems(config, items):
    lines = Path(__file__).with_name("extended.txt").read_text().splitlines()
    costly = re.compile("|".join(line for line in lines if not line.startswith("#")))
    if not config.getoption("--extended"):
        config.hook.pytest_deselected(items=[item for item in items if costly.search(item.nodeid)])
        items[:] = [item for item in items if not costly.search(item.nodeid)]
