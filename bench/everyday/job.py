"""One job, and what counts as solving it."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ceopt_jax as ce

COMPUTED_OPTIMA = Path(__file__).with_name("optima.json")
MOST_VIOLATION = 1e-4  # every constraint is written to be of order one


@dataclass(frozen=True, eq=False)
class Job:
    """`space` is a `Box`, an `Integer`, or a dict with the integers `n` and the reals `x`."""

    name: str
    fun: Callable[[Any], Any]
    space: Any
    ineq: Callable[[Any], Any] | None = None
    eq: Callable[[Any], Any] | None = None
    published: float | None = None
    relative_tolerance: float = 1e-3
    truth: tuple[float, ...] | None = None  # what made a fit's data; no solver is told

    @property
    def optimum(self) -> float:
        if self.published is not None:
            return self.published
        return json.loads(COMPUTED_OPTIMA.read_text())[self.name]

    @property
    def tolerance(self) -> float:
        return self.relative_tolerance * abs(self.optimum)

    def values(self, x: Any) -> tuple[Any, Any, Any]:
        """The objective, the inequalities and the equalities."""
        ineq, eq = (np.zeros(0) if g is None else g(x) for g in (self.ineq, self.eq))
        return self.fun(x), ineq, eq

    def is_solved(self, x: Any) -> bool:
        value, ineq, eq = jax.device_get(jax.jit(self.values)(x))
        is_feasible = np.all(ineq <= MOST_VIOLATION) and np.all(abs(eq) <= MOST_VIOLATION)
        return bool(is_feasible and value <= self.optimum + self.tolerance)


def mixed_space(integers: tuple[Any, Any], reals: tuple[Any, Any]) -> dict[str, Any]:
    return {"n": ce.Integer(*integers), "x": ce.Box(*reals)}
