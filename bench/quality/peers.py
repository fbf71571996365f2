"""SciPy's solvers and pycma, restarted until the problem is solved or the budget is spent."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cma
import numpy as np
from scipy import linalg, optimize

from .meters import Meter, TaskMeter
from .results import Run

_POLISH_SHARE = 0.05
_DIAGONAL_FROM = 1000


class _Finished(Exception):
    """Unwinds a peer from inside its objective: none of them keeps to a budget exactly."""


def solve(solver: str, meter: Meter, key: int) -> Run:
    """Run a peer. It is credited with the best point it ever evaluated."""
    rng = np.random.default_rng(key)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(_Finished):
        for restart in itertools.count():
            PEERS[solver](meter, rng, restart)
    return meter.run(key)


def _differential_evolution(meter: Meter, rng: np.random.Generator, restart: int) -> None:
    constrained = meter.is_constrained
    population = 15 * meter.lower.size
    # The final local search runs only if the evolution leaves it some evaluations.
    available = (1 - _POLISH_SHARE) * meter.budget - meter.evaluations
    options = {"rng": rng, "maxiter": max(1, int(available / population) - 1)}
    options["integrality"] = np.arange(meter.lower.size) < meter.num_integers
    if constrained or meter.tolerance < 1e-6:
        # The default stops at a spread of 1%, from where polishing cannot reach these targets.
        options |= {"tol": 0, "atol": meter.tolerance / 100}
    if constrained:
        objective, constraints = _vectorised(meter)
        options |= {
            "constraints": optimize.NonlinearConstraint(constraints, -np.inf, 0),
            "vectorized": True,
            "updating": "deferred",
        }
    else:
        objective = _objective(meter)
    optimize.differential_evolution(objective, optimize.Bounds(meter.lower, meter.upper), **options)


def _dual_annealing(meter: Meter, rng: np.random.Generator, restart: int) -> None:
    optimize.dual_annealing(_objective(meter), optimize.Bounds(meter.lower, meter.upper), rng=rng)


def _pycma(meter: Meter, rng: np.random.Generator, restart: int) -> None:
    """One run of IPOP-CMA-ES in the unit box, as pycma advises for unequal ranges."""
    size, width = meter.lower.size, meter.upper - meter.lower
    x0, sigma0 = rng.random(size), 0.25
    options = {
        "bounds": [0, 1],
        # Nine doublings at most, as is usual for IPOP; then the cycle starts again.
        "popsize": int(4 + 3 * np.log(size)) * 2 ** (restart % 10),
        "CMA_diagonal": size >= _DIAGONAL_FROM,
        "seed": int(rng.integers(1, 2**31)),
        "verbose": -9,
        "verb_log": 0,
    }
    if meter.is_constrained:
        evaluate = _remembered(meter)
        cma.fmin_con2(
            lambda unit: evaluate(meter.lower + width * unit)[0],
            x0,
            sigma0,
            constraints=lambda unit: evaluate(meter.lower + width * unit)[1],
            kwargs_confit={"archives": False, "logging": 0},
            options=options,
        )
    else:
        objective = _objective(meter)
        cma.fmin2(lambda unit: objective(meter.lower + width * unit), x0, sigma0, options)


def _slsqp(meter: Meter, rng: np.random.Generator, restart: int) -> None:
    """From a random point. Where JAX has Jacobians they come free, and elsewhere by differences."""
    options: dict[str, Any] = {
        "x0": rng.uniform(meter.lower, meter.upper),
        "bounds": optimize.Bounds(meter.lower, meter.upper),
        "method": "SLSQP",
        "options": {"maxiter": 1000, "ftol": 1e-12},
    }
    if not isinstance(meter, TaskMeter):
        evaluate = _remembered(meter)
        limits = {"type": "ineq", "fun": lambda x: -np.array(evaluate(x)[1])}
        optimize.minimize(lambda x: evaluate(x)[0], constraints=limits, **options)
        return
    linearise = lru_cache(4)(lambda point: meter.linearise(np.frombuffer(point)))

    def part(index: int, sign: int = 1, rows: Any = ...) -> Callable[[np.ndarray], np.ndarray]:
        def read(x: np.ndarray) -> np.ndarray:
            _stop_if_finished(meter)
            return sign * linearise(x.tobytes())[index][rows]

        return read

    # SLSQP fails on redundant equalities, so it is given an independent set, as a user would.
    independent: Any = ...
    if len(jacobian := part(5)(options["x0"])) > 1 and np.isfinite(jacobian).all():
        order = linalg.qr(jacobian.T, pivoting=True)[2]
        independent = np.sort(order[: np.linalg.matrix_rank(jacobian)])
    limits = [
        {"type": "ineq", "fun": part(1, -1), "jac": part(4, -1)},
        {"type": "eq", "fun": part(2, 1, independent), "jac": part(5, 1, independent)},
    ]
    optimize.minimize(part(0), jac=part(3), constraints=limits, **options)


PEERS = {
    "differential_evolution": _differential_evolution,
    "dual_annealing": _dual_annealing,
    "pycma": _pycma,
    "slsqp": _slsqp,
}


def _stop_if_finished(meter: Meter) -> None:
    if meter.finished:
        raise _Finished


def _objective(meter: Meter) -> Callable[[np.ndarray], float]:
    def objective(x: np.ndarray) -> float:
        _stop_if_finished(meter)
        return meter.value(x)

    return objective


def _remembered(meter: Meter) -> Callable[[np.ndarray], tuple[float, list[float]]]:
    """Peers ask for objective and constraints separately; a point is charged only once."""

    @lru_cache(maxsize=4 * meter.lower.size)
    def evaluate(point: bytes) -> tuple[float, list[float]]:
        return meter.evaluate(np.frombuffer(point))

    def remembered(x: np.ndarray) -> tuple[float, list[float]]:
        _stop_if_finished(meter)
        return evaluate(x.tobytes())

    return remembered


def _vectorised(meter: Meter) -> tuple[Callable, Callable]:
    """Objective and constraints for SciPy, which passes points as columns or, polishing, singly."""
    evaluate = _remembered(meter)
    generation: dict[bytes, float] = {}

    def constraints(x: np.ndarray) -> np.ndarray:
        if x.size == meter.lower.size:
            return np.reshape(evaluate(x)[1], (-1, *x.shape[1:]))
        _stop_if_finished(meter)
        values, constraint_values = meter.evaluate_batch(x.T)
        generation.clear()
        generation.update(zip((point.tobytes() for point in x.T), values, strict=True))
        return constraint_values.T

    def value(x: np.ndarray) -> float:
        known = generation.get(x.tobytes())
        return evaluate(x)[0] if known is None else known

    def objective(x: np.ndarray) -> np.ndarray | float:
        return value(x) if x.ndim == 1 else np.array([value(point) for point in x.T])

    return objective, constraints
