"""What a portfolio costs at ten times the variables, each size in a process of its own."""

import json
import subprocess
import sys
import time

import jax
import numpy as np

import ceopt_jax as ce

from .fresh_process import peak_bytes_here

BUDGET = 1000


def _measure_here(size: int) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    factors, own, returns = rng.normal(size=(5, size)), rng.uniform(1, 9, size), rng.random(size)

    def solve() -> ce.Result:
        return ce.minimize(
            lambda w: ((factors @ w) ** 2).sum() + own @ w**2 - returns @ w,
            ce.Box(0, 1, shape=size),
            eq=lambda w: w.sum() - 1,
            stop=ce.Stop(max_evals=BUDGET),
        )

    solve()
    began, result = time.perf_counter(), solve()
    return {
        "variables": size,
        "success": bool(result.success),
        "seconds": time.perf_counter() - began,
        "peak MB": peak_bytes_here() // 2**20,
    }


def measure(size: int) -> dict[str, float]:
    command = [sys.executable, "-m", __name__, str(size)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    print(json.dumps(_measure_here(int(sys.argv[1]))))
