"""Tune a small network on scikit-learn's digits: ours, random search and Optuna's TPE.

All three minimise one deterministic objective, the validation loss, with the same number of
evaluations. The test loss of each pick shows whether the gain is real.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
from jax import Array, lax
from sklearn.datasets import load_digits

import ceopt_jax as ce

from .tables import markdown
from .timing import hardware

WIDEST, STEPS, BATCH = 32, 150, 32
SPACE = {
    "learning_rate": ce.Box(1e-4, 1.0, log=True),
    "weight_decay": ce.Box(1e-5, 1.0, log=True),
    "init_scale": ce.Box(0.01, 10.0, log=True),
    "momentum": ce.Box(0.0, 0.99),
    "width": ce.Integer(4, WIDEST),
    "activation": ce.Choice(range(4)),
}
ACTIVATIONS = [jax.nn.relu, jnp.tanh, jax.nn.sigmoid, jax.nn.soft_sign]
Settings = dict[str, Any]


@functools.cache
def splits() -> list[tuple[np.ndarray, np.ndarray]]:
    """Training, validation and test data."""
    images, labels = load_digits(return_X_y=True)
    parts = np.split(np.random.default_rng(0).permutation(len(labels)), [1000, 1400])
    return [((images[part] / 16).astype(np.float32), labels[part]) for part in parts]


def held_out_loss(settings: Settings, split: int) -> Array:
    def loss(weights: Any, images: Array, labels: Array) -> Array:
        hidden = lax.switch(settings["activation"], ACTIVATIONS, images @ weights[0] + weights[1])
        logits = jnp.where(jnp.arange(WIDEST) < settings["width"], hidden, 0) @ weights[2]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    rng, scale = np.random.default_rng(0), settings["init_scale"]
    first, second = rng.normal(size=(64, WIDEST)) / 8, rng.normal(size=(WIDEST, 10)) / WIDEST**0.5
    weights = [scale * first, jnp.zeros(WIDEST), scale * second]
    rate = optax.cosine_decay_schedule(settings["learning_rate"], STEPS)
    optimiser = optax.adamw(rate, b1=settings["momentum"], weight_decay=settings["weight_decay"])

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        weights, state = carry
        updates, state = optimiser.update(jax.grad(loss)(weights, *batch), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    rows = rng.integers(0, 1000, (STEPS, BATCH))
    batches = [data[rows] for data in splits()[0]]
    weights = lax.scan(step, (weights, optimiser.init(weights)), batches)[0][0]
    return jnp.nan_to_num(loss(weights, *splits()[split]), nan=jnp.inf, posinf=jnp.inf)


validation_loss = jax.jit(functools.partial(held_out_loss, split=1))
test_loss = jax.jit(functools.partial(held_out_loss, split=2))


def ours(key: int, budget: int) -> Settings:
    stop = ce.Stop(max_evals=budget)
    return ce.minimize(validation_loss, SPACE, key=key, stop=stop, progress=False).x


def with_optuna(sampler: Callable[..., Any], key: int, budget: int) -> Settings:
    def suggest(trial: optuna.Trial, name: str, variable: Any) -> Any:
        if isinstance(variable, ce.Choice):
            return trial.suggest_categorical(name, variable.options.tolist())
        draw = trial.suggest_int if isinstance(variable, ce.Integer) else trial.suggest_float
        return draw(name, variable.lower.item(), variable.upper.item(), log=variable.log)

    def objective(trial: optuna.Trial) -> float:
        return float(validation_loss({name: suggest(trial, name, v) for name, v in SPACE.items()}))

    study = optuna.create_study(sampler=sampler(seed=key))
    study.optimize(objective, n_trials=budget)
    return study.best_params


TUNERS = {
    "ceopt_jax": ours,
    "Optuna TPE": functools.partial(with_optuna, optuna.samplers.TPESampler),
    "random search": functools.partial(with_optuna, optuna.samplers.RandomSampler),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.tuning", description=__doc__)
    parser.add_argument("--budget", type=int, default=200)
    parser.add_argument("--keys", type=int, default=10)
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.WARNING)

    runs: dict[str, list[tuple[float, float, float]]] = {name: [] for name in TUNERS}
    for key in range(options.keys):
        for name, tune in TUNERS.items():
            began = time.perf_counter()
            best = tune(key, options.budget)
            seconds = time.perf_counter() - began
            best = {name: np.asarray(value).item() for name, value in best.items()}
            runs[name].append((float(validation_loss(best)), float(test_loss(best)), seconds))

    rows = []
    for name, table in runs.items():
        validation, test, seconds = np.transpose(table)
        wins = np.sum(np.transpose(runs["ceopt_jax"])[0] < validation)
        rows.append(
            {
                "tuner": name,
                "median validation loss": np.median(validation),
                "worst": validation.max(),
                "median test loss": np.median(test),
                "keys on which ours is lower": ""
                if name == "ceopt_jax"
                else f"{wins}/{options.keys}",
                "median seconds": np.median(seconds),
                "seconds, first key": seconds[0],
            }
        )
    print(f"{markdown(rows)}\n\n{options.budget} evaluations; {hardware()}")


if __name__ == "__main__":
    main()
