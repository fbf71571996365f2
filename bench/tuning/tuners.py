"""Each tuner, with its defaults, as a function that gives its lowest loss within each budget."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import optuna
from cmaes import CatCMAwM

import ceopt_jax as ce

from . import tasks
from .tasks import Settings, Task

WIDTH = 64  # of a round, for the tuners that take a population at a time
Budgets = Sequence[int]
# By budget, the lowest loss, and the seconds that it took on the clock and on the CPU.
Scores = list[tuple[float, ...]]


def _now() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def ours(task: Task, key: int, budgets: Budgets, width: int | None = None) -> Scores:
    def run(budget: int) -> tuple[float, ...]:
        began, fun = _now(), task.loss if task.is_traceable else ce.on_host(task.loss)
        stop = ce.Stop(max_evals=budget)
        result = ce.minimize(fun, task.space, key=key, stop=stop, width=width, progress=False)
        best = {name: np.asarray(value).item() for name, value in result.x.items()}
        seconds = _now() - began
        return float(task.loss(best)), *seconds

    return [run(budget) for budget in budgets]


class _Log:
    """The peers do not know their budget, so one run serves for both."""

    def __init__(self, task: Task) -> None:
        self._loss, self._began, self.rows = task.loss, _now(), []

    def __call__(self, settings: Settings) -> float:
        loss = float(self._loss(settings))
        self.rows.append((loss, *(_now() - self._began)))
        return loss

    def scores(self, budgets: Budgets) -> Scores:
        rows = np.array(self.rows)
        return [(np.nanmin(rows[:budget, 0]), *rows[budget - 1, 1:]) for budget in budgets]


def _options(choice: ce.Choice) -> list[Any]:
    return [np.asarray(option).item() for option in choice.options]


def suggest(trial: optuna.Trial, space: Settings) -> Settings:
    def one(name: str, variable: Any) -> Any:
        if isinstance(variable, ce.Choice):
            return trial.suggest_categorical(name, _options(variable))
        if isinstance(variable, ce.Integer):
            return trial.suggest_int(
                name, int(variable.lower), int(variable.upper), log=variable.log
            )
        return trial.suggest_float(name, variable.lower, variable.upper, log=variable.log)

    return {name: one(name, variable) for name, variable in space.items()}


def with_optuna(sampler: Callable[..., Any], task: Task, key: int, budgets: Budgets) -> Scores:
    def objective(trial: optuna.Trial) -> float:
        return log(suggest(trial, task.space))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    log = _Log(task)
    optuna.create_study(sampler=sampler(seed=key)).optimize(objective, n_trials=max(budgets))
    return log.scores(budgets)


def wide_tpe(task: Task, key: int, budgets: Budgets) -> Scores:
    """TPE, asked for `WIDTH` trials before it is told of any."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler, log = optuna.samplers.TPESampler(seed=key, constant_liar=True), _Log(task)
    study = optuna.create_study(sampler=sampler)
    for _ in range(max(budgets) // WIDTH):
        asked = []
        for _ in range(WIDTH):
            trial = study.ask()
            asked.append((trial, suggest(trial, task.space)))
        for trial, settings in asked:
            study.tell(trial, log(settings))
    return log.scores(budgets)


def cat_cma(task: Task, key: int, budgets: Budgets) -> Scores:
    """Its real variables lie in the unit box, and are logarithms where the space asks."""
    reals, integers, choices = (
        {name: variable for name, variable in task.space.items() if type(variable) is kind}
        for kind in (ce.Box, ce.Integer, ce.Choice)
    )
    optimiser = CatCMAwM(
        x_space=[[0, 1]] * len(reals) or None,
        z_space=[list(range(int(v.lower), int(v.upper) + 1)) for v in integers.values()] or None,
        c_space=[len(variable.options) for variable in choices.values()] or None,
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
    while len(log.rows) < max(budgets):
        asked = [optimiser.ask() for _ in range(optimiser.population_size)]
        optimiser.tell([(found, log(settings(found))) for found in asked])
    return log.scores(budgets)


TUNERS: dict[str, Callable[[Task, int, Budgets], Scores]] = {
    "ours": ours,
    "sampler": functools.partial(with_optuna, ce.optuna.Sampler),
    "tpe": functools.partial(with_optuna, optuna.samplers.TPESampler),
    "gp": functools.partial(with_optuna, optuna.samplers.GPSampler),  # which needs PyTorch
    "catcmawm": cat_cma,
    "random": functools.partial(with_optuna, optuna.samplers.RandomSampler),
    "ours-wide": functools.partial(ours, width=WIDTH),
    "tpe-wide": wide_tpe,
}


def run(tuner: str, budgets: Budgets, job: tuple[str, int, int]) -> Scores:
    group, function, key = job
    if function:
        return TUNERS[tuner](tasks.mixint(int(group[13:-2]), function, key), key, budgets)
    return TUNERS[tuner]((tasks.REPORTED | tasks.FOR_TUNING)[group](), key, budgets)
