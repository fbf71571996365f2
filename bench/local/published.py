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


def table(outcomes: list[tuple[str, float, dict[str, tuple[float, bool]]]]) -> list[dict[str, Any]]:
    """A row for each solver, from each problem's name, published value and `_ends`.

    Some of the published values are not those of the problems as sif2jax writes them. Where no
    solver reaches one, the least that any has found in float64 stands for it.
    """
    rows = []
    for solver, (*_, tolerance) in SOLVERS.items():
        missed, unclaimed = [], []
        for name, published, ends in outcomes:
            found = min(fun for other, (fun, _) in ends.items() if SOLVERS[other][1])
            least, (fun, claims) = (
                max(published, found if found < np.inf else -np.inf),
                ends[solver],
            )
            if not fun <= least + tolerance * max(1, abs(least)):
                missed.append(name.removeprefix("HS"))
            elif not claims:
                unclaimed.append(name)
        solved = len(outcomes) - len(missed)
        rows.append(
            {
                "Solver": solver,
                "Solved": f"{solved}/{len(outcomes)}",
                "With success": solved - len(unclaimed),
                "Not solved": ", ".join(missed),
            }
        )
    return rows


def measure() -> list[dict[str, Any]]:
    outcomes = []
    for problem, published in hock_schittkowski():
        outcomes.append((problem.name, published, _ends(problem)))
        print(*outcomes[-1], file=sys.stderr, flush=True)
    return table(outcomes)
