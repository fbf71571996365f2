"""`ce.minimize` with default settings, judged from the points it returns."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

import ceopt_jax as ce

from .meters import Meter
from .plan import Suite
from .results import Run
from .suites import Task

_OPTIONS: dict[str, dict[str, Any]] = {
    "adaptive": {},
    "adaptive_no_polish": {"polish": False},
    "classic": {"method": ce.Classic()},
}


def solve_task(solver: str, task: Task, keys: range, suite: Suite) -> list[Run]:
    stop = {
        "default": {},
        "budget": {"max_evals": task.budget},
        "target": {"target": task.optimum + task.tolerance},
    }[suite.stop_rule]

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
            stop=ce.Stop(**stop),
            history=suite.has_course,
            progress=False,
            **_OPTIONS[solver],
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
    def fun(x: np.ndarray) -> ce.Evaluation:
        value, constraints = meter.evaluate(x)
        return ce.Evaluation(value, np.array(constraints) if constraints else None)

    result = ce.minimize(
        ce.on_host(fun),
        ce.Box(meter.lower, meter.upper),
        key=key,
        stop=ce.Stop(max_evals=meter.budget),
        callback=lambda _: meter.finished,
        **_OPTIONS[solver],
    )
    return replace(meter.run(key), claimed_success=bool(result.success))


def _solved_at(task: Task, result: ce.Result) -> int:
    """Evaluations up to the end of the first iteration whose best point solved the task.

    Those of local searches are taken as spread evenly over the iterations.
    """
    evaluations = int(result.nfev)
    if result.history is None:
        return evaluations
    values = np.asarray(result.history.fun_best, float)
    hits = np.flatnonzero(task.is_solved(values, np.asarray(result.history.constraint_error)))
    if hits.size == 0:
        return evaluations
    return round((int(hits[0]) + 1) * evaluations / int(result.nit))
