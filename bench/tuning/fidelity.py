"""`ce.Fidelity` beside full training and TPE with Hyperband, for the same total of epochs."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import optuna

import ceopt_jax as ce

from ..hardware import hardware
from ..tables import markdown
from . import tasks
from .pairs import lower
from .tuners import suggest

LOW, HIGH, BUDGETS = 1, 27, (15, 40)  # epochs, and full runs
REPORTED = {
    "digits, convolutional": ("digits", 10, True),
    "digits": ("digits", 10),
    "diabetes": ("diabetes", 1),
}
FOR_TUNING = {"breast cancer": ("breast_cancer", 2), "wine": ("wine", 3), "colour": ("wine:9", 1)}


def ours(epochs: Any) -> Callable[..., list[float]]:
    def run(train: Any, key: int) -> list[float]:
        @ce.on_host  # the same search, without tracing the training anew for each key
        def loss(settings: Any) -> Any:
            return train({name: settings[name] for name in tasks.NETWORK_SPACE}, settings["epochs"])

        space, options = tasks.NETWORK_SPACE | {"epochs": epochs}, {"key": key, "progress": False}
        return [
            float(ce.minimize(loss, space, stop=ce.Stop(max_evals=budget), **options).fun)
            for budget in BUDGETS
        ]

    return run


def hyperband(train: Any, key: int) -> list[float]:
    """A trial pays only for the epochs up to its pruning: unlike ours, it never starts again."""
    spent, finished = 0, []

    def objective(trial: optuna.Trial) -> float:
        nonlocal spent
        curve = np.asarray(train(suggest(trial, tasks.NETWORK_SPACE), HIGH, True)).tolist()
        for epoch, loss in enumerate(curve, 1):
            spent += 1
            trial.report(loss, epoch)
            if epoch < HIGH and trial.should_prune():
                raise optuna.TrialPruned
        finished.append((spent, loss))
        return loss

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=key),
        pruner=optuna.pruners.HyperbandPruner(LOW, HIGH),
        study_name=str(key),  # which decides the bracket of each trial
    )
    while spent < BUDGETS[-1] * HIGH:
        study.optimize(objective, n_trials=1)
    return [min(loss for cost, loss in finished if cost <= budget * HIGH) for budget in BUDGETS]


TUNERS = {
    "Fidelity": ours(ce.Fidelity(LOW, HIGH)),
    "full training": ours(HIGH),
    "TPE with Hyperband": hyperband,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.tuning.fidelity", description=__doc__)
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--for-tuning", action="store_true", help="the tasks that are not reported")
    options, rows = parser.parse_args(), []
    for name, data in (FOR_TUNING if options.for_tuning else REPORTED).items():
        losses = {}
        for tuner, run in TUNERS.items():
            began = time.process_time()
            losses[tuner] = np.array(
                [run(tasks.training_run(*data), key) for key in range(options.keys)]
            ).T
            print(f"{name}, {tuner}: {time.process_time() - began:.0f} s", flush=True)
        for index, budget in enumerate(BUDGETS):
            our_losses, *others = (table[index] for table in losses.values())
            medians = ", ".join(f"{np.median(each):.4g}" for each in (our_losses, *others))
            rows.append(
                {"Data": name, "Epochs in all": budget * HIGH}
                | {
                    f"Lower than {peer}": lower(our_losses, theirs)
                    for peer, theirs in zip(list(TUNERS)[1:], others, strict=True)
                }
                | {f"Median loss: {', '.join(TUNERS)}": medians}
            )
    print(f"{markdown(rows)}\n\n{hardware()}")


if __name__ == "__main__":
    main()
