"""Each contestant as a call that makes exactly `Shape.evaluations` of Rosenbrock's function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

import ceopt_jax as ce

LOWER, UPPER = -5.0, 10.0
Run = Callable[[], Any]
Solve = Callable[[Array], Any]  # of a key


class Shape(NamedTuple):
    starts: int
    samples: int
    variables: int
    iterations: int

    @property
    def evaluations(self) -> int:
        return self.starts * self.samples * self.iterations

    def __str__(self) -> str:
        return f"{self.starts} x {self.samples} x {self.variables}"


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ours(shape: Shape, method: ce.Classic | ce.Adaptive) -> Run:
    """The public, eager `minimize`, on one device like its peers."""
    stop = ce.Stop(max_iter=shape.iterations, max_stall=shape.iterations, atol=0, rtol=0, ftol=0)
    space = ce.Box(LOWER, UPPER, shape=shape.variables)
    devices = None if jax.default_backend() == "cpu" else jax.devices()[:1]

    def run() -> ce.Result:
        result = ce.minimize(
            rosenbrock,
            space,
            method=method,
            num_starts=shape.starts,
            stop=stop,
            devices=devices,
            progress=False,
            polish=False,
        )
        if result.nfev.item() != shape.evaluations:
            raise RuntimeError(f"expected {shape.evaluations} evaluations, got {result.nfev}")
        return result

    return run


def classic(shape: Shape) -> Run:
    return ours(shape, ce.Classic(num_samples=shape.samples))


def adaptive(shape: Shape) -> Run:
    return ours(shape, ce.Adaptive(num_samples=shape.samples, covariance="full"))


def _over_starts(solve: Solve, shape: Shape) -> Run:
    keys = jax.random.split(jax.random.key(0), shape.starts)
    if shape.starts == 1:
        single, key = jax.jit(solve), keys[0]
        return lambda: single(key)
    batch = jax.jit(jax.vmap(solve))
    return lambda: batch(keys)


def plain_jax(shape: Shape) -> Run:
    return _over_starts(plain_jax_solver(shape), shape)


def evosax(name: str, shape: Shape) -> Run:
    return _over_starts(evosax_solver(name, shape), shape)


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


def mutax(shape: Shape) -> Run:
    """Differential evolution, whose population is a multiple of the dimension."""
    from mutax import differential_evolution

    bounds = jnp.array([[LOWER, UPPER]] * shape.variables)

    def solve(key: Array) -> Array:
        return differential_evolution(
            rosenbrock,
            bounds,
            key=key,
            popsize=shape.samples // shape.variables,
            maxiter=shape.iterations - 1,  # the first population is not counted as one
            tol=0,
            polish=False,
            updating="deferred",
        ).x

    return _over_starts(solve, shape)


def objective_alone(shape: Shape) -> Run:
    """The limit: ready-made points, laid out as the solver has them."""
    size = (shape.starts, shape.variables, shape.samples)
    points = jax.random.uniform(jax.random.key(0), size, minval=LOWER, maxval=UPPER)

    @jax.jit
    def evaluate(points: Array) -> Array:
        def step(best: Array, nudge: Array) -> tuple[Array, None]:
            # The nudge keeps the compiler from evaluating once for all iterations.
            return jnp.minimum(best, jax.vmap(jax.vmap(rosenbrock, 1))(points + nudge)), None

        nudges = jnp.linspace(0, 1e-3, shape.iterations)
        return lax.scan(step, jnp.full((shape.starts, shape.samples), jnp.inf), nudges)[0]

    return lambda: evaluate(points)


def peers(shape: Shape) -> dict[str, Run]:
    strategies = {
        f"evosax {name}": evosax(name, shape) for name in ("SimpleES", "SNES", "Sep_CMA_ES")
    }
    return {"plain JAX": plain_jax(shape), **strategies}
