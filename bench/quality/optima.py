"""Checks the optima of the large problems, by SLSQP from several starts."""

from dataclasses import replace

import jax
import numpy as np

from . import peers
from .large import tasks
from .meters import TaskMeter


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for task in tasks():
        meter = TaskMeter(replace(task, tolerance=-np.inf, budget=1000, max_violation=1e-9))
        print(task.name, task.optimum, peers.solve("slsqp", meter, key=0).value, flush=True)


if __name__ == "__main__":
    main()
