"""Smooth problems with many minima, beside SciPy. Each optimum is published or constructed."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import ceopt_jax as ce

KEYS = range(10)


class Problem(NamedTuple):
    name: str
    fun: Callable[[Any], Any]
    lower: np.ndarray
    upper: np.ndarray
    optimum: float
    ineq: Callable[[Any], Any] | None = None

    def is_solved(self, x: Any) -> bool:
        is_feasible = self.ineq is None or self.ineq(x).max() <= 1.01e-6
        return bool(is_feasible and self.fun(x) - self.optimum <= 1e-4 * max(1, abs(self.optimum)))


def _cube(reach: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.full(size, -float(reach)), np.full(size, float(reach))


def _squared_distances(points: Any) -> Any:
    first, second = np.triu_indices(len(points), 1)
    return jnp.sum((points[first] - points[second]) ** 2, 1)


def _lennard_jones(x: Any) -> Any:
    attraction = _squared_distances(x.reshape(-1, 3)) ** -3
    return 4 * jnp.sum(attraction * attraction - attraction)


def _rastrigin(z: Any) -> Any:
    return jnp.sum(z * z + 10 - 10 * jnp.cos(2 * np.pi * z))


def _griewank(z: Any) -> Any:
    return 1 + z @ z / 4000 - jnp.prod(jnp.cos(z / np.sqrt(np.arange(1, len(z) + 1))))


def _eggholder(x: Any) -> Any:
    a, b = x[:-1], x[1:] + 47
    return -jnp.sum(b * jnp.sin(jnp.sqrt(abs(b + a / 2))) + a * jnp.sin(jnp.sqrt(abs(a - b))))


def _tones(p: Any) -> Any:
    return (p[:3] * jnp.sin(p[3:6] * np.linspace(0, 10, 100)[:, None] + p[6:])).sum(1)


def _overlaps(x: Any) -> Any:
    """The last variable is the least distance between the points that the others make."""
    return x[-1] ** 2 - _squared_distances(x[:-1].reshape(-1, 2))


def problems() -> list[Problem]:
    shift = np.random.default_rng(11).uniform(-0.6, 0.6, 20)
    signal = _tones(np.array([2, 1.2, 0.6, 3.1, 7.7, 12.4, 0.5, -1, 2]))
    tones_box = np.repeat([0, 0, -3.2], 3), np.repeat([5, 15, 3.2], 3)
    square = np.zeros(21), np.ones(21)
    return [
        Problem("6 Lennard-Jones atoms", _lennard_jones, *_cube(1.5, 18), -12.712062),
        Problem("13 Lennard-Jones atoms", _lennard_jones, *_cube(1.8, 39), -44.326801),
        Problem("Rastrigin, 20-D", lambda x: _rastrigin(x - 5 * shift), *_cube(5, 20), 0),
        Problem("Griewank, 5-D", lambda x: _griewank(x - 600 * shift[:5]), *_cube(600, 5), 0),
        Problem("Eggholder, 5-D", _eggholder, *_cube(512, 5), -3719.724836),
        Problem("Three tones", lambda p: jnp.sum((_tones(p) - signal) ** 2), *tones_box, 0),
        Problem("10 points in a square", lambda x: -x[-1], *square, -0.421279544, _overlaps),
    ]


def _on_host(fun: Callable[[Any], Any]) -> Callable[[np.ndarray], Any]:
    compiled = jax.jit(fun)
    return lambda x: np.asarray(compiled(x))


def _ours(problem: Problem, key: int) -> Any:
    space = ce.Box(problem.lower, problem.upper)
    return ce.minimize(problem.fun, space, ineq=problem.ineq, key=key, progress=False).x


def _annealing(problem: Problem) -> Callable[[int], Any]:
    """With its defaults, and exact gradients for its local searches."""
    fun, bounds = _on_host(problem.fun), np.column_stack([problem.lower, problem.upper])
    local = {"method": "L-BFGS-B", "jac": _on_host(jax.grad(problem.fun)), "bounds": bounds}
    return lambda key: optimize.dual_annealing(fun, bounds, minimizer_kwargs=local, rng=key).x


def _restarted_slsqp(problem: Problem, seconds: float) -> Callable[[int], Any]:
    """From random points with exact derivatives, until it has the optimum or its time is up."""
    options: dict[str, Any] = {"jac": _on_host(jax.grad(problem.fun)), "method": "SLSQP"}
    options["bounds"] = np.column_stack([problem.lower, problem.upper])
    if problem.ineq is not None:
        limits = _on_host(problem.ineq), -np.inf, 0, _on_host(jax.jacfwd(problem.ineq))
        options["constraints"] = optimize.NonlinearConstraint(*limits)
    compiled = problem._replace(
        fun=_on_host(problem.fun), ineq=problem.ineq and _on_host(problem.ineq)
    )

    def solve(key: int) -> Any:
        rng, end = np.random.default_rng(key), time.perf_counter() + seconds
        while True:
            start = rng.uniform(problem.lower, problem.upper)
            x = optimize.minimize(compiled.fun, start, tol=1e-9, **options).x
            if compiled.is_solved(x) or time.perf_counter() > end:
                return x

    return solve


def _runs(problem: Problem, solve: Callable[[int], Any]) -> tuple[str, float]:
    """How many were solved, and their median seconds. One run before them compiles."""
    solve(len(KEYS))
    solved, seconds = 0, []
    for key in KEYS:
        began = time.perf_counter()
        x = jax.block_until_ready(solve(key))
        seconds.append(time.perf_counter() - began)
        solved += problem.is_solved(x)
    return f"{solved}/{len(KEYS)}", float(np.median(seconds))


def measure(problem: Problem) -> dict[str, Any]:
    solved, seconds = _runs(problem, partial(_ours, problem))
    annealing = ("", "") if problem.ineq else _runs(problem, _annealing(problem))
    return {
        "Problem": problem.name,
        "Ours": solved,
        "Our seconds": seconds,
        "Dual annealing": annealing[0],
        "Its seconds": annealing[1],
        "Restarted SLSQP, in our time": _runs(problem, _restarted_slsqp(problem, seconds))[0],
    }
