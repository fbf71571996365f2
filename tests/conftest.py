"""Tests run as a user's program does, but with strict promotion and with warnings as errors.

Those with the mark `devices` need `JAX_NUM_CPU_DEVICES=4`, which `make test-devices` sets.
All run on the CPU, unless `--any-device` lets JAX take a GPU or TPU.
"""

import gc
import os
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest

import ceopt_jax as ce
from ceopt_jax._runtime import _program

# A worker with a core to itself does not lose time to XLA's threads, which spin while they wait.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
_most_bytes = 5 * 2**30


def pytest_addoption(parser):
    parser.addoption("--any-device", action="store_true", help="run on the device that JAX finds")


def pytest_configure(config):
    if config.getoption("--any-device"):
        # Several workers share the card, and each would reserve most of its memory.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    else:
        jax.config.update("jax_platforms", "cpu")


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("--any-device"):
        terminalreporter.write_line(f"The tests ran on: {jax.devices()[0].device_kind}")


def pytest_runtest_setup(item):
    if item.get_closest_marker("devices") and jax.device_count() < 4:
        pytest.skip("needs JAX_NUM_CPU_DEVICES=4")


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_programs(tmp_path_factory):
    """The workers of one run pool their programs."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    # Through the environment, so that scripts and notebooks take part.
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "xla"))
    seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(seconds))


@pytest.fixture(autouse=True)
def _keep_the_caches_in_bounds():
    """Each compiled kernel takes a few memory maps. Linux allows 65,530, and XLA crashes beyond.

    What JAX keeps of its traces would also fill the memory, in the course of all the tests.
    """
    global _most_bytes
    maps, process = Path("/proc/self/maps"), psutil.Process()
    is_crowded = maps.exists() and maps.read_bytes().count(b"\n") > 45_000
    if is_crowded or process.memory_info().rss > _most_bytes:
        _program._cache.clear()
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
        _most_bytes = max(_most_bytes, process.memory_info().rss + 2**29)  # freed, yet not returned
    yield
    # JAX's caches hold millions of objects, which every later collection would walk again.
    gc.collect(1)
    gc.freeze()


def _with_default_float(dtype):
    jax.config.update("jax_enable_x64", dtype is np.float64)
    yield dtype
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)],
    ids=["float32", "float64"],
)
def dtype(request):
    yield from _with_default_float(request.param)


@pytest.fixture
def x64():
    yield from _with_default_float(np.float64)


@pytest.fixture
def default_float_restored():
    """For code that may turn x64 on."""
    yield from _with_default_float(np.float32)


@pytest.fixture(params=[ce.Adaptive(), ce.Classic()], ids=["adaptive", "classic"])
def method(request):
    return request.param


@pytest.fixture(params=["cpu", "gpu", "tpu"])
def form(request, monkeypatch):
    """Also runs here the forms that are otherwise compiled only for accelerators."""

    def chosen(*operands, default, **forms):
        return forms.get(request.param, default)(*operands)

    if request.param != "cpu":
        monkeypatch.setattr(jax.lax, "platform_dependent", chosen)
        monkeypatch.setattr(_program, "_cache", type(_program._cache)())


@pytest.fixture
def sampling_only(monkeypatch):
    """For a subject that local searches have no part in. They would only take long to compile."""
    for call in (ce.minimize, ce.maximize):
        monkeypatch.setitem(call.__kwdefaults__, "polish", False)


@pytest.fixture
def compilations():
    """Grows by one entry for each program that JAX lowers for the compiler."""
    seen = _LOWERED
    seen.clear()
    return seen


_LOWERED = []


def _note_lowering(event, _seconds, **_details):
    if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
        _LOWERED.append(event)


jax.monitoring.register_event_duration_secs_listener(_note_lowering)
