"""Twelve smooth problems with 50 to 200 variables and up to 50 constraints."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .suites import Task, relative_tolerance

BUDGET = 100_000

# Thomson's is the published energy, the packing's is Rankin's bound, and the wells' is a closed
# form. The others are the best of SLSQP's runs, which `python -m bench.quality.optima` repeats.
OPTIMA = {
    "portfolio": -12.42407228,
    "risk_limit": -15.34760655,
    "blending": 11.38610956,
    "transport": 9.69064557,
    "quartic": 17.71466723,
    "entropy": -4.40954831,
    "chain": -21.15589205,
    "docking": 1.41629522,
    "van_der_pol": 3.02807271,
    "packing": 0.0,
    "thomson": 560.618887731,
    "wells": 50 * -39.16616570377142,
}

Parts = dict[str, Any]


def _box(size: int, lower: Any, upper: Any) -> Parts:
    return {"lower": np.full(size, lower, float), "upper": np.full(size, upper, float)}


def _times(matrix: np.ndarray, x: Array) -> Array:
    return jnp.matmul(jnp.asarray(matrix, x.dtype), x, precision="highest")


def _market(rng: np.random.Generator, size: int) -> tuple[np.ndarray, Callable[[Array], Array]]:
    """Returns in percent, and the variance of a five-factor model."""
    factors, own = rng.normal(0.5, 1, (5, size)) * 6, rng.uniform(100, 900, size)
    return rng.normal(8, 4, size), lambda w: jnp.sum(_times(factors, w) ** 2) + _times(own, w**2)


def portfolio(rng: np.random.Generator) -> Parts:
    """Markowitz's trade-off for 100 weights that sum to 1."""
    returns, variance = _market(rng, 100)
    return _box(100, 0, 1) | {
        "fun": lambda w: variance(w) / 20 - _times(returns, w),
        "eq": lambda w: w.sum() - 1,
    }


def risk_limit(rng: np.random.Generator) -> Parts:
    """The best return of 200 weights, with caps on ten sectors and on the variance."""
    returns, variance = _market(rng, 200)
    return _box(200, 0, 0.1) | {
        "fun": lambda w: -_times(returns, w),
        "eq": lambda w: w.sum() - 1,
        "ineq": lambda w: jnp.append(w.reshape(10, 20).sum(axis=1) - 0.15, variance(w) / 30 - 1),
    }


def blending(rng: np.random.Generator) -> Parts:
    """The cheapest mix of 60 ingredients that keeps 20 properties within bands."""
    content, prices = rng.gamma(1.0, 1.0, (20, 60)), rng.uniform(5, 50, 60)
    usual = content @ rng.dirichlet(np.ones(60))
    return _box(60, 0, 1) | {
        "fun": lambda x: _times(prices, x),
        "eq": lambda x: x.sum() - 1,
        "ineq": lambda x: jnp.append(
            0.95 * usual - _times(content, x), _times(content, x) - 1.1 * usual
        ),
    }


def transport(rng: np.random.Generator) -> Parts:
    """From 10 depots to 15 shops on roads that congest. One of the 25 balances is redundant."""
    depots, shops = rng.random((10, 1, 2)), rng.random((1, 15, 2))
    distances = np.linalg.norm(depots - shops, axis=2).ravel()
    supply, demand = (30 * rng.dirichlet(np.full(count, 8.0)) for count in (10, 15))
    return _box(150, 0, 5) | {
        "fun": lambda x: _times(distances, x + 0.15 * x**3),
        "eq": lambda x: jnp.append(
            x.reshape(10, 15).sum(axis=1) - supply, x.reshape(10, 15).sum(axis=0) - demand
        ),
    }


def quartic(rng: np.random.Generator) -> Parts:
    """A convex quartic in 60 variables with 15 dense linear equalities."""
    rows, centre, inside = rng.normal(size=(15, 60)), rng.normal(size=60), rng.uniform(-1, 1, 60)
    return _box(60, -3, 4) | {
        "fun": lambda x: jnp.sum((x - centre) ** 4 + 0.1 * x**2),
        "eq": lambda x: _times(rows, x) - rows @ inside,
    }


def entropy(rng: np.random.Generator) -> Parts:
    """The distribution on 100 points with the most entropy, given four moments."""
    powers = np.linspace(-1, 1, 100) ** np.arange(5)[:, None]
    moments = powers @ rng.dirichlet(np.linspace(0.2, 2, 100))
    return _box(100, 1e-9, 1) | {
        "fun": lambda p: jnp.sum(p * jnp.log(p)),
        "eq": lambda p: _times(powers, p) - moments,
    }


