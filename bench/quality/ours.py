"""`ce.minimize` with default settings, judged from the points it returns."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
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


def _space(task: Task) -> list[ce.Integer | ce.Box]:
    """The integers and then the reals, as far as the task has any."""
    parts = (ce.Integer, slice(task.num_integers)), (ce.Box, slice(task.num_integers, None))
    return [kind(task.lower[at], task.upper[at]) for kind, at in parts if len(task.lower[at])]


def _vector(parts: list[jax.Array]) -> jax.Array:
    return jnp.concatenate([part.astype(float) for part in parts])


def _claims(result: ce.Result) -> dict[str, bool]:
    return {"claimed_success": bool(result.success), "is_doubted": " But " in result.message}


def solve_task(solver: str, task: Task, keys: range, suite: Suite) -> list[Run]:
    stop = ce.Stop(max_evals=task.budget if suite.stop_rule == "budget" else None)
    measure = jax.jit(task.measure)
    fun, ineq, eq = (
        function and (lambda parts, function=function: function(_vector(parts)))
        for function in (task.fun, task.ineq, task.eq)
    )

    def run(key: int) -> Run:
        result = ce.minimize(
            fun,
            _space(task),
            ineq=ineq,
            eq=eq,
            key=key,
            stop=stop,
            progress=False,
            **_OPTIONS[solver],
        )
        value, violation = map(float, measure(_vector(result.x)))
        return Run(
            problem=task.name,
            key=key,
            solved_at=int(result.nfev) if task.is_solved(value, violation) else None,
            evaluations=int(result.nfev),
            value=value,
            is_feasible=violation <= task.max_violation,
            **_claims(result),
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
    return replace(meter.run(key), **_claims(result))
