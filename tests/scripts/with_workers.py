"""Usage: with_workers.py raises|hangs FOLDER. A user's script whose function runs in workers."""

import os
import signal
import sys
import time
from pathlib import Path

import ceopt_jax as ce


class SolverError(Exception):
    def __init__(self, step, residual):
        super().__init__(f"diverged at step {step}")
        self.residual = residual


def raises(x, folder):
    if x > 0.6:
        raise SolverError(7, 0.5)
    return x


def hangs(x, folder):
    (folder / str(os.getpid())).touch()
    time.sleep(600)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    fun = ce.on_host(globals()[sys.argv[1]], workers=2, returns=0.0)
    try:
        ce.minimize(fun, ce.Box(0, 1), args=(Path(sys.argv[2]),), method=ce.Classic())
    except SolverError as error:
        print(error, error.residual)
