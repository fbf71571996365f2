"""NumPy views of a problem that count evaluations and keep the best point's record."""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import cocoex
import jax
import jax.numpy as jnp
import numpy as np

from .results import Run
from .suites import MAX_VIOLATION, Task

# By COCO's name for a suite: its dimension, its number of functions, and our budget.
COCO = {"bbob": (10, 24, 100_000), "bbob-constrained": (5, 54, 20_000)}


class Meter(ABC):
    """Counts evaluations until the problem is solved or the budget is spent."""

    is_constrained = False
    num_integers = 0
    max_violation = MAX_VIOLATION

    def __init__(
        self, name: str, lower: np.ndarray, upper: np.ndarray, tolerance: float, budget: int
    ) -> None:
        self.name, self.lower, self.upper = name, lower, upper
        self.tolerance, self.budget = tolerance, budget
        self.evaluations = 0
        self.solved_at: int | None = None
        self.best_value = self.best_violation = np.inf

    @abstractmethod
    def evaluate(self, x: np.ndarray) -> tuple[float, list[float]]:
        """The objective at one point, and every constraint in the form `c <= 0`."""

    def value(self, x: np.ndarray) -> float:
        return self.evaluate(x)[0]

    def evaluate_batch(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, constraints = zip(*map(self.evaluate, points), strict=True)
        return np.array(values), np.array(constraints)

    @property
    def finished(self) -> bool:
        return self.solved_at is not None or self.evaluations >= self.budget

    def run(self, key: int) -> Run:
        is_feasible = bool(self.best_violation <= self.max_violation)
        return Run(
            self.name, key, self.solved_at, self.evaluations, float(self.best_value), is_feasible
        )

    def _record(self, value: float, violation: float, solved: bool) -> None:
        if self.finished:
            return
        self.evaluations += 1
        if solved:
            self.solved_at = self.evaluations
        best = max(self.best_violation, self.max_violation), self.best_value
        if (max(violation, self.max_violation), value) < best:
            self.best_value, self.best_violation = value, violation


class TaskMeter(Meter):
    """A task's objective and constraints at one point count as a single evaluation."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.name, task.lower, task.upper, task.tolerance, task.budget)
        self.task, self.num_integers, self.max_violation = (
            task,
            task.num_integers,
            task.max_violation,
        )
        self.is_constrained = task.ineq is not None or task.eq is not None
        self._evaluate_point, self._evaluate_batch, self._linearise = _compile(task)

    def linearise(self, x: np.ndarray) -> list[np.ndarray]:
        """The objective, the inequalities and the equalities, then their Jacobians."""
        (value, violation), *parts = jax.device_get(self._linearise(x))
        self._record(value, violation, self.task.is_solved(value, violation))
        return parts

    def evaluate(self, x: np.ndarray) -> tuple[float, list[float]]:
        value, violation, *constraints = np.asarray(self._evaluate_point(x)).tolist()
        self._record(value, violation, self.task.is_solved(value, violation))
        return value, constraints

    def evaluate_batch(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.asarray(self._evaluate_batch(points))
        for value, violation in rows[:, :2].tolist():
            self._record(value, violation, self.task.is_solved(value, violation))
        return rows[:, 0], rows[:, 2:]


class CocoMeter(Meter):
    """A problem of a COCO suite, which alone knows when its target is hit."""

    max_violation = 0.0

    def __init__(self, suite: str, function: int, instance: int) -> None:
        size, _, budget = COCO[suite]
        self._suite = cocoex.Suite(
            suite, f"instances: {instance}", f"dimensions: {size} function_indices: {function}"
        )
        self._problem = self._suite[0]
        self.is_constrained = self._problem.number_of_constraints > 0
        bounds = np.array(self._problem.lower_bounds), np.array(self._problem.upper_bounds)
        super().__init__(f"f{function:02}", *bounds, tolerance=1e-8, budget=budget)

    def evaluate(self, x: np.ndarray) -> tuple[float, list[float]]:
        constraints = self._problem.constraint(x).tolist() if self.is_constrained else []
        value = float(self._problem(x))
        self._record(value, max([0.0, *constraints]), self._problem.final_target_hit)
        return value, constraints


@cache
def _compile(task: Task) -> tuple[jax.stages.Wrapped, ...]:
    def evaluate(x: jax.Array) -> jax.Array:
        parts = [jnp.stack(task.measure(x))]
        if task.ineq is not None:
            parts.append(jnp.ravel(task.ineq(x)))
        if task.eq is not None:
            # Half the allowed band, so that converging to its edge from outside still counts.
            parts += [sign * jnp.ravel(task.eq(x)) - task.max_violation / 2 for sign in (1, -1)]
        return jnp.concatenate(parts)

    def linearise(x: jax.Array) -> list[Any]:
        return [task.measure(x), *task.apart(x), *jax.jacrev(task.apart)(x)]

    return jax.jit(evaluate), jax.jit(jax.vmap(evaluate)), jax.jit(linearise)