def chain(_: np.random.Generator) -> Parts:
    """26 rigid links hang between two posts."""

    def joints(x: Array) -> Array:
        return jnp.vstack([jnp.array([0.0, 0.0]), x.reshape(25, 2), jnp.array([8.0, 2.0])])

    return _box(50, np.tile([-1, -8], 25), np.tile([10, 4], 25)) | {
        "fun": lambda x: joints(x)[:, 1].sum() / 2,
        "eq": lambda x: jnp.sum(jnp.diff(joints(x), axis=0) ** 2, axis=1) - 0.25,
    }


def _rollout(
    slope: Callable[[Array, Array], Array], first: Any, controls: Array, dt: float
) -> Array:
    def step(state: Array, control: Array) -> tuple[Array, Array]:
        state += dt * slope(state + dt / 2 * slope(state, control), control)
        return state, state

    return lax.scan(step, jnp.asarray(first, controls.dtype), controls)[1]


def docking(_: np.random.Generator) -> Parts:
    """Stop a mass at its target with the least effort: 100 thrusts, and 50 limits on its speed."""

    def path(u: Array) -> Array:
        return _rollout(lambda s, u: jnp.stack([s[1], u - 0.1 * s[1]]), [-10.0, 0.0], u, 0.1)

    return _box(100, -0.8, 1) | {
        "fun": lambda u: jnp.sum(u**2) / 10,
        "eq": lambda u: path(u)[-1],
        "ineq": lambda u: path(u)[::2, 1] - 1.3,
    }


def van_der_pol(_: np.random.Generator) -> Parts:
    """Bring the oscillator to rest with 50 controls, with a floor under its speed."""

    def slope(state: Array, u: Array) -> Array:
        return jnp.stack([state[1], (1 - state[0] ** 2) * state[1] - state[0] + u])

    def path(u: Array) -> Array:
        return _rollout(slope, [1.0, 0.0], u, 0.1)

    return _box(50, -0.75, 1) | {
        "fun": lambda u: (jnp.sum(path(u) ** 2) + jnp.sum(u**2)) / 10,
        "eq": lambda u: path(u)[-1],
        "ineq": lambda u: -0.35 - path(u)[::2, 1],
    }


def packing(_: np.random.Generator) -> Parts:
    """Nine caps on a sphere in 6-D, as large as fit. The last variable bounds every cosine."""
    first, second = np.triu_indices(9, 1)

    def centres(x: Array) -> Array:
        return x[:-1].reshape(9, 6)

    return _box(55, -1, 1.3) | {
        "fun": lambda x: x[-1],
        "eq": lambda x: jnp.sum(centres(x) ** 2, axis=1) - 1,
        "ineq": lambda x: jnp.sum(centres(x)[first] * centres(x)[second], axis=1) - x[-1],
    }


def thomson(_: np.random.Generator) -> Parts:
    """37 charges on a sphere, which have several stable arrangements."""
    first, second = np.triu_indices(37, 1)

    def energy(x: Array) -> Array:
        charges = x.reshape(37, 3)
        return jnp.sum(jnp.sum((charges[first] - charges[second]) ** 2, axis=1) ** -0.5)

    return _box(111, -1.1, 1.3) | {
        "fun": energy,
        "eq": lambda x: jnp.sum(x.reshape(37, 3) ** 2, axis=1) - 1,
    }


def wells(rng: np.random.Generator) -> Parts:
    """Styblinski and Tang's 2**50 minima, mirrored at random, with five sums fixed."""
    signs, rows = rng.choice([-1.0, 1.0], 50), rng.uniform(0, 1, (5, 50))
    return _box(50, -5, 5) | {
        "fun": lambda x: jnp.sum(x**4 - 16 * x**2 + 5 * signs * x) / 2,
        "eq": lambda x: _times(rows, x) - rows @ (-2.903534027771178 * signs),
    }


def tasks(precision: float = 1e-4) -> list[Task]:
    def task(name: str, optimum: float) -> Task:
        tolerance = precision / 1e-4 * relative_tolerance(optimum)
        parts = globals()[name](np.random.default_rng(0))
        return Task(name, optimum=optimum, tolerance=tolerance, budget=BUDGET, **parts)

    return [task(name, optimum) for name, optimum in OPTIMA.items()]


def tasks32() -> list[Task]:
    return [replace(task, max_violation=1e-4) for task in tasks(precision=1e-3)]
