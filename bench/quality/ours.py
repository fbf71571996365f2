"""`ce.minimize` with default settings, judged from the points it returns."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np

import ceopt_jax as ce

from .meters import Meter
from .plan import StopRule
from .results import Run
from .suites import Task


def solve_task(solver: str, task: Task, keys: range, stop_rule: StopRule) -> list[Run]:
    stop = {
        "default": {},
        "budget": {"max_evals": task.budget},
        "target": {"target": task.optimum + task.tolerance},
    }[stop_rule]

    measure = jax.jit(task.measure)

    def run(key: int) -> Run:
        result = ce.minimize(
            task.fun,
            ce.Box(task.lower, task.upper),
            args=task.args,
            x0=task.x0,
            ineq=task.ineq,
            eq=task.eq,
            key=key,
            method=_method(solver),
            stop=ce.Stop(**stop),
            # A run with a target ends when it is solved, so `nfev` says when.
            history=stop_rule != "target",
            progress=False,
        )
        value, violation = map(float, measure(result.x))
        return Run(
            problem=task.name,
            key=key,
            solved_at=_solved_at(task, result) if task.is_solved(value, violation) else None,
            evaluations=int(result.nfev),
            value=value,
            violation=violation,
            claimed_success=bool(result.success),
        )

    return [run(key) for key in keys]


def solve_on_host(solver: str, meter: Meter, key: int) -> Run:
    objective = _host_objective()
    objective.meter = meter
    result = ce.minimize(
        objective.fun,
        ce.Box(meter.lower, meter.upper),
        key=key,
        method=_method(solver),
        stop=ce.Stop(max_evals=meter.budget),
        callback=lambda _: meter.finished,
    )
    return replace(meter.run(key), claimed_success=bool(result.success))


def _method(solver: str) -> ce.Adaptive | ce.Classic:
    return {"adaptive": ce.Adaptive, "classic": ce.Classic}[solver]()


def _solved_at(task: Task, result: ce.Result) -> int:
    """Evaluations up to the end of the first iteration whose best point solved the task."""
    evaluations = int(result.nfev)
    if result.history is None:
        return evaluations
    values = np.asarray(result.history.fun_best, float)
    hits = np.flatnonzero(task.is_solved(values, np.asarray(result.history.constraint_error)))
    if hits.size == 0:
        return evaluations
    return round((int(hits[0]) + 1) * evaluations / int(result.nit))


class _HostObjective:
    """One function for every problem, so that the solver compiles once."""

    meter: Meter

    def __init__(self) -> None:
        self.fun = ce.on_host(lambda x: self.meter.value(np.array(x)))


_host_objective = cache(_HostObjective)
