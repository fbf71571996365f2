"""Spreads runs over worker processes."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import jax

from . import ours, peers
from .meters import COCO, CocoMeter, TaskMeter
from .plan import DEFAULT_KEYS, OURS, SUITES
from .results import Run
from .suites import Task


def run(
    suite: str, solver: str, num_keys: int | None, workers: int, first_key: int = 0
) -> tuple[list[Run], float]:
    """Every run of a solver on a suite, and the seconds they took, summed over the workers."""
    plan = SUITES[suite]
    keys = range(first_key, first_key + (num_keys or plan.fewer_keys.get(solver, DEFAULT_KEYS)))
    problems = range(COCO[suite][1] if plan.tasks is None else len(_tasks(suite)))
    with processes(workers, float64=not (plan.in_float32 and solver in OURS)) as pool:
        outcomes = list(pool.map(partial(_timed_solve, suite, solver, keys), problems))
    return [run for runs, _ in outcomes for run in runs], sum(seconds for _, seconds in outcomes)


def processes(count: int, float64: bool) -> ProcessPoolExecutor:
    # Workers inherit these: threaded linear algebra only slows processes that share the cores.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    context = multiprocessing.get_context("spawn")  # forking is unsafe once JAX has started threads
    return ProcessPoolExecutor(count, context, _configure_jax, (float64,))


def _configure_jax(float64: bool) -> None:
    jax.config.update("jax_enable_x64", float64)
    # Handing a single point to another thread costs more than evaluating it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)


@cache
def _tasks(suite: str) -> list[Task]:
    return SUITES[suite].tasks()


def _timed_solve(suite: str, solver: str, keys: range, problem: int) -> tuple[list[Run], float]:
    start = time.perf_counter()
    return _solve(suite, solver, keys, problem), time.perf_counter() - start


def _solve(suite: str, solver: str, keys: range, problem: int) -> list[Run]:
    if SUITES[suite].tasks is None:
        solve = ours.solve_on_host if solver in OURS else peers.solve
        return [solve(solver, CocoMeter(suite, problem + 1, instance=key + 1), key) for key in keys]
    task = _tasks(suite)[problem]
    if solver in OURS:
        return ours.solve_task(solver, task, keys, SUITES[suite])
    return [peers.solve(solver, TaskMeter(task), key) for key in keys]
