"""What a portfolio costs at ten times the variables, each size in a process of its own."""

import json
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np

import ceopt_jax as ce

from .fresh_process import peak_bytes_here


def _measure_here(size: int) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    factors, risks, returns = rng.normal(size=(5, size)), rng.uniform(1, 9, size), rng.random(size)

    def solve(**options: Any) -> ce.Result:
        return ce.minimize(
            lambda w: ((factors @ w) ** 2).sum() + risks @ w**2 - returns @ w,
            ce.Box(0, 1, shape=size),
            eq=lambda w: w.sum() - 1,
            **options,
        )

    def timed(**options: Any) -> tuple[ce.Result, float]:
        began, result = time.perf_counter(), solve(**options)
        return result, time.perf_counter() - began

    (result, seconds), (local, local_seconds) = timed(), timed(method=ce.Local())
    return {
        "variables": size,
        "success": bool(result.success and local.success),
        "difference of values": float(abs(result.fun - local.fun)),
        "seconds": seconds,
        "seconds of Local": local_seconds,
        "peak MB": peak_bytes_here() // 2**20,
    }


def measure(size: int) -> dict[str, float]:
    command = [sys.executable, "-m", __name__, str(size)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    print(json.dumps(_measure_here(int(sys.argv[1]))))
