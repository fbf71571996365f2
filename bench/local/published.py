"""Hock and Schittkowski's problems, each from its published start."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ceopt_jax as ce

from . import peers
from .problems import Problem, hock_schittkowski

Solver = Callable[[Problem], tuple[np.ndarray, bool]]


def ours(problem: Problem) -> tuple[np.ndarray, bool]:
    box = ce.Box(problem.lower, problem.upper)
    result = ce.minimize(problem.parts, box, x0=problem.x0, method=ce.Local())
    return np.asarray(result.x, float), bool(result.success)


# Each with whether it computes in float64, the violation it may have, and the share it may miss by.
SOLVERS: dict[str, tuple[Solver, bool, float, float]] = {
    "Ours, float32": (ours, False, 1e-3, 1e-3),
    "Ours, float64": (ours, True, 1e-5, 1e-4),
    "SLSQP": (peers.slsqp, True, 1e-5, 1e-4),
    "IPOPT": (peers.ipopt, True, 1e-5, 1e-4),
}


def _ends(problem: Problem) -> dict[str, tuple[float, bool]]:
    """Each solver's value, which is infinite unless it is feasible, and its claim of success."""
    ends = {}
    for name, (solve, is_wide, most_violation, _) in SOLVERS.items():
        with jax.enable_x64(is_wide):
            x, claims = solve(problem)
            fun, ineq, eq = jax.jit(problem.parts)(jnp.asarray(x))
        is_feasible = np.max(np.hstack([0, ineq, abs(eq)])) <= most_violation
        ends[name] = float(fun) if is_feasible else np.inf, claims
        jax.clear_caches()  # which hold constants in one float width, and use up memory maps
    return ends


def measure() -> list[dict[str, Any]]:
    """A row for each solver.

    Some of the published values are not those of the problems as sif2jax writes them. Where no
    solver reaches one, the least that any has found stands for it.
    """
    missed: dict[str, list[str]] = {name: [] for name in SOLVERS}
    problems = hock_schittkowski()
    for problem, published in problems:
        ends = _ends(problem)
        print(problem.name, published, ends, file=sys.stderr, flush=True)
        found = min(fun for name, (fun, _) in ends.items() if SOLVERS[name][1])
        least = published if found == np.inf else max(published, found)
        for name, (fun, claims) in ends.items():
            if not (claims and fun <= least + SOLVERS[name][3] * max(1, abs(least))):
                missed[name].append(problem.name.removeprefix("HS"))
    return [
        {
            "Solver": name,
            "Solved, with success": f"{len(problems) - len(numbers)}/{len(problems)}",
            "Not solved": ", ".join(numbers),
        }
        for name, numbers in missed.items()
    ]
