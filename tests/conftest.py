"""Settings for the whole suite: float64, two CPU devices, and JAX's strict checks."""

import gc
import os
import re
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

from fomjax._base import kernel
from fomjax._tracing import capture, deferred

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
gc.set_threshold(100_000, 20, 100)  # tracing makes millions of small objects
# The second device is only for the tests of sharding. The rest take a one-device machine's route.
kernel.device_count = lambda: 1

# The older emitters compile a batched solve in a third of the time.
QUICK_CODE = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Start XLA with quick code generation, and let all processes and runs share compilations."""
    if cache := getattr(config, "cache", None):
        jax.config.update("jax_compilation_cache_dir", str(cache.mkdir("xla")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__[:2] == (0, 10) and not config.getoption("--as-shipped"):
        os.environ["XLA_FLAGS"] = f"{flags} {QUICK_CODE}"
    jax.devices()
    os.environ["XLA_FLAGS"] = flags  # the examples run as they do for a user


# Most tests compile for far longer than they run. These run long, or test the code that users get.
OPTIMISED = {"test_fista", "test_fusion", "test_paper", "test_sfista"}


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


@pytest.fixture
def whole_jaxprs(monkeypatch):
    """Put the loops into the jaxpr of a solve. Otherwise they are traced only when lowered."""
    monkeypatch.setattr(deferred, "call", lambda function, leaves, _: function(leaves))
    capture.compiled.cache_clear()


def pytest_addoption(parser):
    parser.addoption("--extended", action="store_true", help="run only those in extended.txt")
    parser.addoption("--as-shipped", action="store_true", help="leave XLA's flags as they are")


def pytest_collection_modifyitems(config, items):
    lines = Path(__file__).with_name("extended.txt").read_text().splitlines()
    costly = re.compile("|".join(line for line in lines if not line.startswith("#")))
    is_wanted = lambda item: bool(costly.search(item.nodeid)) == config.getoption("--extended")
    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)
