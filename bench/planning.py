"""Receding-horizon control: the closed-loop cost and the time of a tick, beside plain planners.

Each planner gets the last tick's plan, shifted by a step, and the same number of rollouts. A whole
episode is one `lax.scan`. The peers run with each of several settings, and keep their best.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import ceopt_jax as ce

from .hardware import hardware
from .tables import markdown

HORIZON = 30
Cost = Callable[[Array], Array]
Planner = Callable[[Cost, Array, Array, int], Array]  # of the cost, a plan, a key and the rollouts


class System(NamedTuple):
    """Its controls lie in [-1, 1]."""

    first: tuple[float, ...]
    controls: int
    ticks: int
    step: Callable[[Array, Array], Array]
    cost: Callable[[Array, Array], Array]


def _swing(state: Array, u: Array) -> Array:
    speed = jnp.clip(state[1] + 0.05 * (15 * jnp.sin(state[0]) + 6 * u[0]), -8, 8)
    return jnp.stack([state[0] + 0.05 * speed, speed])


def _swing_cost(state: Array, u: Array) -> Array:
    angle = (state[0] + np.pi) % (2 * np.pi) - np.pi
    return angle**2 + 0.1 * state[1] ** 2 + 0.004 * u[0] ** 2


def _cart(state: Array, u: Array) -> Array:
    _, angle, _, spin = state
    push = (10 * u[0] + 0.05 * spin**2 * jnp.sin(angle)) / 1.1
    turn = (9.8 * jnp.sin(angle) - jnp.cos(angle) * push) / (2 / 3 - jnp.cos(angle) ** 2 / 22)
    speeds = state[2:] + 0.04 * jnp.stack([push - turn * jnp.cos(angle) / 22, turn])
    return jnp.concatenate([state[:2] + 0.04 * speeds, speeds])


def _cart_cost(state: Array, u: Array) -> Array:
    lean, rest = 1 - jnp.cos(state[1]), jnp.sum(state[2:] ** 2)
    return 5 * lean + 0.5 * state[0] ** 2 + 0.02 * rest + 0.05 * u[0] ** 2


def _drive(state: Array, u: Array) -> Array:
    _, _, heading, speed = state
    rates = [
        speed * jnp.cos(heading),
        speed * jnp.sin(heading),
        0.7 * speed * u[1],
        2 * u[0] - speed / 2,
    ]
    return state + 0.1 * jnp.stack(rates)


def _drive_cost(state: Array, u: Array) -> Array:
    obstacles = jnp.array([[3.0, 2.6], [5.5, 6.2], [7.0, 4.0], [2.0, 5.5], [8.0, 8.2]])
    depth = jnp.maximum(1.1 - jnp.linalg.norm(obstacles - state[:2], axis=1), 0)
    return jnp.linalg.norm(state[:2] - 10) + 200 * depth.sum() + 0.05 * jnp.sum(u**2)


def _fly(state: Array, u: Array) -> Array:
    lift, tilt = 9.8 + 3 * u.sum(), state[2]
    rates = [-lift * jnp.sin(tilt), lift * jnp.cos(tilt) - 9.8, 8 * (u[0] - u[1])]
    speeds = state[3:] + 0.05 * jnp.stack(rates)
    return jnp.concatenate([state[:3] + 0.05 * speeds, speeds])


def _fly_cost(state: Array, u: Array) -> Array:
    return jnp.sum(state[:3] ** 2) + 0.05 * jnp.sum(state[3:] ** 2) + 0.05 * jnp.sum(u**2)


SYSTEMS = {
    "swing-up": System((np.pi, 0.0), 1, 100, _swing, _swing_cost),
    "cart-pole": System((0.0, np.pi, 0.0, 0.0), 1, 100, _cart, _cart_cost),
    "vehicle": System((0.0, 0.0, 0.0, 0.0), 2, 80, _drive, _drive_cost),
    "drone": System((3.0, -2.0, 0.0, 0.0, 0.0, 0.0), 2, 80, _fly, _fly_cost),
}


def ours(cost: Cost, plan: Array, key: Array, rollouts: int) -> Array:
    space, stop = ce.Box(-1, 1, shape=plan.shape), ce.Stop(max_evals=rollouts)
    return ce.minimize(cost, space, x0=plan, key=key, method=ce.Planner(), stop=stop).x


def cem(rounds: int, std: float, cost: Cost, plan: Array, key: Array, rollouts: int) -> Array:
    count = rollouts // rounds

    def refit(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        plans = jnp.clip(carry[0] + carry[1] * jax.random.normal(key, (count, *plan.shape)), -1, 1)
        elite = plans[lax.top_k(-jax.vmap(cost)(plans), max(count // 8, 2))[1]]
        return (elite.mean(axis=0), elite.std(axis=0)), None

    return lax.scan(refit, (plan, jnp.full_like(plan, std)), jax.random.split(key, rounds))[0][0]


def mppi(rounds: int, settings: Array, cost: Cost, plan: Array, key: Array, rollouts: int) -> Array:
    std, temperature = settings

    def average(mean: Array, key: Array) -> tuple[Array, None]:
        noise = jax.random.normal(key, (rollouts // rounds, *plan.shape))
        plans = jnp.clip(mean + std * noise, -1, 1)
        weights = jax.nn.softmax(-jax.vmap(cost)(plans) / temperature)
        return jnp.tensordot(weights, plans, 1), None

    return lax.scan(average, plan, jax.random.split(key, rounds))[0]


def icem(rounds: int, settings: Array, cost: Cost, plan: Array, key: Array, rollouts: int) -> Array:
    """Coloured noise, kept elites, momentum and the best action, at a constant width."""
    count, (std, colour) = rollouts // rounds, settings
    num_elite = max(count // 8, 2)
    spectrum = np.maximum(np.fft.rfftfreq(HORIZON), 1 / HORIZON) ** (-colour / 2)

    def refit(carry: Any, key: Array) -> tuple[Any, None]:
        mean, std, kept, kept_costs = carry
        white = jnp.fft.rfft(jax.random.normal(key, (count, *plan.shape)), axis=1)
        noise = jnp.fft.irfft(white * spectrum[:, None], HORIZON, axis=1)
        plans = jnp.clip(mean + std * noise / noise.std(), -1, 1).at[0].set(mean)
        plans, costs = jnp.vstack([plans, kept]), jnp.append(jax.vmap(cost)(plans), kept_costs)
        best = lax.top_k(-costs, num_elite)[1]
        mean, std = (
            0.1 * mean + 0.9 * plans[best].mean(axis=0),
            0.1 * std + 0.9 * plans[best].std(axis=0),
        )
        return (mean, std, plans[best[: len(kept)]], costs[best[: len(kept)]]), None

    few = max(num_elite // 3, 1)
    first = plan, jnp.full_like(plan, std), jnp.zeros((few, *plan.shape)), jnp.full(few, jnp.inf)
    return lax.scan(refit, first, jax.random.split(key, rounds))[0][2][0]


_STDS = (0.25, 0.5, 1.0)
# By name: the planner, and its choices of rounds and of other settings.
PEERS: dict[str, tuple[Any, tuple[int, ...], list[Any]]] = {
    "CEM": (cem, (4, 8), list(_STDS)),
    "MPPI": (mppi, (1, 4), list(itertools.product(_STDS, (0.1, 1.0, 10.0)))),
    "iCEM": (icem, (4, 8), list(itertools.product(_STDS, (1.0, 2.5)))),
}


def episode(system: System, planner: Planner, rollouts: int, key: Array) -> Array:
    def advance(state: Array, u: Array) -> tuple[Array, Array]:
        state = system.step(state, u)
        return state, system.cost(state, u)

    def tick(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
        state, plan = carry
        plan = planner(lambda plan: lax.scan(advance, state, plan)[1].sum(), plan, key, rollouts)
        state, cost = advance(state, plan[0])
        return (state, jnp.vstack([plan[1:], plan[-1:]])), cost

    first = jnp.array(system.first), jnp.zeros((HORIZON, system.controls))
    return lax.scan(tick, first, jax.random.split(key, system.ticks))[1].sum()


def measure(system: System, run: Callable[[Array], Array], keys: range) -> tuple[float, float]:
    """The mean cost, and the milliseconds of a tick once compiled."""
    run(jax.random.key(0)).block_until_ready()
    began = time.perf_counter()
    costs = [float(run(jax.random.key(key))) for key in keys]
    return np.mean(costs), (time.perf_counter() - began) / len(keys) / system.ticks * 1e3


def best_of(name: str, system: System, rollouts: int, keys: range) -> tuple[float, float]:
    """The settings are picked on other keys."""
    peer, all_rounds, all_settings = PEERS[name]

    @functools.partial(jax.jit, static_argnums=0)
    def run(rounds: int, settings: Array, key: Array) -> Array:
        return episode(system, functools.partial(peer, rounds, settings), rollouts, key)

    choices = itertools.product(all_rounds, map(jnp.array, all_settings))
    runs = [functools.partial(run, *choice) for choice in choices]
    trial_keys = [jax.random.key(key) for key in range(1000, 1003)]
    return measure(system, min(runs, key=lambda run: sum(map(run, trial_keys))), keys)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.planning", description=__doc__)
    parser.add_argument("--keys", type=int, default=12)
    keys, rows = range(parser.parse_args().keys), []
    for (name, system), rollouts in itertools.product(SYSTEMS.items(), (128, 1024)):
        run = jax.jit(functools.partial(episode, system, ours, rollouts))
        found = {"ours": measure(system, run, keys)}
        found |= {peer: best_of(peer, system, rollouts, keys) for peer in PEERS}
        cells = {who: f"{cost:.1f} ({ms:.2f} ms)" for who, (cost, ms) in found.items()}
        ratio = found["ours"][0] / min(found["CEM"][0], found["MPPI"][0])
        rows.append({"System": name, "Rollouts": rollouts, **cells, "Ours / CEM or MPPI": ratio})
    print(f"{markdown(rows)}\n\n{hardware()}")


if __name__ == "__main__":
    main()
