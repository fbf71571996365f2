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
    stop = ce.Stop(max_evals=task.budget if suite.stop_rule == "budget" else None)
    measure = jax.jit(task.measure)

    def run(key: int) -> Run:
        result = ce.minimize(
            task.fun,
            ce.Box(task.lower, task.upper),
            ineq=task.ineq,
            eq=task.eq,
            key=key,
            stop=stop,
            progress=False,
            **_OPTIONS[solver],
        )
        value, violation = map(float, measure(result.x))
        return Run(
            problem=task.name,
            key=key,
            solved_at=int(result.nfev) if task.is_solved(value, violation) else None,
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
