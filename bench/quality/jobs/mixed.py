"""Mixed-integer problems, where a change of an integer is infeasible unless the reals move too."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..suites import Task
from .job import job, mixed_space

_job = partial(job, relative_tolerance=1e-4)


def _batch_plant() -> Task:
    return _job(
        "units and batch times",
        lambda p: jnp.sum(p["n"].astype(float) + p["x"] / 200),
        mixed_space((1, [3, 3]), (5, [20, 20])),
        lambda p: 1 - p["n"].astype(float) * p["x"] / 20,
    )


def _commitment(name: str, loads: Any, **plants: Any) -> Task:
    """Each plant is off, or runs between its least and its most, in each period."""
    loads = np.array(loads, float)
    plant = {key: np.repeat(np.array(value, float), len(loads)) for key, value in plants.items()}

    def cost(p: Any) -> Any:
        on, power = p["n"].astype(float), p["x"]
        starts = jnp.maximum(jnp.diff(on.reshape(-1, len(loads)), prepend=0.0), 0).ravel()
        fuel = (plant["price"] + plant.get("curvature", 0) * power) * power
        return jnp.sum(fuel + plant["fixed"] * on + plant.get("start", 0) * starts)

    def limits(p: Any) -> Any:
        on, share = p["n"].astype(float), p["x"] / plant["most"]
        return jnp.concatenate([share - on, on * plant["least"] / plant["most"] - share])

    def balance(p: Any) -> Any:
        return p["x"].reshape(-1, len(loads)).sum(0) / loads - 1

    space = mixed_space((0, [1] * len(plant["most"])), (0, plant["most"]))
    return _job(name, cost, space, limits, balance)


def _process_selection() -> Task:
    """Duran and Grossmann's first problem."""

    def yields(x: Any) -> Any:
        return jnp.log1p(x[1]) + 1.2 * jnp.log1p(jnp.maximum(x[0] - x[1], 0))

    def cost(p: Any) -> Any:
        y, x = p["n"].astype(float), p["x"]
        running = 10 * x[0] - 7 * x[2] - 2 * jnp.log1p(x[1]) - 16 * yields(x)
        return 5 * y[0] + 6 * y[1] + 8 * y[2] + running + 10

    def limits(p: Any) -> Any:
        y, x = p["n"].astype(float), p["x"]
        made = [x[2] - yields(x), x[2] + 2 * y[2] - 2 - yields(x), x[1] - x[0]]
        return jnp.stack([*made, x[1] - 2 * y[0], x[0] - x[1] - 2 * y[1], y[0] + y[1] - 1])

    return _job("process selection", cost, mixed_space((0, [1] * 3), (0, [2, 2, 1])), limits)


def _process_synthesis() -> Task:
    """The problem of Yuan and others."""

    def cost(p: Any) -> Any:
        y, x = p["n"].astype(float), p["x"]
        misses = jnp.concatenate([y[:3] - np.array([1.0, 2, 1]), x - np.array([1.0, 2, 3])])
        return jnp.sum(misses**2) - jnp.log1p(y[3])

    def limits(p: Any) -> Any:
        y, x = p["n"].astype(float), p["x"]
        totals = [jnp.sum(y[:3] + x) - 5, y[2] ** 2 + x @ x - 5.5, y[3] + x[0] - 1.2]
        pairs = [y[1] + x[1] ** 2 - 1.64, y[2] + x[2] ** 2 - 4.25, y[1] + x[2] ** 2 - 4.64]
        return jnp.append(jnp.stack(totals + pairs), y[:3] + x - np.array([1.2, 1.8, 2.5]))

    return _job("process synthesis", cost, mixed_space((0, [1] * 4), (0, [1.2, 1.8, 2.5])), limits)


def _portfolio() -> Task:
    """The least variance at a given return, with at most three of eight assets."""
    rng = np.random.default_rng(0)
    factors, returns = rng.normal(0.05, 0.1, (8, 3)), rng.uniform(0.03, 0.15, 8)
    covariance = factors @ factors.T + np.diag(rng.uniform(0.05, 0.2, 8) ** 2)

    def limits(p: Any) -> Any:
        held, weights = p["n"].astype(float), p["x"]
        totals = jnp.stack([jnp.sum(held) - 3, 1 - returns @ weights / returns.mean()])
        return jnp.concatenate([weights - held, totals])

    return _job(
        "portfolio",
        lambda p: p["x"] @ covariance @ p["x"],
        mixed_space((0, [1] * 8), (0, [1.0] * 8)),
        limits,
        lambda p: jnp.sum(p["x"], keepdims=True) - 1,
    )


def jobs() -> list[Task]:
    return [
        _batch_plant(),
        _commitment(
            "two plants",
            (3000, 800, 3000, 8000),
            least=(3000, 400),
            most=(10000, 4000),
            price=(20, 70),
            fixed=(5000, 25),
        ),
        _commitment(
            "unit commitment",
            (550, 1050),
            least=(150, 100, 50, 20),
            most=(600, 400, 200, 100),
            price=(7.9, 7.8, 9.6, 11),
            curvature=(0.0016, 0.0019, 0.0058, 0.004),
            fixed=(560, 310, 94, 40),
            start=(500, 350, 100, 20),
        ),
        _process_selection(),
        _process_synthesis(),
        _portfolio(),
    ]
