"""One fitter on one batch, in a process of its own, so that first calls and memory are its own."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .families import Batch
from .fitters import FITTERS

_JUDGED = 1000  # of a larger batch
_LEAST_SECONDS = 1.0  # that the repeated calls take together


def _megabytes() -> float:
    """The peak of this process, on Linux."""
    status = Path("/proc/self/status")
    return (
        int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1024
        if status.exists()
        else np.nan
    )


def _measure(fitter: str, family: str, problems: int, points: int) -> dict[str, Any]:
    batch = Batch(family, problems, points)
    fit = FITTERS[fitter](batch)
    before, times, busy = _megabytes(), [], []
    while sum(times[1:]) < _LEAST_SECONDS:
        began = time.perf_counter(), time.process_time()
        x, evaluations = jax.device_get(fit())
        times.append(time.perf_counter() - began[0])
        busy.append(time.process_time() - began[1])
    grown = _megabytes() - before
    # A loop leaves out most problems, which would each cost what a repeated one does.
    left_out, repeated = problems / len(x) - 1, float(np.median(times[1:]))
    return {
        "Family": family,
        "Problems": problems,
        "Residuals": points,
        "Fitter": fitter,
        "Solved, %": float(100 * np.mean(batch.are_solved(x[:_JUDGED]))),
        "First call, s": times[0] + left_out * repeated,
        "Repeated, s": (1 + left_out) * repeated,
        "Problems a second": round(len(x) / repeated),
        "Repeated, CPU s": (1 + left_out) * float(np.median(busy[1:])),
        "Added memory, MB": f"{grown:.0f}",
        "Median evaluations": round(np.median(evaluations)),
        "Slowest over median": float(np.max(evaluations) / np.median(evaluations)),
    }


def measure(python: str, *case: Any) -> dict[str, Any]:
    command = [python, "-m", __spec__.name, json.dumps(case)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    jax.block_until_ready(jnp.ones(1) + 1)  # the backend's start-up is nobody's compile time
    print(json.dumps(_measure(*json.loads(sys.argv[1]))))
