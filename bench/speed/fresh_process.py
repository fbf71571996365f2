"""Measurements that need a process of their own: first calls and peak memory."""

import json
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from . import contestants, edits
from .contestants import Shape


def _ours() -> float:
    return edits.our_seconds(edits.VERSIONS[0])


def _evosax_cma_es() -> float:
    """On two variables too, with about as many evaluations."""
    import evosax.algorithms  # noqa: F401 (importing is not timed for either)

    began = time.perf_counter()
    jax.block_until_ready(contestants.evosax("CMA_ES", Shape(1, 8, 2, 1000))())
    return time.perf_counter() - began


def peak_bytes_here() -> float:
    """Of the device where it keeps count, and else of the whole process, on Linux."""
    stats = jax.devices()[0].memory_stats() or {}
    if "peak_bytes_in_use" in stats:
        return stats["peak_bytes_in_use"]
    # Not getrusage, whose peak a new process inherits from its parent.
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _peak_bytes(*sizes: int) -> float:
    contestants.classic(Shape(*sizes))()
    return peak_bytes_here()


def _in_new_process(name: str, *arguments: Any) -> float:
    command = [sys.executable, "-m", __spec__.name, name, json.dumps(arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return float(output.splitlines()[-1])


def first_calls(repeats: int) -> dict[str, float]:
    names = {"ours": "_ours", "evosax CMA-ES": "_evosax_cma_es"}
    rounds = [
        {label: _in_new_process(name) for label, name in names.items()} for _ in range(repeats)
    ]
    return {label: statistics.median(times[label] for times in rounds) for label in names}


def peak_bytes(shape: Shape) -> float:
    return _in_new_process("_peak_bytes", *shape)


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    jax.block_until_ready(jnp.ones(1) + 1)  # the backend's start-up is nobody's compile time
    print(globals()[sys.argv[1]](*json.loads(sys.argv[2])))
