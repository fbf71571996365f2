"""Turns a problem in a user's terms into a `Task`, whose point is one vector."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ceopt_jax as ce

from ..suites import Task

COMPUTED_OPTIMA = Path(__file__).with_name("optima.json")
_MOST_VIOLATION = 1e-4  # every constraint is written to be of order one
_PEERS_BUDGET = 100_000


def job(
    name: str,
    fun: Callable[[Any], Any],
    space: Any,
    ineq: Callable[[Any], Any] | None = None,
    eq: Callable[[Any], Any] | None = None,
    published: float | None = None,
    relative_tolerance: float = 1e-3,
    truth: tuple[float, ...] | None = None,
) -> Task:
    """Make the task. `space` is a `Box`, an `Integer`, or what `mixed_space` returns.

    Without a `published` optimum, it has the one that `optima.py` has stored. The tolerance is
    absolute where that is zero.
    """
    parts = list(space.values()) if isinstance(space, dict) else [space]
    bounds = [np.broadcast_arrays(part.lower, part.upper) for part in parts]
    num_integers = len(bounds[0][0]) if isinstance(parts[0], ce.Integer) else 0

    def of_vector(function: Callable[[Any], Any] | None) -> Any:
        def evaluate(vector: Any) -> Any:
            integers, reals = vector[:num_integers].round().astype(int), vector[num_integers:]
            if isinstance(space, dict):
                return function({"n": integers, "x": reals})
            return function(integers if num_integers else reals)

        return function and evaluate

    optimum = published
    if optimum is None:
        optimum = json.loads(COMPUTED_OPTIMA.read_text()).get(name, np.nan)
    return Task(
        name,
        of_vector(fun),
        *np.concatenate(bounds, axis=1).astype(float),
        optimum=optimum,
        tolerance=relative_tolerance * (abs(optimum) or 1),
        budget=_PEERS_BUDGET,
        ineq=of_vector(ineq),
        eq=of_vector(eq),
        num_integers=num_integers,
        max_violation=_MOST_VIOLATION,
        truth=truth,
    )


def mixed_space(integers: tuple[Any, Any], reals: tuple[Any, Any]) -> dict[str, Any]:
    return {"n": ce.Integer(*integers), "x": ce.Box(*reals)}
