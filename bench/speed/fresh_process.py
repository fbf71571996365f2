"""Measurements that need a process of their own: first calls and peak memory."""

import collections
import functools
import json
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import ceopt_jax as ce

from .. import contestants
from ..contestants import Shape


def _cpu_seconds(call: Callable[[], Any]) -> float:
    began = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - began


def least_cost(method: Any, demand: Any) -> tuple[jax.Array, jax.Array]:
    result = ce.minimize(
        lambda x: jnp.sum(x**2 - 3 * jnp.cos(3 * x)),
        ce.Box(-5, 5, shape=2),
        ineq=lambda x: demand - x[0] - x[1],
        method=method,
    )
    return result.fun, result.success


def _ours(method: str, call: str) -> dict[str, float]:
    solve, demands = functools.partial(least_cost, getattr(ce, method)()), jnp.arange(8) / 4
    run = {
        "eager": lambda: solve(1.0),
        "batch": lambda: jax.jit(jax.vmap(solve))(demands),
        "gradients": lambda: jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(demands),
    }[call]
    return {f"{method}, {call}": _cpu_seconds(run)}


def _evosax_cma_es() -> dict[str, float]:
    """On two variables too, with about as many evaluations."""
    import evosax.algorithms  # noqa: F401 (importing is not timed for either)

    def run() -> Any:
        solve = contestants.evosax_solver("CMA_ES", Shape(1, 8, 2, 1000))
        return jax.jit(solve)(jax.random.key(0))

    return {"evosax CMA-ES": _cpu_seconds(run)}


def peak_bytes_here() -> float:
    """Of the device where it keeps count, and else of the whole process, on Linux."""
    stats = jax.devices()[0].memory_stats() or {}
    if "peak_bytes_in_use" in stats:
        return stats["peak_bytes_in_use"]
    # Not getrusage, whose peak a new process inherits from its parent.
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _in_new_process(name: str, *arguments: Any) -> Any:
    command = [sys.executable, "-m", __spec__.name, name, json.dumps(arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def first_calls(repeats: int) -> dict[str, float]:
    times = collections.defaultdict(list)
    calls = ("eager", "batch", "gradients")
    ours = [("_ours", method, call) for method in ("Adaptive", "Local") for call in calls]
    for job in [*ours, ("_evosax_cma_es",)] * repeats:
        for label, seconds in _in_new_process(*job).items():
            times[label].append(seconds)
    return {label: statistics.median(repeated) for label, repeated in times.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    jax.block_until_ready(jnp.ones(1) + 1)  # the backend's start-up is nobody's compile time
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
