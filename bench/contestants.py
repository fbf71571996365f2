"""Other JAX solvers of Rosenbrock's function, each for a fixed number of iterations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

LOWER, UPPER = -5.0, 10.0
Solve = Callable[[Array], Any]  # of a key


class Shape(NamedTuple):
    starts: int
    samples: int
    variables: int
    iterations: int


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def plain_jax_solver(shape: Shape, fun: Callable[[Array], Array] = rosenbrock) -> Solve:
    """The paper's update as one would first write it, with `truncated_normal` and `argsort`."""
    num_elite = max(2, round(0.05 * shape.samples))

    def step(carry: Any, inputs: Any) -> tuple[Any, None]:
        (mean, std, best), (key, t) = carry, inputs
        size = (shape.samples, shape.variables)
        z = jax.random.truncated_normal(key, (LOWER - mean) / std, (UPPER - mean) / std, size)
        points = mean + std * z
        values = jax.vmap(fun)(points)
        elite = points[jnp.argsort(values)[:num_elite]]
        beta = 0.4 - 0.4 * (1 - 1 / t) ** 10
        mean, std = 0.4 * elite.mean(0) + 0.6 * mean, beta * elite.std(0) + (1 - beta) * std
        return (mean, std, jnp.minimum(best, values.min())), None

    def solve(key: Array) -> Any:
        ones = jnp.ones(shape.variables)
        first = ((LOWER + UPPER) / 2 * ones, (UPPER - LOWER) / 12**0.5 * ones, ones[0] * jnp.inf)
        steps = jax.random.split(key, shape.iterations), jnp.arange(1.0, shape.iterations + 1)
        return lax.scan(step, first, steps)[0]

    return solve


def evosax_solver(name: str, shape: Shape, fun: Callable[[Array], Array] = rosenbrock) -> Solve:
    from evosax import algorithms

    centre = jnp.full(shape.variables, (LOWER + UPPER) / 2)
    strategy = getattr(algorithms, name)(population_size=shape.samples, solution=centre)
    params = strategy.default_params

    def step(state: Any, key: Array) -> tuple[Any, None]:
        for_ask, for_tell = jax.random.split(key)
        points, state = strategy.ask(for_ask, state, params)
        return strategy.tell(for_tell, points, jax.vmap(fun)(points), state, params)[0], None

    def solve(key: Array) -> Any:
        for_init, key = jax.random.split(key)
        first = strategy.init(for_init, centre, params)
        state = lax.scan(step, first, jax.random.split(key, shape.iterations))[0]
        return state.best_solution, state.best_fitness

    return solve
