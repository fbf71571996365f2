"""Each tuner, with its defaults, as a function that gives its lowest loss within each budget."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import optuna
from cmaes import CatCMAwM

import ceopt_jax as ce

from . import tasks
from .tasks import Settings, Task

BUDGETS = (50, 200)
# By budget, the lowest loss and the seconds that it took.
Scores = list[tuple[float, float]]


def ours(task: Task, key: int) -> Scores:
    def run(budget: int) -> tuple[float, float]:
        began, fun = time.perf_counter(), task.loss if task.is_traceable else ce.on_host(task.loss)
        stop = ce.Stop(max_evals=budget)
        result = ce.minimize(fun, task.space, key=key, stop=stop, progress=False)
        best = {name: np.asarray(value).item() for name, value in result.x.items()}
        seconds = time.perf_counter() - began
        return float(task.loss(best)), seconds

    return [run(budget) for budget in BUDGETS]


class _Log:
    """The peers do not know their budget, so one run serves for both."""

    def __init__(self, task: Task) -> None:
        self._loss, self._began, self.rows = task.loss, time.perf_counter(), []

    def __call__(self, settings: Settings) -> float:
        loss = float(self._loss(settings))
        self.rows.append((loss, time.perf_counter() - self._began))
        return loss

    def scores(self) -> Scores:
        losses, seconds = np.transpose(self.rows)
        return [(np.nanmin(losses[:budget]), seconds[budget - 1]) for budget in BUDGETS]


def _options(choice: ce.Choice) -> list[Any]:
    return [np.asarray(option).item() for option in choice.options]


def with_optuna(sampler: Callable[..., Any], task: Task, key: int) -> Scores:
    def suggest(trial: optuna.Trial, name: str, variable: Any) -> Any:
        if isinstance(variable, ce.Choice):
            return trial.suggest_categorical(name, _options(variable))
        if isinstance(variable, ce.Integer):
            return trial.suggest_int(
                name, int(variable.lower), int(variable.upper), log=variable.log
            )
        return trial.suggest_float(name, variable.lower, variable.upper, log=variable.log)

    def objective(trial: optuna.Trial) -> float:
        return log({name: suggest(trial, name, own) for name, own in task.space.items()})

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    log = _Log(task)
    optuna.create_study(sampler=sampler(seed=key)).optimize(objective, n_trials=BUDGETS[-1])
    return log.scores()


def cat_cma(task: Task, key: int) -> Scores:
    """Its real variables lie in the unit box, and are logarithms where the space asks."""
    reals, integers, choices = (
        {name: own for name, own in task.space.items() if type(own) is kind}
        for kind in (ce.Box, ce.Integer, ce.Choice)
    )
    optimiser = CatCMAwM(
        x_space=[[0, 1]] * len(reals) or None,
        z_space=[list(range(int(v.lower), int(v.upper) + 1)) for v in integers.values()] or None,
        c_space=[len(own.options) for own in choices.values()] or None,
        seed=key,
    )

    def real(box: ce.Box, share: float) -> float:
        low, high = float(box.lower), float(box.upper)
        return min(low * (high / low) ** share if box.log else low + share * (high - low), high)

    def settings(found: Any) -> Settings:
        return (
            {name: real(box, found.x[i]) for i, (name, box) in enumerate(reals.items())}
            | {name: int(found.z[i]) for i, name in enumerate(integers)}
            | {
                name: _options(v)[found.c[i].argmax()]
                for i, (name, v) in enumerate(choices.items())
            }
        )

    log = _Log(task)
    while len(log.rows) < BUDGETS[-1]:
        asked = [optimiser.ask() for _ in range(optimiser.population_size)]
        optimiser.tell([(found, log(settings(found))) for found in asked])
    return log.scores()


TUNERS: dict[str, Callable[[Task, int], Scores]] = {
    "ours": ours,
    "tpe": functools.partial(with_optuna, optuna.samplers.TPESampler),
    "catcmawm": cat_cma,
    "random": functools.partial(with_optuna, optuna.samplers.RandomSampler),
}


def run(tuner: str, job: tuple[str, int, int]) -> Scores:
    group, function, key = job
    if function:
        return TUNERS[tuner](tasks.mixint(int(group[13:-2]), function, key), key)
    return TUNERS[tuner]((tasks.REPORTED | tasks.FOR_TUNING)[group](), key)
