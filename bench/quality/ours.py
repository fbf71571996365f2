"""`ce.minimize` with default settings, judged from the points it returns."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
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

    def minimize(key: jax.Array) -> ce.Result:
        return ce.minimize(
            task.fun,
            ce.Box(task.lower, task.upper),
            ineq=task.ineq,
            eq=task.eq,
            key=key,
            method=_method(solver),
            stop=ce.Stop(**stop),
            # A run with a target ends when it is solved, so `nfev` says when.
            history=stop_rule != "target",
        )

    # One key after another, since with a history a batch takes as long as its slowest member.
    batch = jax.lax.map(minimize, jnp.asarray(keys))
    values, violations = np.asarray(jax.jit(jax.vmap(task.measure))(batch.x), float)
    solved = task.is_solved(values, violations)
    batch = jax.device_get(batch)
    return [
        Run(
            problem=task.name,
            key=key,
            solved_at=_solved_at(task, batch, row) if solved[row] else None,
            evaluations=int(batch.nfev[row]),
            value=float(values[row]),
            violation=float(violations[row]),
            claimed_success=bool(batch.success[row]),
        )
        for row, key in enumerate(keys)
    ]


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


def _solved_at(task: Task, batch: ce.Result, row: int) -> int:
    """Evaluations up to the end of the first iteration whose best point solved the task."""
    evaluations = int(batch.nfev[row])
    if batch.history is None:
        return evaluations
    values = np.asarray(batch.history.fun_best[row], float)
    hits = np.flatnonzero(task.is_solved(values, batch.history.constraint_error[row]))
    if hits.size == 0:
        return evaluations
    return round((int(hits[0]) + 1) * evaluations / int(batch.nit[row]))


class _HostObjective:
    """One function for every problem, so that the solver compiles once."""

    meter: Meter

    def __init__(self) -> None:
        self.fun = ce.on_host(lambda x: self.meter.value(np.array(x)))


_host_objective = cache(_HostObjective)
