"""A thousand constrained problems in one `vmap`, against a loop of SciPy's."""

import time
import warnings
from typing import Any

import jax
import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

import ceopt_jax as ce

from ..timing import interleaved

LOWER, UPPER = np.array([13.0, 0.0]), np.array([100.0, 100.0])
OPTIMUM = -6961.81387558
PROBLEMS, SCIPY_PROBLEMS = 1000, 50


def objective(x: Any, shift: Any) -> Any:
    """CEC 2006's g06, moved by `shift` together with its box."""
    return (x[0] - shift[0] - 10) ** 3 + (x[1] - shift[1] - 20) ** 3


def constraints(x: Any, shift: Any) -> list[Any]:
    a, b = x[0] - shift[0], x[1] - shift[1]
    return [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]


def _count_solved(points: np.ndarray, shifts: np.ndarray) -> int:
    """Judged in float64. A float32 point gets its ctol, and as much again for rounding."""
    ctol = 2e-4 if points.dtype == np.float32 else 1e-6
    is_feasible = np.max(constraints(points.T, shifts.T), axis=0) <= ctol
    is_optimal = objective(points.T, shifts.T) - OPTIMUM <= 1e-4 * abs(OPTIMUM)
    return int(np.sum(is_feasible & is_optimal))


def ours(key: jax.Array, shift: jax.Array, polish: bool | None) -> ce.Result:
    space = ce.Box(LOWER + shift, UPPER + shift)
    return ce.minimize(objective, space, args=(shift,), ineq=constraints, key=key, polish=polish)


def _scipy(key: int, shift: np.ndarray) -> np.ndarray:
    limits = NonlinearConstraint(lambda x: constraints(x, shift), -np.inf, 0)
    bounds = np.column_stack([LOWER + shift, UPPER + shift])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return differential_evolution(
            objective, bounds, args=(shift,), constraints=limits, rng=key
        ).x


def measure(repeats: int, polish: bool | None) -> dict[str, Any]:
    """Ours runs in JAX's default float, and SciPy in float64."""
    shifts = np.random.default_rng(0).uniform(-5, 5, (PROBLEMS, 2)).astype(np.float32).astype(float)
    solve, keys = jax.jit(jax.vmap(lambda *own: ours(*own, polish))), np.arange(PROBLEMS)
    our_seconds = interleaved({"ours": lambda: solve(keys, shifts)}, repeats)["ours"]
    result = solve(keys, shifts)
    our_solved = _count_solved(np.asarray(result.x), shifts)

    began = time.perf_counter()
    points = np.array([_scipy(key, shifts[key]) for key in range(SCIPY_PROBLEMS)])
    scipy_seconds = time.perf_counter() - began
    scipy_solved = _count_solved(points, shifts[:SCIPY_PROBLEMS])
    return {
        "dtype": result.x.dtype.name,
        "polish": str(polish),
        "solved": f"ours {our_solved}/{PROBLEMS}, SciPy {scipy_solved}/{SCIPY_PROBLEMS}",
        "our mean evaluations": round(float(np.mean(result.nfev))),
        "our ms per problem solved": 1e3 * our_seconds / our_solved,
        "SciPy's ms per problem solved": 1e3 * scipy_seconds / scipy_solved,
        "ratio": (scipy_seconds / scipy_solved) / (our_seconds / our_solved),
    }
